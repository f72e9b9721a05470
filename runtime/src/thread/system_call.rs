//! From a trapped system call to its result, through any number of interruptions.

use std::time::Duration;

use dex_dsm::TIME_BASE;
use dex_migrate::CallProgress;

use super::Thread;
use crate::arch::{Register, SYSCALL_INSTRUCTION_BYTES};
use crate::host::{ENOSYS, Restart, SigInfo, SysError};
use crate::node::Headway;

const AUDIT_ARCH_X86_64: u64 = 0xc000_003e;

pub(super) fn fresh_progress() -> CallProgress {
    CallProgress { started: TIME_BASE.stamp(), bytes_done: 0, restart: Restart::Always }
}

pub(super) fn is_64_bit_call(info: &SigInfo) -> bool {
    info.signal == libc::SIGSYS && info.fields[1] >> 32 == AUDIT_ARCH_X86_64
}

impl Thread<'_> {
    pub(super) fn on_syscall(&mut self, info: &SigInfo) {
        self.node.memory.faults.pause(&mut self.faulter);
        if !is_64_bit_call(info) {
            return self.finish_call(Err(ENOSYS));
        }
        self.note_trapped_call();
        self.make_call(fresh_progress());
    }

    /// Makes the call that the registers ask for, or goes on with it.
    pub(super) fn make_call(&mut self, progress: CallProgress) {
        self.call = progress;
        let call = self.cpu.frame().syscall();
        let result = (self.calls.run)(self, call);
        self.finish_call(result);
    }

    pub fn headway(&self) -> Headway {
        let has_begun = self.call.restart != Restart::Always;
        let waited = if has_begun { (TIME_BASE.stamp().0 - self.call.started.0).max(0) as u64 } else { 0 };
        Headway { waited: Duration::from_nanos(waited), bytes_done: self.call.bytes_done }
    }

    fn finish_call(&mut self, result: Result<u64, SysError>) {
        if !std::mem::take(&mut self.call_is_no_acquire) {
            self.node.memory.pager.note_acquire();
        }
        match result {
            Ok(value) => self.cpu.frame_mut()[Register::Rax] = value + self.call.bytes_done,
            Err(SysError::Errno(errno)) => self.fail_call(errno),
            Err(SysError::Interrupted(restart)) => self.on_interruption(restart),
            Err(SysError::PartlyDone(bytes)) => {
                self.call.bytes_done += bytes;
                self.on_interruption(Restart::Never);
            }
            Err(SysError::NeedsOrigin) => {
                match self.call.bytes_done {
                    0 => self.rewind_call(),
                    _ => self.state.unfinished_call = Some(self.call),
                }
                return self.visit_origin();
            }
        }
        self.migrate_if_misplaced();
        self.migrate_at_random();
    }

    /// A call that has once begun counts as begun, also if a signal comes just before it is taken up again. One that
    /// has moved some bytes never starts over, or it would move them twice.
    fn on_interruption(&mut self, restart: Restart) {
        if self.call.bytes_done > 0 {
            self.call.restart = Restart::Never;
        } else if restart != Restart::Always {
            self.call.restart = restart;
        }
        self.handle_next_signal(|thread, sa_restart| match (thread.call.restart, sa_restart) {
            (Restart::Always, _) | (Restart::IfAsked, Some(true)) => thread.rewind_call(),
            (_, None) => thread.state.unfinished_call = Some(thread.call),
            _ => thread.fail_call(libc::EINTR),
        });
    }

    /// As in Linux, a transfer that has moved some bytes gives their number instead.
    fn fail_call(&mut self, errno: i32) {
        let done = self.call.bytes_done;
        self.cpu.frame_mut()[Register::Rax] = if done > 0 { done } else { -i64::from(errno) as u64 };
    }

    /// RAX still has the call's number.
    fn rewind_call(&mut self) {
        self.cpu.frame_mut()[Register::Rip] -= SYSCALL_INSTRUCTION_BYTES;
    }
}
