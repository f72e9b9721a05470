//! A guest thread's stand-in at the origin.
//!
//! Each guest thread has a real thread there for its whole life. That thread's id is the guest's, and so are its
//! signal mask, pending signals, name and credentials, so the kernel itself applies Linux's rules to them. While the
//! guest thread is at the origin, it runs on its shadow. While it is away, the shadow makes its calls and catches its
//! signals.

mod actions;
mod life;
mod record;
mod reserved;
mod signals;
mod table;

use std::sync::Arc;

use bincode::{Decode, Encode};
use dex_migrate::{Placement, Tid};

pub use actions::Actions;
pub use life::run_main_thread;
pub use record::Record;
pub use reserved::ReservedSignals;
pub use signals::Delivery;
pub use table::ThreadTable;

use crate::failure::SysResult;
use crate::guest_memory::GuestMemory;
use crate::job;
use crate::node::node;
use crate::process::process;
use crate::signal::{SigInfo, SigSet};
use crate::syscall::{self, Syscall};
use crate::trap::{Attention, interruptible_syscall};

/// What a thread can ask of its shadow.
#[derive(Debug, Encode, Decode)]
pub enum Ask {
    Syscall(Syscall),
    /// Nothing but the answer's word on whether a handler is due.
    ReviewSignals,
    /// Take the next signal that has a handler, if there is one.
    TakeSignal,
    /// The thread's instruction has raised this signal.
    Fault(SigInfo),
    /// End the process by this signal, whatever its action.
    Abort(i32),
    /// A handler returns.
    RestoreMask(SigSet),
    /// Make the shadow of a new thread, and give its id.
    Spawn,
    Exit(i32),
}

#[derive(Debug, Encode, Decode)]
pub struct Answer {
    pub result: SysResult,
    pub delivery: Option<Box<Delivery>>,
    pub placement: Placement,
    /// A handler is due.
    pub signal_waiting: bool,
}

pub struct Shadow {
    pub record: Arc<Record>,
    pub memory: GuestMemory,
    /// The guest's mask. The real one is the same without the reserved signals, unless a signal has been caught.
    mask: SigSet,
    /// The mask of an interrupted `sigsuspend` or the like, under which the signal is delivered.
    temporary_mask: Option<SigSet>,
    /// The signal whose handler runs next.
    accepted: Option<SigInfo>,
    /// Set in a vfork child, which is a process of its own in the program's memory.
    pub vfork_child: Option<syscall::VforkChild>,
    /// The scheduler lets it preempt computing threads.
    is_urgent: bool,
    exited: bool,
}

impl Shadow {
    pub fn new(record: Arc<Record>, mask: SigSet) -> Self {
        let memory = GuestMemory::new(node().memory);
        Self {
            record,
            memory,
            mask,
            temporary_mask: None,
            accepted: None,
            vfork_child: None,
            is_urgent: false,
            exited: false,
        }
    }

    pub fn tid(&self) -> Tid {
        self.record.tid()
    }

    pub fn mask(&self) -> SigSet {
        self.mask
    }

    pub fn actions(&self) -> &Actions {
        self.vfork_child.as_ref().map_or(&process().actions, |child| &child.actions)
    }

    pub fn serve(&mut self, ask: Ask) -> Answer {
        if self.vfork_child.is_none() {
            job::halt_if_closing();
        }
        let mut delivery = None;
        let result = match ask {
            Ask::Syscall(call) => syscall::run_at_origin(self, call),
            Ask::ReviewSignals => Ok(0),
            Ask::TakeSignal => {
                delivery = self.take_signal();
                Ok(0)
            }
            Ask::Fault(info) => {
                delivery = Some(self.force_signal(info));
                Ok(0)
            }
            Ask::Abort(signal) => self.end(job::Ending::Signal(signal)),
            Ask::RestoreMask(mask) => self.set_mask(mask).map(|()| 0),
            Ask::Spawn => self.spawn_thread().map(|tid| tid.0 as u64),
            Ask::Exit(status) => self.exit_thread(status).map(|()| 0),
        };
        let signal_waiting = !self.exited && self.record.block.wants(Attention::Signal) && self.review_signals();
        Answer {
            result,
            delivery: delivery.map(Box::new),
            placement: self.record.answered(signal_waiting, self.mask),
            signal_waiting,
        }
    }

    /// Makes a real system call that a signal for the guest interrupts.
    ///
    /// # Safety
    /// With these arguments the call harms no memory or descriptor of the runtime.
    pub unsafe fn syscall(&self, number: i64, args: [u64; 6]) -> SysResult {
        // SAFETY: a shadow is used only by its own thread; the rest is the caller's promise.
        let call = || unsafe { interruptible_syscall(&self.record.block, number, args) };
        // A vfork child's exec does not return, and the thread that it counts as would stay asleep for good.
        if self.vfork_child.is_some() { call() } else { job::counted_as_calling(call) }
    }
}
