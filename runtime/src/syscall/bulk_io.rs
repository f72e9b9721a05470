//! Large reads and writes of regular files, straight between the page cache and guest memory.
//!
//! The pages are fetched first. If another node takes one back meanwhile, the kernel stops short without losing
//! anything, and the rest goes through a copy. That holds only for files: a pipe or socket might drop the data.

use std::os::fd::BorrowedFd;

use dex_dsm::Access;
use dex_dsm::space::Touch;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::stat::fstat;
use nix::unistd::{Whence, lseek};

use super::forward::Bounce;
use super::shape::{Len, Piece};
use crate::arch::Syscall;
use crate::host::{EFAULT, SysResult};
use crate::node::INLINE_BYTES;
use crate::origin::Shadow;

/// Below this, copying costs less than finding out what kind of file it is.
const SMALLEST_BYTES: usize = 64 << 10;
/// Fetched at a time. It must fit well under the smallest `--node-memory`.
const PIECE_BYTES: u64 = 1 << 20;

/// `read`, `write`, `pread64` and `pwrite64`.
pub fn transfer(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (buffer, len) = (call.addr(1), Len::Size(2).of(&call));
    let writes_file = [libc::SYS_write, libc::SYS_pwrite64].contains(&call.number);
    let (touch, access) = if writes_file { (Touch::Read, Access::Read) } else { (Touch::Write, Access::Write) };
    let smallest = if shadow.memory.remote.is_some() { INLINE_BYTES + 1 } else { SMALLEST_BYTES };
    let expected = if len < smallest { 0 } else { expected_bytes(&call, len, writes_file).unwrap_or(0) };
    if expected < smallest || shadow.memory.accessible(buffer, expected, touch) < expected {
        return shadow.forward_as_listed(call);
    }
    let mut done = 0;
    while done < expected as u64 {
        let len = (expected as u64 - done).min(PIECE_BYTES);
        let piece = call.with(1, buffer.0 + done).with(2, len).with(3, call.args[3].wrapping_add(done));
        if !writes_file {
            shadow.node.memory.expect_writes(&(buffer + done).pages(expected as u64 - done));
        }
        shadow.memory.fetch(buffer + done, len as usize, access);
        let moved = match make(piece) {
            Err(EFAULT) => through_a_copy(shadow, piece.with(2, len.min(SMALLEST_BYTES as u64)), writes_file),
            result => result,
        };
        match moved {
            Err(failure) if done == 0 => return Err(failure),
            Ok(0) | Err(_) => break,
            Ok(moved) => done += moved,
        }
    }
    Ok(done)
}

/// As natively, a signal does not cut a transfer to or from a regular file short.
fn make(call: Syscall) -> SysResult {
    let [descriptor, buffer, len, offset, ..] = call.args;
    // SAFETY: the buffer is guest memory or a copy of that length, and the descriptor has been checked.
    Ok(Errno::result(unsafe { libc::syscall(call.number, descriptor, buffer, len, offset) })? as u64)
}

fn through_a_copy(shadow: &mut Shadow, call: Syscall, writes_file: bool) -> SysResult {
    let pieces = [Piece { addr: call.addr(1), len: call.args[2] as usize }];
    let mut copy =
        if writes_file { Bounce::gather(&mut shadow.memory, &pieces)? } else { Bounce::zeroed(pieces[0].len) };
    let moved = make(call.with(1, copy.address()).with(2, copy.bytes().len() as u64))?;
    copy.scatter(&mut shadow.memory, &pieces, if writes_file { 0 } else { moved as usize }).map(|()| moved)
}

/// How much the call should move, if it is on a regular file that goes through the page cache.
fn expected_bytes(call: &Syscall, len: usize, writes_file: bool) -> Option<usize> {
    // SAFETY: if another thread closes it, these calls only fail.
    let file = (call.int(0) >= 0).then(|| unsafe { BorrowedFd::borrow_raw(call.int(0)) })?;
    let status = fstat(file).ok().filter(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG)?;
    // A device would go on using the pages after their protection has changed.
    fcntl(file, FcntlArg::F_GETFL).ok().filter(|flags| flags & libc::O_DIRECT == 0)?;
    let position = match call.number {
        _ if writes_file => return Some(len),
        libc::SYS_pread64 => call.args[3] as i64,
        _ => lseek(file, 0, Whence::SeekCur).ok()?,
    };
    Some(len.min(status.st_size.checked_sub(position)?.try_into().ok()?))
}
