//! What the kernel charges for a remote fault's two ends, with nothing of dexrun in the way.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use anyhow::{Context, Result};
use linux_raw_sys::general as uapi;
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_COPY, UFFDIO_REGISTER, UFFDIO_WRITEPROTECT};
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use crate::guest::STRIDE;
use crate::guest::{PAGE_BYTES, Timings, microseconds, untouched};

static UFFD: AtomicI32 = AtomicI32::new(-1);
static CONTENTS: [u8; PAGE_BYTES] = [1; PAGE_BYTES];

fn control<T>(request: u32, mut argument: T) -> Result<(), Errno> {
    // SAFETY: each caller passes the structure of its request, for pages of the benchmark's own mapping.
    Errno::result(unsafe { libc::ioctl(UFFD.load(Relaxed), request.into(), &raw mut argument) }).map(drop)
}

extern "C" fn supply_page(_: i32, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel passes the information of a fault.
    let dst = unsafe { (*info).si_addr() } as u64 & !(PAGE_BYTES as u64 - 1);
    let copy = uapi::uffdio_copy { dst, src: CONTENTS.as_ptr() as u64, len: PAGE_BYTES as u64, mode: 0, copy: 0 };
    if control(UFFDIO_COPY, copy).is_err() {
        std::process::abort();
    }
}

/// Times a missing page that the faulting thread supplies itself, and write-protecting one.
pub fn measure(count: usize, timings: &mut Timings) -> Result<()> {
    let memory = untouched(count * STRIDE)?;
    let range = |bytes: &[u8]| uapi::uffdio_range { start: bytes.as_ptr() as u64, len: bytes.len() as u64 };
    // SAFETY: the call takes no pointer, and its descriptor is new.
    let uffd = unsafe {
        let raw = libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | uapi::UFFD_USER_MODE_ONLY as i32);
        OwnedFd::from_raw_fd(Errno::result(raw).context("cannot use userfaultfd")? as i32)
    };
    UFFD.store(uffd.as_raw_fd(), Relaxed);
    control(
        UFFDIO_API,
        uapi::uffdio_api { api: uapi::UFFD_API.into(), features: uapi::UFFD_FEATURE_SIGBUS.into(), ioctls: 0 },
    )?;
    let (missing_and_protected, protect) = (3, 1);
    control(UFFDIO_REGISTER, uapi::uffdio_register { range: range(&memory), mode: missing_and_protected, ioctls: 0 })?;
    // SAFETY: the handler makes one system call.
    unsafe {
        sigaction(
            Signal::SIGBUS,
            &SigAction::new(SigHandler::SigAction(supply_page), SaFlags::empty(), SigSet::empty()),
        )
    }?;

    // As far apart as the remote ones, so that both pay for the same page tables.
    let pages = || memory.chunks(STRIDE).map(|piece| &piece[..PAGE_BYTES]);
    let read = |page: &[u8]| microseconds(|| assert_eq!(std::hint::black_box(page)[0], 1));
    timings.add("floor_local_fault", pages().map(read).collect());
    let protect = |page| {
        microseconds(|| {
            control(UFFDIO_WRITEPROTECT, uapi::uffdio_writeprotect { range: range(page), mode: protect })
                .expect("the page is registered")
        })
    };
    timings.add("floor_protect", pages().map(protect).collect());
    Ok(())
}
