//! The runtime's own threads, its name, and its helper processes.

use std::convert::Infallible;
use std::ffi::{CStr, CString};
use std::io;
use std::mem::MaybeUninit;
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

/// For a helper that has a table of its own, and never uses or drops any other descriptor.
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

/// An exec for a vfork child, which would leave its parent whatever is still allocated. So the strings are first moved to the
/// stack, if they fit.
pub fn exec_from_stack(path: &CStr, words: Vec<CString>, environment: Vec<CString>) -> io::Result<Infallible> {
    const MOST_BYTES: usize = 32 << 10;
    const MOST_STRINGS: usize = 1024;
    let all = || words.iter().chain(&environment);
    if all().count() + 2 > MOST_STRINGS || all().map(|it| it.count_bytes() + 1).sum::<usize>() > MOST_BYTES {
        return Ok(nix::unistd::execve(path, &words, &environment)?);
    }
    let mut bytes = [MaybeUninit::<u8>::uninit(); MOST_BYTES];
    let mut pointers = [MaybeUninit::<*const u8>::uninit(); MOST_STRINGS];
    let (mut free, mut places, first_variable) = (&mut bytes[..], pointers.iter_mut(), words.len() + 1);
    for strings in [words, environment] {
        for (string, place) in strings.iter().map(CString::as_bytes_with_nul).zip(&mut places) {
            let copy = free.split_off_mut(..string.len()).expect("they have been counted");
            copy.iter_mut().zip(string).for_each(|(to, byte)| _ = to.write(*byte));
            place.write(copy.as_ptr().cast());
        }
        places.next().expect("they have been counted").write(std::ptr::null());
    }
    // SAFETY: both arrays are of C strings, and end with a null.
    unsafe { libc::execve(path.as_ptr(), pointers.as_ptr().cast(), pointers[first_variable..].as_ptr().cast()) };
    Err(io::Error::last_os_error())
}
