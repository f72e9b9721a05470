//! Sleeping and waking on futexes.

use std::cell::{Cell, RefCell};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Instant;

use crate::pacing::WAKING;

const IDLE: u32 = 0;
const NOTIFIED: u32 = 1;
const SLEEPING: u32 = 2;

thread_local! {
    static IS_POSTPONING: Cell<bool> = const { Cell::new(false) };
    static POSTPONED: RefCell<Vec<*const AtomicU32>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn postpone_wakes() {
    IS_POSTPONING.set(true);
}

pub(crate) fn has_postponed_wakes() -> bool {
    POSTPONED.with_borrow(|words| !words.is_empty())
}

pub(crate) fn make_postponed_wakes() {
    IS_POSTPONING.set(false);
    POSTPONED.with_borrow_mut(|words| words.drain(..).for_each(futex_wake));
}

/// A notification for one waiting thread. [`Endpoint::wait`](crate::Endpoint::wait) consumes it.
#[derive(Debug, Default)]
pub struct Event(AtomicU32);

impl Event {
    /// An event that has not been notified.
    pub const fn new() -> Self {
        Self(AtomicU32::new(IDLE))
    }

    /// Ends the current wait, or else the next one. Notifications do not add up.
    ///
    /// It is async-signal-safe and touches neither `errno` nor other thread-local storage.
    #[inline]
    pub fn notify(&self) {
        if self.0.swap(NOTIFIED, Release) == SLEEPING {
            WAKING.fetch_add(1, Relaxed);
            futex_wake(&self.0);
        }
    }

    /// [`notify`](Self::notify) for inline handlers; it is not async-signal-safe. A sleeper is woken once the handler's
    /// thread has stepped out of polling, because it may take that thread's core, and the node would be deaf meanwhile.
    pub fn notify_soon(&self) {
        if self.0.swap(NOTIFIED, Release) == SLEEPING {
            WAKING.fetch_add(1, Relaxed);
            match IS_POSTPONING.get() {
                true => POSTPONED.with_borrow_mut(|words| words.push(&raw const self.0)),
                false => futex_wake(&self.0),
            }
        }
    }

    #[inline]
    pub(crate) fn consume(&self) -> bool {
        self.0.load(Relaxed) == NOTIFIED && self.0.swap(IDLE, Acquire) == NOTIFIED
    }

    /// Sleeps until it has consumed a notification (true) or `deadline` has passed (false).
    pub(crate) fn sleep(&self, deadline: Option<Instant>) -> bool {
        let sleeps = self.0.compare_exchange(IDLE, SLEEPING, Relaxed, Relaxed).is_ok();
        while self.0.load(Relaxed) == SLEEPING && futex_wait(&self.0, SLEEPING, deadline) {}
        let notified = self.0.swap(IDLE, Acquire) == NOTIFIED;
        if sleeps && notified {
            WAKING.fetch_sub(1, Relaxed);
        }
        notified
    }
}

/// Lets any number of threads sleep until a condition holds.
///
/// The condition must be written and read with `SeqCst`, so that either the sleeper sees the change
/// or the notifier sees the sleeper.
#[derive(Debug, Default)]
pub(crate) struct Signal {
    /// Counts notifications in steps of two. The low bit says that someone sleeps.
    word: AtomicU32,
}

impl Signal {
    #[inline]
    pub fn notify_all(&self) {
        let word = self.word.load(SeqCst);
        if word & 1 == 1 && self.word.compare_exchange(word, word.wrapping_add(1), SeqCst, SeqCst).is_ok() {
            futex_wake(&self.word);
        }
    }

    /// Returns whether `condition` came to hold before `deadline`.
    pub fn sleep_until(&self, deadline: Option<Instant>, mut condition: impl FnMut() -> bool) -> bool {
        loop {
            let word = self.word.fetch_or(1, SeqCst) | 1;
            if condition() {
                return true;
            }
            if !futex_wait(&self.word, word, deadline) {
                return false;
            }
        }
    }
}

/// Sleeps while `word` is `expected`, and may return early. False means that `deadline` had passed.
fn futex_wait(word: &AtomicU32, expected: u32, deadline: Option<Instant>) -> bool {
    let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    if left.is_some_and(|left| left.is_zero()) {
        return false;
    }
    let timeout = left.map(|left| libc::timespec { tv_sec: left.as_secs() as _, tv_nsec: left.subsec_nanos().into() });
    futex(word, libc::FUTEX_WAIT, expected, timeout.as_ref());
    true
}

/// The word may be gone by now. That at worst wakes a stranger early, which every futex user allows for.
fn futex_wake(word: *const AtomicU32) {
    futex(word, libc::FUTEX_WAKE, i32::MAX as u32, None);
}

/// The bare instruction, because libc's wrapper writes `errno`.
fn futex(word: *const AtomicU32, operation: i32, value: u32, timeout: Option<&libc::timespec>) {
    // SAFETY: waking touches no memory, and waiting only reads the word and the timeout, which outlive it.
    unsafe {
        std::arch::asm!(
            "syscall",
            inlateout("rax") libc::SYS_futex => _,
            in("rdi") word,
            in("rsi") i64::from(operation | libc::FUTEX_PRIVATE_FLAG),
            in("rdx") u64::from(value),
            in("r10") timeout.map_or(std::ptr::null(), std::ptr::from_ref),
            lateout("rcx") _,
            lateout("r11") _,
            options(nostack),
        );
    }
}
