//! Keeping calls on a descriptor true to the program's shared mappings of the same file.

use std::os::fd::{BorrowedFd, RawFd};

use dex_dsm::{FileIdentity, GUEST_PAGES};
use nix::sys::stat::{FileStat, fstat};

use super::Syscall;
use crate::failure::{EBADF, SysResult, require};
use crate::job::is_runtime_descriptor;
use crate::node::node;
use crate::shadow::Shadow;

pub fn status(descriptor: RawFd) -> SysResult<FileStat> {
    require(descriptor >= 0 && !is_runtime_descriptor(descriptor), EBADF)?;
    // SAFETY: if another thread closes it, the call only fails.
    Ok(fstat(unsafe { BorrowedFd::borrow_raw(descriptor) })?)
}

pub fn identify(descriptor: RawFd) -> SysResult<FileIdentity> {
    let status = status(descriptor)?;
    let path = std::fs::read_link(format!("/proc/thread-self/fd/{descriptor}")).unwrap_or_default();
    Ok(FileIdentity { device: status.st_dev, inode: status.st_ino, path })
}

/// The file behind `descriptor`, if the program has a shared mapping of it.
fn shared_file(descriptor: RawFd) -> Option<(u64, u64)> {
    let status = node().memory.shares_file(None).then(|| status(descriptor).ok())??;
    Some((status.st_dev, status.st_ino)).filter(|file| node().memory.shares_file(Some(*file)))
}

/// The kernel is about to use this file, so it and the program's shared mappings must show the same from now on.
pub fn anchor_mappings_of(descriptor: RawFd) -> SysResult<()> {
    Ok(shared_file(descriptor).map_or(Ok(()), |file| node().memory.change().anchor_file(file))?)
}

/// `fsync` and its kin.
pub fn sync_file(shadow: &mut Shadow, call: Syscall) -> SysResult {
    match call.number {
        libc::SYS_sync | libc::SYS_syncfs => node().memory.change().write_back(&GUEST_PAGES)?,
        _ => shared_file(call.int(0)).map_or(Ok(()), |file| node().memory.change().write_back_file(file))?,
    }
    shadow.forward_as_listed(call)
}
