//! What the program asks of `clone`, for a thread or a process.

use dex_dsm::GuestAddr;

use crate::arch::Register;
use crate::thread::Thread;

/// The arguments of `clone`.
pub struct CloneRequest {
    pub flags: i32,
    pub stack: u64,
    pub parent_tid: GuestAddr,
    pub child_tid: GuestAddr,
    pub tls: u64,
}

impl CloneRequest {
    /// Gives the result of the call that has made the process `pid`. The kernel has given its `pidfd`, if asked.
    pub fn tell_parent(&self, thread: &mut Thread<'_>, pid: i32, pidfd: i32) -> u64 {
        if self.flags & (libc::CLONE_PARENT_SETTID | libc::CLONE_PIDFD) != 0 {
            let _ = thread.memory.put(self.parent_tid, &if self.has(libc::CLONE_PIDFD) { pidfd } else { pid });
        }
        pid as u64
    }

    pub fn has(&self, flags: i32) -> bool {
        self.flags & flags == flags
    }

    /// The registers that the child starts with.
    pub fn child_context(&self, thread: &mut Thread<'_>) -> dex_migrate::Context {
        let mut context = thread.cpu.save();
        context.registers[Register::Rax as usize] = 0;
        if self.stack != 0 {
            context.registers[Register::Rsp as usize] = self.stack;
        }
        if self.has(libc::CLONE_SETTLS) {
            context.fs_base = self.tls;
        }
        context
    }
}
