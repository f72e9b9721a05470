//! The runtime's own threads, and its name.

use std::ffi::CStr;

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
