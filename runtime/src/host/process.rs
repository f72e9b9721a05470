//! The runtime's own threads, its name, and its helper processes.

use std::ffi::CStr;
use std::os::fd::RawFd;

use crate::host::{SigSet, fail, set_host_mask};

/// Starts a thread of the runtime's own, which takes no signal.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) {
    let mask = set_host_mask(SigSet::ALL);
    if let Err(error) = std::thread::Builder::new().name(name.into()).spawn(body) {
        fail(format_args!("cannot start a thread ({error}); raise `ulimit -u`"));
    }
    set_host_mask(mask);
}

/// The kernel keeps the first 15 bytes.
pub fn set_process_name(name: &CStr) {
    // SAFETY: the name is a C string.
    unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) };
}

/// For a helper that has just been forked, and never uses or drops any other descriptor.
pub fn close_all_but(mut kept: Vec<RawFd>) {
    kept.sort_unstable();
    let mut first = 0;
    for stop in kept.into_iter().chain([RawFd::MAX]) {
        if first < stop {
            // SAFETY: the caller has no use for them.
            unsafe { libc::syscall(libc::SYS_close_range, first, stop - 1, 0) };
        }
        first = stop.saturating_add(1);
    }
}
