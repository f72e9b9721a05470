//! One guest thread during its stay on one node: run it, handle the trap, and run it again.

mod carrying;
mod detours;
mod fault;
mod giving_way;
mod host_loop;
mod migration;
mod origin_call;
mod sampling;
mod shadow_loop;
mod signal_frame;
mod stepping;
mod system_call;
mod tracing;

use std::sync::Arc;
use std::time::Instant;

use dex_dsm::Faulter;
use dex_migrate::{CallProgress, Chaos, Context, MigrationReason, ThreadState};

use crate::arch::{Attention, Cpu, Syscall, Trap};
use crate::host::{CpuStopwatch, SigInfo, SigSet, SysResult};
use crate::node::{Answer, Ask, GuestMemory, InlineBuffers, Looks, Node, Seat};
use crate::origin::Shadow;

pub use host_loop::accept_threads;
pub use shadow_loop::run_threads;
pub use signal_frame::prepare_native_frame;
pub use tracing::stopwatch;

/// The runtime keeps its large buffers on the heap; only what is touched takes memory.
pub const HOST_STACK_BYTES: usize = 512 << 10;
pub const ROBUST_LIST_HEAD_BYTES: u64 = 24;

/// The ways into the table of system calls, whose handlers take a [`Thread`] and so lie above it.
#[derive(Clone, Copy)]
pub struct SystemCalls {
    /// Runs a call that the thread has made.
    pub run: fn(&mut Thread<'_>, Syscall) -> SysResult,
    /// Runs a call that another thread of the node has made, if it does not matter which.
    pub run_for_another: fn(&mut Thread<'_>, Syscall) -> Option<u64>,
    /// Whether a call with this number can return through the gate.
    pub may_stay_in_gate: fn(i64) -> bool,
    /// The origin's part of a call.
    pub run_at_origin: fn(&mut Shadow, Syscall) -> SysResult,
    /// What the origin will want to read for a call.
    pub gather_inputs: fn(&mut GuestMemory, Syscall) -> InlineBuffers,
    /// For a thread that has stopped so that its process can go on natively.
    pub go_native: fn(&mut Shadow, ThreadState, Context) -> !,
}

/// Why the thread stops running here.
#[derive(Clone, Copy, Debug)]
pub enum Departure {
    Migrate(MigrationReason),
    Exited,
}

pub struct Thread<'host> {
    pub node: &'static Node,
    pub calls: SystemCalls,
    pub cpu: &'host mut Cpu,
    /// At the origin the thread runs on its shadow, and asking is a function call.
    pub shadow: Option<&'host mut Shadow>,
    pub state: ThreadState,
    pub memory: GuestMemory,
    /// Set by a system call; takes effect once its result is in place.
    pub departure: Option<Departure>,
    /// Of the call that it is making.
    pub call: CallProgress,
    /// Set by a system call that has told the thread nothing new of other nodes.
    pub call_is_no_acquire: bool,
    /// Set by `sched_yield`; takes effect once its result is in place.
    pub has_yielded: bool,
    /// The origin has lent this node a file's offset for the thread.
    pub may_have_offsets: bool,
    /// For the guest's own faults.
    faulter: Faulter,
    /// While set, the trap flag in the frame is the runtime's.
    step: Option<stepping::Step>,
    /// While set, the thread is at the origin on a visit, and stays there whatever its placement.
    visit_until: Option<Instant>,
    visit_began_at: Option<migration::Whereabouts>,
    /// That have not been added to the node's count.
    traps_avoided: u64,
    avoidable_traps: u8,
    chaos: Option<Chaos>,
    spin: sampling::SpinHistory,
    looks: Looks,
    /// In a row.
    unwanted_turns: u32,
    seat: Option<Arc<Seat>>,
    /// For the rides that its host thread gives.
    stopwatch: CpuStopwatch,
    /// One that it has run into on another host thread.
    trap_of_ride: Option<SigInfo>,
    recorded_callers: Option<Vec<(u8, u64)>>,
}

impl<'host> Thread<'host> {
    pub fn new(
        node: &'static Node,
        calls: SystemCalls,
        cpu: &'host mut Cpu,
        shadow: Option<&'host mut Shadow>,
        state: ThreadState,
    ) -> Self {
        Self {
            node,
            calls,
            cpu,
            shadow,
            state,
            memory: GuestMemory::new(node.memory),
            departure: None,
            call: system_call::fresh_progress(),
            call_is_no_acquire: false,
            has_yielded: false,
            may_have_offsets: false,
            faulter: Faulter::default(),
            step: None,
            visit_until: None,
            visit_began_at: None,
            traps_avoided: 0,
            avoidable_traps: 0,
            chaos: None,
            spin: sampling::SpinHistory::default(),
            looks: Looks::default(),
            unwanted_turns: 0,
            seat: None,
            stopwatch: CpuStopwatch::default(),
            trap_of_ride: None,
            recorded_callers: None,
        }
    }

