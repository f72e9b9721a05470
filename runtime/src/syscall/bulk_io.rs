//! Large reads and writes of regular files, straight between the page cache and guest memory where that is possible.
//!
//! Each stays one real call, which Linux makes atomic against other writers and users of the same offset. So the pages
//! are fetched and pinned first. If they do not fit here, or another node takes one back, the call gets a copy.

use std::io::Write;
use std::os::fd::BorrowedFd;

use dex_dsm::Access;
use dex_dsm::space::Touch;
use memmap2::Mmap;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{Whence, lseek};

use super::bounce::Bounce;
use super::shape::{Len, Piece};
use crate::arch::Syscall;
use crate::host::{EFAULT, ENOENT, SysResult};
use crate::node::INLINE_BYTES;
use crate::origin::Shadow;

/// Below this, copying costs less than finding out what kind of file it is.
const SMALLEST_BYTES: usize = 64 << 10;
/// Fetched at a time. It must fit well under the smallest `--node-memory`.
const PIECE_BYTES: u64 = 1 << 20;

/// `read`, `write`, `pread64` and `pwrite64`.
pub fn transfer(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (buffer, len) = (call.addr(1), Len::Size(2).of(&call));
    let touch = if writes_file(&call) { Touch::Read } else { Touch::Write };
    let smallest = if shadow.memory.remote.is_some() { INLINE_BYTES + 1 } else { SMALLEST_BYTES };
    let expected = if len < smallest { 0 } else { expected_bytes(shadow, &call, len, writes_file(&call)).unwrap_or(0) };
    if expected < smallest || shadow.memory.accessible(buffer, expected, touch) < expected {
        return shadow.forward_as_listed(call);
    }
    match super::streams::stream_of(shadow, call.int(0)).filter(|_| writes_file(&call)) {
        _ if shadow.headway.bytes_done > 0 => return shadow.forward_as_listed(call),
        Some(stream) if !stream.is_rewound() => return shadow.forward_as_listed(call),
        Some(stream) => stream.note_written(expected as u64),
        None => {}
    }
    transfer_whole(shadow, call.with(2, expected as u64))
}

fn writes_file(call: &Syscall) -> bool {
    [libc::SYS_write, libc::SYS_pwrite64].contains(&call.number)
}

fn transfer_whole(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (buffer, len) = (call.addr(1), call.args[2]);
    let access = if writes_file(&call) { Access::Read } else { Access::Write };
    let in_place = |shadow: &Shadow| {
        shadow.memory.while_pinned(buffer, len, access, || make(call)).filter(|result| *result != Err(EFAULT))
    };
    if let Some(result) = in_place(shadow) {
        return result;
    }
    if len > PIECE_BYTES && !shadow.node.memory.pool.has_room_for(len) {
        return if writes_file(&call) { write_through_a_file(shadow, call) } else { read_in_pieces(shadow, call) };
    }
    for (done, piece) in pieces(len) {
        if access == Access::Write {
            shadow.node.memory.faults.expect_writes(&(buffer + done).pages(len - done));
        }
        shadow.memory.fetch(buffer + done, piece as usize, access);
    }
    in_place(shadow).unwrap_or_else(|| through_a_copy(shadow, call))
}

/// The start and length of each.
fn pieces(len: u64) -> impl Iterator<Item = (u64, u64)> {
    (0..len).step_by(PIECE_BYTES as usize).map(move |done| (done, (len - done).min(PIECE_BYTES)))
}

/// As natively, a signal does not cut a transfer to or from a regular file short.
fn make(call: Syscall) -> SysResult {
    let [descriptor, buffer, len, offset, ..] = call.args;
    // SAFETY: the buffer is guest memory or a copy of that length, and the descriptor has been checked.
    Ok(Errno::result(unsafe { libc::syscall(call.number, descriptor, buffer, len, offset) })? as u64)
}

fn through_a_copy(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (pieces, writes_file) = ([Piece { addr: call.addr(1), len: call.args[2] as usize }], writes_file(&call));
    let mut copy =
        if writes_file { Bounce::gather(&mut shadow.memory, &pieces)? } else { Bounce::zeroed(pieces[0].len) };
    let moved = make(call.with(1, copy.address()).with(2, copy.bytes().len() as u64))?;
    copy.scatter(&mut shadow.memory, &pieces, if writes_file { 0 } else { moved as usize }).map(|()| moved)
}

/// For more than fits on this node. The offset moves in one step, so other readers get other parts of the file.
fn read_in_pieces(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (descriptor, buffer, len) = (call.args[0], call.args[1], call.args[2]);
    let skip = |bytes: u64| make(Syscall::new(libc::SYS_lseek, &[descriptor, bytes, libc::SEEK_CUR as u64]));
    let start = if call.number == libc::SYS_read { skip(len)? - len } else { call.args[3] };
    let (mut total, mut failure) = (0, None);
    for (done, piece) in pieces(len) {
        let moved =
            transfer_whole(shadow, Syscall::new(libc::SYS_pread64, &[descriptor, buffer + done, piece, start + done]));
        (total, failure) = (total + moved.unwrap_or(0), moved.err());
        if moved != Ok(piece) {
            break;
        }
    }
    if call.number == libc::SYS_read && total < len {
        skip(total.wrapping_sub(len))?;
    }
    failure.filter(|_| total == 0).map_or(Ok(total), Err)
}

/// For more than fits on this node. The copy is an unnamed file beside the target, which the kernel can page out.
fn write_through_a_file(shadow: &mut Shadow, call: Syscall) -> SysResult {
    // No more can be written anyway, and a longer copy would raise SIGXFSZ.
    let len = call.args[2].min(getrlimit(Resource::RLIMIT_FSIZE)?.0.max(1));
    match (len > PIECE_BYTES).then(|| copy_to_a_file(shadow, call.with(2, len))) {
        Some(Ok(copy)) => make(call.with(1, copy.as_ptr() as u64).with(2, len)),
        _ => through_a_copy(shadow, call.with(2, len)),
    }
}

fn copy_to_a_file(shadow: &mut Shadow, call: Syscall) -> SysResult<Mmap> {
    let target = shadow.process.descriptors.identify(call.int(0))?.path;
    let folder = target.parent().ok_or(ENOENT)?;
    let mut file = tempfile::tempfile_in(folder)?;
    for (done, piece) in pieces(call.args[2]) {
        shadow.memory.fetch(call.addr(1) + done, piece as usize, Access::Read);
        file.write_all(&shadow.memory.read_bytes(call.addr(1) + done, piece as usize)?)?;
    }
    // SAFETY: the file has no name, and only the kernel reads the mapping.
    Ok(unsafe { Mmap::map(&file) }?)
}

/// How much the call should move, if it is on a regular file that goes through the page cache.
fn expected_bytes(shadow: &Shadow, call: &Syscall, len: usize, writes_file: bool) -> Option<usize> {
    // SAFETY: if another thread closes it, these calls only fail.
    let file = (call.int(0) >= 0).then(|| unsafe { BorrowedFd::borrow_raw(call.int(0)) })?;
    let status =
        shadow.status_before_call(call.int(0)).filter(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG)?;
    // A device would go on using the pages after their protection has changed.
    fcntl(file, FcntlArg::F_GETFL).ok().filter(|flags| flags & libc::O_DIRECT == 0)?;
    let position = match call.number {
        _ if writes_file => return Some(len),
        libc::SYS_pread64 => call.args[3] as i64,
        _ => lseek(file, 0, Whence::SeekCur).ok()?,
    };
    Some(len.min(status.st_size.checked_sub(position)?.try_into().ok()?))
}
