//! Small reads in sequence by a thread on another node, which are answered from that node's
//! [window](crate::node::ReadWindow), and the care that other calls must take of the offsets that are lent for it.

use std::time::Instant;

use dex_dsm::space::Touch;

use super::shape::Arg;
use crate::arch::Syscall;
use crate::host::{EFAULT, SysResult};
use crate::node::{Ask, Fetched, FilePart, INLINE_BYTES, Supply};
use crate::origin::{OffsetInUse, Shadow};
use crate::thread::Thread;

/// `read` and `pread64`.
pub fn read(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let (node, buffer, len) = (thread.node, call.addr(1), call.args[2] as usize);
    let is_fit = thread.shadow.is_none()
        && (1..=INLINE_BYTES / 2).contains(&len)
        && thread.memory.accessible(buffer, len, Touch::Write) == len
        && !thread.memory.is_anchored(buffer, len);
    if !is_fit {
        return thread.call_origin(call);
    }
    let position = (call.number == libc::SYS_pread64).then_some(call.args[3]);
    let wanted = FilePart { descriptor: call.int(0), position, len };
    let (acquires, asked_at) = (node.memory.pager.acquires_so_far(), Instant::now());
    let supply = match node.read_window.supply(wanted, acquires, asked_at) {
        Supply::Fetch(len) => {
            let answer = thread.ask_for_call(call, Ask::ReadAhead(FilePart { len, ..wanted }, node.id));
            let (bytes, lease) = answer.read_ahead.unwrap_or_default();
            thread.may_have_offsets |= lease.is_some();
            node.read_window.install(wanted, Fetched { bytes, lease, asked_at, acquires: acquires + 1 })
        }
        supply => supply,
    };
    let Supply::Bytes(window, part) = supply else { return thread.call_origin(call) };
    thread.call_is_no_acquire = true;
    // This fails only if another thread has changed the mapping meanwhile.
    thread.memory.write(buffer, &window[part]).map(|()| len as u64).map_err(|_| EFAULT)
}

/// Before a call at the origin: gets the offsets of its descriptors back, and keeps them while the result lives.
pub fn reclaim_offsets(shadow: &Shadow, call: &Syscall, shapes: &[Arg]) -> [Option<OffsetInUse>; 2] {
    // A vfork child has a table of its own, in which nothing is private.
    if shadow.vfork_child.is_some() || shadow.node.topology.nodes == 1 {
        return [None, None];
    }
    let offsets = &shadow.process.offsets;
    match call.number {
        libc::SYS_pread64 => return [None, None],
        libc::SYS_close | libc::SYS_dup => offsets.share(call.int(0)),
        libc::SYS_dup2 | libc::SYS_dup3 => [0, 1].into_iter().for_each(|index| offsets.share(call.int(index))),
        libc::SYS_fcntl if [libc::F_DUPFD, libc::F_DUPFD_CLOEXEC].contains(&call.int(1)) => offsets.share(call.int(0)),
        _ => {}
    }
    let mut named = shapes.iter().enumerate().filter(|(_, shape)| shape.is_descriptor());
    [named.next(), named.next()].map(|it| offsets.reclaim(call.int(it?.0)))
}
