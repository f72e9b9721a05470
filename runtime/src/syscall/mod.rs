//! System calls. [`table`] says where each runs and what its arguments point to; the other modules are its handlers,
//! one for each family.
//!
//! A handler that takes a [`Thread`] runs on the thread's node. One that takes a [`Shadow`] runs at the origin, and is
//! the same code whether the thread is there or not.

mod api;
mod bulk_io;
mod control;
mod cpu_timers;
mod cpus;
mod descriptors;
mod exec;
mod fork;
mod forward;
mod futex;
mod ioctl;
mod limits;
mod mapped_files;
mod memory;
mod procfs;
mod shape;
mod signals;
mod sockets;
mod table;
mod threads;
mod time;
mod vfork;

use bincode::{Decode, Encode};
use dex_dsm::GuestAddr;

pub use futex::{FutexQueues, expose_robust_list};
pub use limits::read_overcommit_mode;
pub use mapped_files::identify;
pub use procfs::is_own_executable;
pub use shape::gather_inputs;
pub use table::{compatibility_page, name};
pub use vfork::VforkChild;

use crate::failure::{EBADF, ENOSYS, SysResult, require};
use crate::job::{is_runtime_descriptor, warn_once};
use crate::shadow::Shadow;
use crate::thread::Thread;
use shape::Arg;
use table::Class;

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Syscall {
    pub number: i64,
    pub args: [u64; 6],
}

impl Syscall {
    pub fn new(number: i64, given: &[u64]) -> Self {
        let mut args = [0; 6];
        args[..given.len()].copy_from_slice(given);
        Self { number, args }
    }

    pub fn addr(&self, index: usize) -> GuestAddr {
        GuestAddr(self.args[index])
    }

    /// An argument of C type `int`, whose register may have anything in its upper half.
    pub fn int(&self, index: usize) -> i32 {
        self.args[index] as i32
    }

    #[must_use]
    pub fn with(mut self, index: usize, value: u64) -> Self {
        self.args[index] = value;
        self
    }
}

/// Runs a call that `thread` has made.
pub fn run(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    match table::row(call.number).and_then(|row| row.here) {
        Some(handler) => handler(thread, call),
        None => thread.call_origin(call),
    }
}

/// The origin's part of a call.
pub fn run_at_origin(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let Some(row) = table::row(call.number) else {
        warn_once(format!("system call {} is not supported, and fails with ENOSYS", table::name(call.number)));
        return Err(ENOSYS);
    };
    if let Class::Refused(errno) = row.class {
        return Err(errno);
    }
    for (index, shape) in row.args.iter().enumerate() {
        if matches!(shape, Arg::Fd | Arg::File) {
            require(!is_runtime_descriptor(call.int(index)), EBADF)?;
        }
        if matches!(shape, Arg::File) {
            mapped_files::anchor_mappings_of(call.int(index))?;
        }
    }
    match row.there {
        Some(handler) => handler(shadow, call),
        None => shadow.forward(call, row.args),
    }
}

impl Shadow {
    /// Passes a call to the kernel with the shapes that the table gives it.
    fn forward_as_listed(&mut self, call: Syscall) -> SysResult {
        self.forward(call, table::row(call.number).ok_or(ENOSYS)?.args)
    }
}
