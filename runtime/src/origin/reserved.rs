//! Pending signals that the kernel cannot keep for the guest, because the runtime never really blocks them.

use dex_migrate::Tid;
use parking_lot::Mutex;

use crate::host::{KICK, SigInfo, SigSet};

/// Like a usual `ulimit -i`, this bounds a queue that nobody empties.
const MOST_QUEUED: usize = 32_768;

/// Oldest first, each with its thread; `None` is the whole process.
#[derive(Default)]
pub struct ReservedSignals(Mutex<Vec<(Option<Tid>, SigInfo)>>);

impl ReservedSignals {
    /// False if there is no room. A standard signal that is pending already is not queued twice.
    pub fn push(&self, target: Option<Tid>, info: SigInfo) -> bool {
        let mut pending = self.0.lock();
        let merges =
            info.signal != KICK && pending.iter().any(|(to, queued)| *to == target && queued.signal == info.signal);
        let has_room = pending.len() < MOST_QUEUED;
        if has_room && !merges {
            pending.push((target, info));
        }
        has_room || merges
    }

    pub fn take(&self, tid: Tid, wanted: SigSet) -> Option<SigInfo> {
        let mut pending = self.0.lock();
        let index =
            pending.iter().position(|(to, info)| to.is_none_or(|to| to == tid) && wanted.contains(info.signal))?;
        Some(pending.remove(index).1)
    }

    pub fn pending_for(&self, tid: Tid) -> SigSet {
        self.0.lock().iter().filter(|(to, _)| to.is_none_or(|to| to == tid)).map(|(_, info)| info.signal).collect()
    }

    pub fn queued_for(&self, target: Option<Tid>) -> Vec<SigInfo> {
        self.0.lock().iter().filter(|(to, _)| *to == target).map(|(_, info)| *info).collect()
    }

    pub fn discard(&self, unwanted: impl Fn(Option<Tid>, i32) -> bool) {
        self.0.lock().retain(|(to, info)| !unwanted(*to, info.signal));
    }
}
