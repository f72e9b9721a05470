//! System calls. [`table`] says where each runs and what its arguments point to; the other modules are its handlers,
//! one for each family.
//!
//! A handler that takes a [`Thread`] runs on the thread's node. One that takes a [`Shadow`] runs at the origin, and is
//! the same code whether the thread is there or not.

mod api;
mod bounce;
mod bulk_io;
mod clone_request;
mod control;
mod cpus;
mod descriptors;
mod exec;
mod file_contents;
mod file_effects;
mod fork;
mod forward;
mod futex;
mod ioctl;
mod limits;
mod locking;
mod memory;
mod native;
mod numa;
mod procfs;
mod read_ahead;
mod relatives;
mod shape;
mod shared_segments;
mod signals;
mod sockets;
mod streams;
mod table;
mod threads;
mod time;
mod timers;
mod vfork;

pub use file_effects::hold_shared_mappings;
pub use table::compatibility_page;

use table::Class;

use crate::arch::Syscall;
use crate::host::{EBADF, ENOSYS, SysResult, require};
use crate::node::{GuestMemory, InlineBuffers};
use crate::origin::Shadow;
use crate::thread::{SystemCalls, Thread};

pub const SYSTEM_CALLS: SystemCalls = SystemCalls {
    run,
    run_for_another,
    may_stay_in_gate,
    run_at_origin,
    gather_inputs,
    go_native: native::become_thread,
};

/// Runs a call that `thread` has made.
fn run(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    match table::row(call.number).and_then(|row| row.here) {
        Some(handler) => handler(thread, call),
        None => thread.call_origin(call),
    }
}

/// These two are what threads that spin for each other call in between.
fn run_for_another(thread: &mut Thread<'_>, call: Syscall) -> Option<u64> {
    let is_private_wake = call.number == libc::SYS_futex && call.int(1) == libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    (is_private_wake || call.number == libc::SYS_sched_yield).then(|| run(thread, call).ok())?
}

fn may_stay_in_gate(number: i64) -> bool {
    table::row(number).is_some_and(|row| !row.takes_host_thread)
}

fn gather_inputs(memory: &mut GuestMemory, call: Syscall) -> InlineBuffers {
    shape::gather_inputs(memory, call, table::row(call.number).map_or(&[], |row| row.args))
}

/// The origin's part of a call.
fn run_at_origin(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let Some(row) = table::row(call.number) else { return native::unlisted(shadow, call) };
    if let Class::Refused(errno) = row.class {
        if row.is_indispensable {
            shadow.leave_if_child()?;
        }
        return Err(errno);
    }
    for (index, shape) in row.args.iter().enumerate() {
        if shape.is_descriptor() {
            require(!shadow.process.descriptors.is_runtime(call.int(index)), EBADF)?;
        }
    }
    let _offsets = read_ahead::reclaim_offsets(shadow, &call, row.args);
    let handle = |shadow: &mut Shadow| match row.there {
        Some(handler) => handler(shadow, call),
        None => shadow.forward(call, row.args),
    };
    let closings = &shadow.process.closings;
    let make = |shadow: &mut Shadow| if row.closes { closings.during(|| handle(shadow)) } else { handle(shadow) };
    if let Some(board) = shadow.process.board()
        && call.number == libc::SYS_eventfd2
        && call.int(1) & libc::EFD_SEMAPHORE != 0
    {
        board.has_semaphores.store(true, std::sync::atomic::Ordering::SeqCst);
    }
    file_effects::record(shadow, call, row.effect, |shadow| {
        file_contents::keep_mappings_true(shadow, call, row.args, make)
    })
}

impl Shadow {
    /// Passes a call to the kernel with the shapes that the table gives it.
    fn forward_as_listed(&mut self, call: Syscall) -> SysResult {
        self.forward(call, table::row(call.number).ok_or(ENOSYS)?.args)
    }
}
