//! Letting the runtime's periodic threads sleep for as long as the program's threads in this process do.
//!
//! They doze on the process's **bell**, a word that changes when a thread enters the program's code, or when another
//! process or node has news. The state is global because every host thread rings the same one.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use super::{wait_for_change, wake_all};
use crate::durations::DOZE_DELAY;

static OWN_BELL: Bell = Bell { rings: AtomicU32::new(0), sleepers: AtomicU32::new(0) };
static SHARED_BELL: OnceLock<&Bell> = OnceLock::new();
/// While it is not, a thread that stirs has only this to read.
static IS_WATCHED: AtomicBool = AtomicBool::new(false);

#[repr(C)]
pub struct Bell {
    rings: AtomicU32,
    sleepers: AtomicU32,
}

impl Bell {
    pub fn own() -> &'static Self {
        SHARED_BELL.get().unwrap_or(&&OWN_BELL)
    }

    /// Before any thread dozes. It lies in memory that other processes share.
    pub fn make_own(&'static self) {
        SHARED_BELL.get_or_init(|| self);
    }

    pub fn rings(&self) -> u32 {
        self.rings.load(SeqCst)
    }

    /// Returns once it has rung more than `rings` times, and perhaps sooner.
    pub fn wait(&self, rings: u32, timeout: Duration) {
        self.sleepers.fetch_add(1, SeqCst);
        wait_for_change(&self.rings, rings, timeout);
        self.sleepers.fetch_sub(1, SeqCst);
    }

    pub fn ring(&self) {
        self.rings.fetch_add(1, SeqCst);
        if self.sleepers.load(SeqCst) > 0 {
            wake_all(&self.rings);
        }
    }
}

/// A thread is about to run the program's code.
pub(super) fn stir() {
    if IS_WATCHED.load(Relaxed) && IS_WATCHED.swap(false, SeqCst) {
        Bell::own().ring();
    }
}

/// For one periodic thread.
pub struct Dozer {
    rings: u32,
    quiet_since: Instant,
}

impl Default for Dozer {
    fn default() -> Self {
        Self { rings: Bell::own().rings(), quiet_since: Instant::now() }
    }
}

impl Dozer {
    /// Once in each round, before it looks for news. `is_busy` must say whether any thread is in the program's code, since
    /// one that stays there rings only once.
    pub fn is_idle(&mut self, is_busy: impl FnOnce() -> bool) -> bool {
        let before = std::mem::replace(&mut self.rings, Bell::own().rings());
        let was_watched = IS_WATCHED.swap(true, SeqCst);
        if before != self.rings || !was_watched || is_busy() {
            self.quiet_since = Instant::now();
        }
        self.quiet_since.elapsed() >= DOZE_DELAY
    }

    /// Returns once the bell has rung since the process was found idle.
    pub fn doze(&self) {
        while Bell::own().rings() == self.rings {
            Bell::own().wait(self.rings, Duration::MAX);
        }
    }
}
