//! One guest thread during its stay on one node: run it, handle the trap, and run it again.

mod fault;
mod meter;
mod origin_call;
mod record;
mod residents;
mod signal_frame;
mod spinning;
mod stepping;
mod migration;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use dex_dsm::Faulter;
use dex_migrate::{Chaos, ThreadState};

pub use meter::{Meter, Wait};
pub use record::stopwatch;
pub use residents::{NodeSample, Residents};

use crate::failure::{ENOSYS, Failure, Restart};
use crate::guest_memory::GuestMemory;
use crate::messages::MigrationReason;
use crate::node::node;
use crate::shadow::{Answer, Ask, Shadow};
use crate::signal::{SigInfo, SigSet};
use crate::syscall::{self, Syscall};
use crate::trap::{Attention, Cpu, Register};

/// The runtime keeps its large buffers on the heap; only what is touched takes memory.
pub const HOST_STACK_BYTES: usize = 512 << 10;
const SYSCALL_INSTRUCTION_BYTES: u64 = 2;
const AUDIT_ARCH_X86_64: u64 = 0xc000_003e;

/// Why the thread stops running here.
#[derive(Clone, Copy, Debug)]
pub enum Departure {
    Migrate(MigrationReason),
    Exited,
}

pub struct Thread<'host> {
    pub cpu: &'host mut Cpu,
    /// At the origin the thread runs on its shadow, and asking is a function call.
    pub shadow: Option<&'host mut Shadow>,
    pub state: ThreadState,
    pub memory: GuestMemory,
    /// Set by a system call; takes effect once its result is in place.
    pub departure: Option<Departure>,
    /// For the guest's own faults.
    faulter: Faulter,
    /// While set, the trap flag in the frame is the runtime's.
    step: Option<stepping::Step>,
    /// While set, the thread is at the origin on a visit, and stays there whatever its placement.
    visit_until: Option<Instant>,
    chaos: Option<Chaos>,
    spin: spinning::SpinHistory,
}

impl<'host> Thread<'host> {
    pub fn new(cpu: &'host mut Cpu, shadow: Option<&'host mut Shadow>, state: ThreadState) -> Self {
        Self {
            cpu,
            shadow,
            state,
            memory: GuestMemory::new(node().memory),
            departure: None,
            faulter: Faulter::default(),
            step: None,
            visit_until: None,
            chaos: None,
            spin: spinning::SpinHistory::default(),
        }
    }

    pub fn run(&mut self) -> Departure {
        loop {
            if let Some(departure) = self.departure.take() {
                return departure;
            }
            self.cpu.block.cpu.store(self.state.placement.cpu as i32, Relaxed);
            // Away from the origin no signal is the guest's.
            let mask = self.shadow.as_ref().map_or(SigSet::ALL, |shadow| shadow.mask()).without(SigSet::RESERVED);
            self.cpu.block.meter.start_running();

            let trap = self.cpu.run(mask);

            self.cpu.block.meter.stop_running();
            let step = self.stop_stepping();
            let is_sampled = self.cpu.block.take(Attention::Sample);
            match trap {
                // Whatever else wants the thread's attention brings it back here at once.
                None if is_sampled => self.on_sample(),
                None => self.attend(),
                Some(info) if info.signal == libc::SIGSYS => self.on_syscall(&info),
                Some(info) => self.on_fault(info, step),
            }
        }
    }

    fn attend(&mut self) {
        node().memory.pause(&mut self.faulter);
        // Taken first, because the answer that follows must be newer than the orders.
        if self.cpu.block.take(Attention::Orders) {
            node().residents.wait_while_paused();
        }
        self.handle_next_signal(|_, _| ());
        self.migrate_if_misplaced();
    }

    /// Sets up the handler of a waiting signal, if there is one. `before` is told first whether it has `SA_RESTART`.
    fn handle_next_signal(&mut self, before: impl FnOnce(&mut Self, Option<bool>)) {
        let delivery = self.ask_about_signals(Ask::TakeSignal).delivery;
        before(self, delivery.as_ref().map(|delivery| delivery.action.has(libc::SA_RESTART)));
        if let Some(delivery) = delivery {
            self.enter_handler(&delivery);
        }
    }

    fn on_syscall(&mut self, info: &SigInfo) {
        node().memory.pause(&mut self.faulter);
        let frame = self.cpu.frame();
        let args = [Register::Rdi, Register::Rsi, Register::Rdx, Register::R10, Register::R8, Register::R9]
            .map(|at| frame[at]);
        let call = Syscall { number: (frame[Register::Rax] as i32).into(), args };
        let is_64_bit = info.fields[1] >> 32 == AUDIT_ARCH_X86_64;
        match if is_64_bit { syscall::run(self, call) } else { Err(ENOSYS) } {
            Ok(value) => self.cpu.frame_mut()[Register::Rax] = value,
            Err(Failure::Errno(errno)) => self.set_errno(errno),
            Err(Failure::Interrupted(restart)) => {
                self.handle_next_signal(|thread, sa_restart| match (restart, sa_restart) {
                    (Restart::Never, Some(_)) | (Restart::IfAsked, Some(false)) => thread.set_errno(libc::EINTR),
                    _ => thread.rewind_syscall(),
                });
            }
            Err(Failure::NeedsOrigin) => {
                self.rewind_syscall();
                return self.visit_origin();
            }
        }
        self.migrate_if_misplaced();
        self.migrate_at_random();
    }

    fn set_errno(&mut self, errno: i32) {
        self.cpu.frame_mut()[Register::Rax] = -i64::from(errno) as u64;
    }

    /// RAX still has the call's number.
    fn rewind_syscall(&mut self) {
        self.cpu.frame_mut()[Register::Rip] -= SYSCALL_INSTRUCTION_BYTES;
    }

    /// Sleeps until the thread's event is notified, a signal comes or the deadline passes.
    pub fn sleep(&self, deadline: Option<Instant>) {
        if !self.cpu.block.wants(Attention::Signal) {
            let queue = self.spinning().map(|spinning| &spinning.queue);
            queue.inspect(|queue| queue.stop_running());
            self.without_memory(|| node().endpoint.wait_idly(&self.cpu.block.event, deadline));
            queue.inspect(|queue| queue.start_running());
        }
    }

    /// Runs a wait that may be long. Meanwhile this thread does not keep the directory distributed.
    fn without_memory<T>(&self, wait: impl FnOnce() -> T) -> T {
        if self.shadow.is_some() {
            return wait();
        }
        node().memory.leave();
        let result = wait();
        node().memory.enter();
        result
    }

    /// Whether a wait must end for a signal handler. Other signals are dealt with here, and the wait goes on.
    pub fn has_handler_due(&mut self) -> bool {
        self.cpu.block.wants(Attention::Signal) && self.ask_about_signals(Ask::ReviewSignals).signal_waiting
    }

    fn ask_about_signals(&mut self, ask: Ask) -> Answer {
        if self.shadow.is_none() {
            self.cpu.block.take(Attention::Signal);
            // A signal to the whole process group reaches local nodes too; the origin has its own copy.
            self.cpu.block.take_reserved().for_each(drop);
        }
        self.ask(ask)
    }

    pub fn is_vfork_child(&self) -> bool {
        self.shadow.as_ref().is_some_and(|shadow| shadow.vfork_child.is_some())
    }
}