    pub fn run(&mut self) -> Departure {
        loop {
            if let Some(departure) = self.departure.take() {
                self.return_offsets();
                return departure;
            }
            if let Some(progress) = self.state.unfinished_call.take() {
                self.cpu.note_call();
                self.make_call(progress);
                continue;
            }
            if std::mem::take(&mut self.has_yielded) {
                self.yield_core();
            }
            let trap = self.trap_of_ride.take().map_or_else(|| self.run_guest(), Trap::Signal);
            let step = self.stop_stepping();
            if !self.leave_stub(&trap, step.is_some()) {
                continue;
            }
            let is_sampled = self.cpu.block.take(Attention::Sample);
            match trap {
                // Whatever else wants the thread's attention brings it back here at once.
                Trap::Attention if is_sampled => self.on_sample(),
                Trap::Attention => self.attend(),
                Trap::Gate => self.on_gate(),
                Trap::Signal(info) if info.signal == libc::SIGSYS => self.on_syscall(&info),
                Trap::Signal(info) => self.on_fault(info, step),
            }
        }
    }

    fn run_guest(&mut self) -> Trap {
        self.tell_vdso(self.state.placement.cpu);
        if let Some(spinning) = self.spinning() {
            spinning.points.avoid_jump(&self.looks, self.cpu.frame_mut());
        }
        self.cpu.block.meter.start_running();
        let trap = self.cpu.run(self.real_mask());
        self.cpu.block.meter.stop_running();
        trap
    }

    fn tell_vdso(&self, cpu: u32) {
        self.cpu.tell_vdso(cpu, self.node.machine.node_of(cpu as usize));
    }

    /// Away from the origin no signal is the guest's.
    fn real_mask(&self) -> SigSet {
        self.shadow.as_ref().map_or(SigSet::ALL, |shadow| shadow.mask()).without(SigSet::RESERVED)
    }

    fn attend(&mut self) {
        self.node.memory.faults.pause(&mut self.faulter);
        // Taken first, because the answer that follows must be newer than the orders.
        if self.cpu.block.take(Attention::Orders) {
            // A backtrace cannot start in this host's vDSO.
            self.cpu.leave_clock();
            self.node.hosts.wait_while_paused();
        }
        self.handle_next_signal(|_, _| ());
        if !self.prolong_fruitless_visit() {
            self.migrate_if_misplaced();
        }
    }

    /// Sets up the handler of a waiting signal, if there is one, or stops for a checkpoint. `before` is told first
    /// whether the handler has `SA_RESTART`.
    fn handle_next_signal(&mut self, before: impl FnOnce(&mut Self, Option<bool>)) {
        let Answer { delivery, must_stop, .. } = self.ask_about_signals(Ask::TakeSignal);
        before(self, delivery.as_ref().map(|delivery| delivery.action.has(libc::SA_RESTART)));
        if let Some(delivery) = delivery {
            self.enter_handler(&delivery);
        } else if must_stop {
            let state = ThreadState { cpu_time: self.cpu.block.cpu_time(), ..self.state.clone() };
            let context = self.cpu.save();
            self.ask(Ask::Stop(Box::new((state, context))));
        }
    }

    /// Sleeps until the thread's event is notified, a signal comes or the deadline passes.
    pub fn sleep(&self, deadline: Option<Instant>) {
        if !self.cpu.block.wants(Attention::Signal) {
            let queue = self.spinning().map(|spinning| &spinning.queue);
            queue.inspect(|queue| queue.stop_running());
            self.without_memory(|| self.node.endpoint.wait_idly(&self.cpu.block.event, deadline));
            queue.inspect(|queue| queue.start_running());
        }
    }

    /// Runs a wait that may be long. Meanwhile this thread does not keep the directory distributed.
    fn without_memory<T>(&self, wait: impl FnOnce() -> T) -> T {
        if self.shadow.is_some() {
            return wait();
        }
        self.node.memory.mappings.leave();
        let result = wait();
        self.node.memory.mappings.enter();
        result
    }

    /// Whether a wait must end for a signal handler, a stop or a move. Other signals are dealt with here, and the wait
    /// goes on.
    pub fn has_handler_due(&mut self) -> bool {
        self.cpu.block.wants(Attention::Signal)
            && (self.ask_about_signals(Ask::ReviewSignals).signal_waiting || self.is_misplaced())
    }

    fn ask_about_signals(&mut self, ask: Ask) -> Answer {
        if self.shadow.is_none() {
            self.cpu.block.take(Attention::Signal);
            // A signal to the whole process group reaches local nodes too; the origin has its own copy.
            self.cpu.block.take_reserved().for_each(drop);
        }
        self.ask(ask)
    }

    /// At the origin, lets the kernel see the robust list, so that other processes get the thread's locks if the job
    /// dies.
    pub fn expose_robust_list(&self) {
        if self.shadow.is_some() {
            // SAFETY: the kernel reads the list only when this thread ends, and the runtime has no robust lock of its
            // own.
            unsafe { libc::syscall(libc::SYS_set_robust_list, self.state.robust_list.0, ROBUST_LIST_HEAD_BYTES) };
        }
    }

    pub fn is_vfork_child(&self) -> bool {
        self.shadow.as_ref().is_some_and(|shadow| shadow.vfork_child.is_some())
    }
}
