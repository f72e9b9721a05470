//! Waiting on a word in memory that several processes share.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

/// Returns at once unless the `word` has the `expected` value, and may return early.
pub fn wait_for_change(word: &AtomicU32, expected: u32, timeout: Duration) {
    let seconds = timeout.as_secs().min(i32::MAX as u64) as i64;
    let timeout = libc::timespec { tv_sec: seconds, tv_nsec: timeout.subsec_nanos().into() };
    // SAFETY: the call only reads the word and the time.
    unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAIT, expected, &timeout) };
}

pub fn wake_all(word: &AtomicU32) {
    // SAFETY: the call only uses the word's address.
    unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAKE, i32::MAX) };
}
