//! The one stale copy that a node may be reading, which must go before any acquire. [`Staleness`] has the rule.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::Pager;
use crate::address::PageNumber;
use crate::coherence::Staleness;
use crate::frames;
use crate::time_base::{Stamp, TIME_BASE};

#[derive(Default)]
pub(crate) struct StaleCopy {
    state: Mutex<Staleness>,
    /// Spares most acquires the lock.
    awaits_acquire: AtomicBool,
    /// Zero, and left alone, until somebody asks for it.
    acquires: AtomicU64,
}

impl Pager {
    /// For a message through which a thread can learn of another node's work, before the message takes effect.
    pub fn observe(&self, sent: Stamp) {
        TIME_BASE.observe(sent);
        self.note_acquire();
    }

    /// The same for anything else that can tell a thread so.
    pub fn note_acquire(&self) {
        self.count_acquire();
        if self.stale_copy.awaits_acquire.load(SeqCst) {
            self.edit_staleness(|staleness| self.drop_stale_copy(staleness.handle_acquire()));
        }
    }

    /// A number that grows by one at each acquire, for other things that may be stale until the next.
    pub fn acquires_so_far(&self) -> u64 {
        self.stale_copy.acquires.fetch_max(1, SeqCst).max(1)
    }

    pub(crate) fn count_acquire(&self) {
        if self.stale_copy.acquires.load(SeqCst) != 0 {
            self.stale_copy.acquires.fetch_add(1, SeqCst);
        }
    }

    /// Says whether there was one. Its page is fetched from now on.
    pub(crate) fn give_up_stale_copy(&self) -> bool {
        let take =
            |staleness: &mut Staleness| staleness.handle_acquire().inspect(|page| self.drop_stale_copy(Some(*page)));
        let page = self.stale_copy.awaits_acquire.load(SeqCst).then(|| self.edit_staleness(take)).flatten();
        page.inspect(|page| self.shard(page.chunk()).lock().hot_pages.give_up(self.now(), *page)).is_some()
    }

    pub(crate) fn expire_stale_copy(&self) {
        let due = self.edit_staleness(|staleness| {
            self.drop_stale_copy(staleness.handle_timeout(self.now()));
            staleness.poll_timeout()
        });
        due.inspect(|due| self.timer.ring_by(self.epoch + *due, None));
    }

    pub(crate) fn edit_staleness<T>(&self, edit: impl FnOnce(&mut Staleness) -> T) -> T {
        let mut staleness = self.stale_copy.state.lock();
        let result = edit(&mut staleness);
        self.stale_copy.awaits_acquire.store(!staleness.is_idle(), SeqCst);
        result
    }

    pub(crate) fn drop_stale_copy(&self, page: Option<PageNumber>) {
        page.inspect(|page| self.link.must("drop a page", frames::drop_pages(&(*page..*page + 1))));
    }
}
