//! What the running program needs for `--checkpoint`: a way to stop, and a record of what it does to its files.

mod cut;
mod history;
mod streams;

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use dex_checkpoint::Folder;
use parking_lot::{Condvar, Mutex};

pub use cut::{CutShell, Leaving, StoppedThread};
pub use history::FileHistory;
pub use streams::{Stream, Streams};

use crate::durations::TIME_TO_OBEY;
use crate::host::{SigInfo, SigSet};

const REQUESTS_TO_END: SigSet = SigSet::of(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGXCPU]);

/// What follows a checkpoint. A later one overrides an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sequel {
    /// The job goes on, with an undo log that has room again.
    MakeRoom,
    GoOn,
    /// For tests: the job is resumed from it at once.
    Resume,
    Stop,
}

/// The signals that ask for a checkpoint.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Triggers {
    pub going_on: Option<i32>,
    pub stopping: Option<i32>,
}

impl Triggers {
    pub fn signals(self) -> SigSet {
        self.going_on.into_iter().chain(self.stopping).collect()
    }
}

/// The job's first working folder. Paths under it are saved relative to it, so that it can be moved.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Home(pub PathBuf);

impl Home {
    pub fn shorten(&self, path: &Path) -> Vec<u8> {
        let relative = path.strip_prefix(&self.0).ok().filter(|_| self.0.parent().is_some());
        relative.unwrap_or(path).as_os_str().as_bytes().to_vec()
    }

    pub fn expand(&self, path: &[u8]) -> PathBuf {
        self.0.join(std::ffi::OsString::from_vec(path.to_vec()))
    }
}

pub struct Checkpointing {
    pub folder: &'static Folder,
    pub home: Home,
    pub triggers: Triggers,
    pub cut: CutShell,
    pub history: FileHistory,
    pub streams: Streams,
    /// Those that dexrun had before the program ran, as after a shell's `>(tee log)`.
    pub foreign_children: Vec<i32>,
    /// Calls at the origin until the next drill. It is not positive if there is to be none.
    pub calls_until_drill: AtomicI64,
    /// The number of the last checkpoint.
    pub last_number: AtomicU64,
    /// From when the undo log may ask for a checkpoint. `None` while it has.
    pub may_make_room_from: Mutex<Option<Instant>>,
    request: Mutex<Option<Sequel>>,
    was_requested: Condvar,
    told_to_end: Mutex<Option<Instant>>,
}

impl Checkpointing {
    pub fn new(
        folder: &'static Folder,
        home: Home,
        triggers: Triggers,
        streams: Streams,
        foreign_children: Vec<i32>,
    ) -> Self {
        Self {
            history: FileHistory::default(),
            folder,
            home,
            triggers,
            cut: CutShell::default(),
            streams,
            foreign_children,
            calls_until_drill: AtomicI64::new(0),
            last_number: AtomicU64::new(0),
            may_make_room_from: Mutex::new(Some(Instant::now())),
            request: Mutex::default(),
            was_requested: Condvar::new(),
            told_to_end: Mutex::default(),
        }
    }

    pub fn request(&self, sequel: Sequel) {
        let mut request = self.request.lock();
        *request = (*request).max(Some(sequel));
        self.was_requested.notify_one();
    }

    /// `None` if there was none in time.
    pub fn await_request(&self, timeout: Duration) -> Option<Sequel> {
        let mut request = self.request.lock();
        // A timeout that the clock cannot reach is none.
        self.was_requested.wait_while_for(&mut request, |request| request.is_none(), timeout);
        request.take()
    }

    /// Says whether the signal was dexrun's. One that is aimed at a thread is always the program's.
    pub fn intercept(&self, info: &SigInfo) -> bool {
        let is_trigger = self.triggers.signals().contains(info.signal) && info.code != libc::SI_TKILL;
        if is_trigger {
            self.request(if self.triggers.stopping == Some(info.signal) { Sequel::Stop } else { Sequel::GoOn });
        }
        is_trigger
    }

    /// The program is getting this signal from outside.
    pub fn note_outside_signal(&self, signal: i32) {
        if REQUESTS_TO_END.without(self.triggers.signals()).contains(signal) {
            *self.told_to_end.lock() = Some(Instant::now());
        }
    }

    pub fn was_told_to_end(&self) -> bool {
        self.told_to_end.lock().is_some_and(|when| when.elapsed() < TIME_TO_OBEY)
    }

    /// For an undo log that wants a checkpoint. Says whether the caller is to begin one, which it does only if that `is_possible`.
    pub fn claim_making_room(&self, is_possible: impl FnOnce() -> bool) -> bool {
        self.may_make_room_from.lock().take_if(|from| *from <= Instant::now() && is_possible()).is_some()
    }

    /// Says whether the call that has just been made is the one after which to drill.
    pub fn is_drill_due(&self) -> bool {
        self.calls_until_drill.load(Relaxed) > 0 && self.calls_until_drill.fetch_sub(1, Relaxed) == 1
    }
}
