//! Keeping the program's mappings of a file in step with the calls that read or change it. The table marks their
//! arguments as [`Arg::Source`], [`Arg::Target`] or [`Arg::TargetPath`].

use std::ffi::CString;
use std::ops::Range;
use std::os::fd::{BorrowedFd, RawFd};

use dex_dsm::{Inode, PAGE_BYTES};
use nix::fcntl::AtFlags;
use nix::sys::stat::{FileStat, fstatat};
use nix::unistd::{Whence, lseek};

use super::shape::Arg;
use crate::arch::Syscall;
use crate::host::{ENOTTY, SysResult};
use crate::node::PATH_MAX;
use crate::origin::Shadow;

/// A mapped file that a call may change, as it was before.
struct Watched {
    descriptor: RawFd,
    /// Relative to the descriptor; empty for its own file.
    path: CString,
    inode: Inode,
    size: u64,
    position: u64,
}

/// Runs `make`, which makes the call.
pub fn keep_mappings_true(
    shadow: &mut Shadow,
    call: Syscall,
    shapes: &[Arg],
    make: impl FnOnce(&mut Shadow) -> SysResult,
) -> SysResult {
    let mut watched = None;
    for (index, shape) in shapes.iter().enumerate() {
        match shape {
            Arg::Source => shadow.process.descriptors.reveal_stores_to(call.int(index))?,
            Arg::Target => watched = watch_descriptor(shadow, call.int(index)),
            Arg::TargetPath if changes_size(shadow, &call) => {
                let folder = if index == 0 { libc::AT_FDCWD } else { call.int(index - 1) };
                let path = shadow.memory.read_string(call.addr(index), PATH_MAX).ok();
                watched = path.and_then(|path| watch(shadow, folder, path));
            }
            _ => {}
        }
    }
    let Some(watched) = watched else { return make(shadow) };
    shadow.node.memory.mappings.change().anchor_writable(watched.inode)?;
    let result = make(shadow);
    if result != Err(ENOTTY) {
        show_change(shadow, &watched, written_bytes(&call, &watched, result))?;
    }
    result
}

fn changes_size(shadow: &mut Shadow, call: &Syscall) -> bool {
    super::procfs::open_flags(shadow, call).is_none_or(|flags| flags & libc::O_TRUNC != 0)
}

fn borrow(descriptor: RawFd) -> Option<BorrowedFd<'static>> {
    // SAFETY: if it is not open, or another thread closes it, calls on it only fail.
    (descriptor != -1).then(|| unsafe { BorrowedFd::borrow_raw(descriptor) })
}

fn status(descriptor: RawFd, path: &CString) -> Option<FileStat> {
    match path.is_empty() {
        true => nix::sys::stat::fstat(borrow(descriptor)?).ok(),
        false => fstatat(borrow(descriptor)?, path.as_c_str(), AtFlags::empty()).ok(),
    }
}

fn position(descriptor: RawFd) -> u64 {
    borrow(descriptor).and_then(|file| lseek(file, 0, Whence::SeekCur).ok()).unwrap_or(0) as u64
}

fn watch_descriptor(shadow: &mut Shadow, descriptor: RawFd) -> Option<Watched> {
    let file = shadow.file_of(descriptor)?;
    if shadow.node.memory.mappings.maps_file(file.inode) {
        return watch(shadow, descriptor, CString::default());
    } else if file.is_regular {
        shadow.process.announce_write(file.inode);
    }
    None
}

fn watch(shadow: &Shadow, descriptor: RawFd, path: CString) -> Option<Watched> {
    let status = if path.is_empty() { shadow.status_before_call(descriptor) } else { status(descriptor, &path) }?;
    let (inode, size) = ((status.st_dev, status.st_ino), status.st_size as u64);
    if status.st_mode & libc::S_IFMT == libc::S_IFREG {
        shadow.process.announce_write(inode);
    }
    shadow.node.memory.mappings.maps_file(inode).then(|| Watched {
        descriptor,
        path,
        inode,
        size,
        position: position(descriptor),
    })
}

/// What the call may have changed, apart from the file's size.
fn written_bytes(call: &Syscall, before: &Watched, result: SysResult) -> Range<u64> {
    match call.number {
        libc::SYS_pwrite64 | libc::SYS_pwritev | libc::SYS_pwritev2 if call.args[3] as i64 >= 0 => {
            call.args[3]..call.args[3] + result.unwrap_or(0)
        }
        libc::SYS_write | libc::SYS_writev | libc::SYS_pwritev2 => before.position..position(before.descriptor),
        _ if call.number == libc::SYS_ftruncate || !before.path.is_empty() => 0..0,
        _ => 0..u64::MAX,
    }
}

fn show_change(shadow: &Shadow, before: &Watched, written: Range<u64>) -> SysResult<()> {
    let size = status(before.descriptor, &before.path).map_or(before.size, |status| status.st_size as u64);
    let mut change = shadow.node.memory.mappings.change();
    change.anchor_file(before.inode)?;
    let page = PAGE_BYTES as u64;
    if size < before.size {
        change.cut_private(before.inode, size.div_ceil(page))?;
    }
    for bytes in [written, size.min(before.size)..size.max(before.size)].into_iter().filter(|bytes| !bytes.is_empty()) {
        change.refresh_private(before.inode, &(bytes.start / page..bytes.end.div_ceil(page)))?;
    }
    Ok(())
}
