//! A guest thread's stand-in at the origin.
//!
//! Each guest thread has a real thread there for its whole life. That thread's id is the guest's, and so are its
//! signal mask, pending signals, name and credentials, so the kernel itself applies Linux's rules to them. While the
//! guest thread is at the origin, it runs on its shadow. While it is away, the shadow makes its calls and catches its
//! signals.

use std::cell::Cell;
use std::ffi::CString;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Instant;

use dex_dsm::Backoff;
use dex_lifecycle::Ending;
use dex_migrate::Tid;
use nix::sys::stat::FileStat;

use super::known_files::KnownFiles;
use crate::arch::{Attention, interruptible_syscall};
use crate::host::{MappingLimits, SigInfo, SigSet, SysResult};
use crate::node::{Answer, Delivery, GuestMemory, Headway, Node, counted_as_calling};
use crate::origin::{Actions, Process, Record};

/// What a vfork child has of its own. It is a process in the program's memory.
pub struct VforkChild {
    pub actions: Actions,
    pub mapping_limits: MappingLimits,
    /// It has made a call that dexrun would not survive.
    pub must_exec_natively: bool,
    /// The path, arguments and environment of its exec, and the arrays that point to them.
    pub exec_strings: (Vec<CString>, Vec<u64>),
    /// The process whose runtime it uses, unless the program has chosen a death signal or another parent.
    pub parent: Option<i32>,
}

impl Shadow {
    /// Until its exec a vfork child needs its parent's threads and nodes, and without them could wait for a page for ever.
    pub fn die_with_parent(&self, dies: bool) {
        let Some(parent) = self.vfork_child.as_ref().and_then(|child| child.parent) else { return };
        let _ = nix::sys::prctl::set_pdeathsig(dies.then_some(nix::sys::signal::Signal::SIGKILL));
        if dies && nix::unistd::getppid().as_raw() != parent {
            crate::host::abandon();
        }
    }
}

pub struct Shadow {
    pub process: &'static Process,
    pub node: &'static Node,
    pub record: Arc<Record>,
    pub memory: GuestMemory,
    /// The guest's mask. The real one is the same without the reserved signals, unless a signal has been caught.
    pub(super) mask: SigSet,
    /// The mask of an interrupted `sigsuspend` or the like, under which the signal is delivered.
    pub(super) temporary_mask: Option<SigSet>,
    /// The signal whose handler runs next.
    pub(super) accepted: Option<SigInfo>,
    /// Of the call that is being served.
    pub headway: Headway,
    /// The last descriptor that was looked at for that call. Several layers ask about the same one.
    pub last_status: Cell<Option<(RawFd, FileStat)>>,
    pub(super) known_files: KnownFiles,
    pub vfork_child: Option<Box<VforkChild>>,
    /// The scheduler lets it preempt computing threads.
    pub is_urgent: bool,
    /// When the thread's last visit ended, and how long the next may be.
    pub(super) visits: (Option<Instant>, Backoff),
    has_exited: bool,
}

impl Shadow {
    pub fn new(process: &'static Process, record: Arc<Record>, mask: SigSet) -> Self {
        Self {
            process,
            node: process.node,
            record,
            memory: GuestMemory::new(process.node.memory),
            mask,
            temporary_mask: None,
            accepted: None,
            headway: Headway::default(),
            last_status: Cell::new(None),
            known_files: KnownFiles::default(),
            vfork_child: None,
            is_urgent: false,
            visits: Default::default(),
            has_exited: false,
        }
    }

    pub fn tid(&self) -> Tid {
        if self.vfork_child.is_some() { Tid(self.process.guest_id(self.record.host_tid())) } else { self.record.tid() }
    }

    pub fn mask(&self) -> SigSet {
        self.mask
    }

    pub fn actions(&self) -> &Actions {
        self.vfork_child.as_ref().map_or(&self.process.actions, |child| &child.actions)
    }

    pub fn mapping_limits(&self) -> MappingLimits {
        self.vfork_child.as_ref().map_or_else(|| *self.process.limits.mapping.lock(), |child| child.mapping_limits)
    }

    pub fn edit_mapping_limits<T>(&mut self, edit: impl FnOnce(&mut MappingLimits) -> T) -> T {
        match &mut self.vfork_child {
            Some(child) => edit(&mut child.mapping_limits),
            None => edit(&mut self.process.limits.mapping.lock()),
        }
    }

    /// Of a descriptor, as it was before the call that is being served.
    pub fn status_before_call(&self, descriptor: RawFd) -> Option<FileStat> {
        let known = self.last_status.get().filter(|(known, _)| *known == descriptor).map(|(_, status)| status);
        let status = known.or_else(|| self.process.descriptors.status(descriptor).ok())?;
        self.last_status.set(Some((descriptor, status)));
        Some(status)
    }

    pub fn has_exited(&self) -> bool {
        self.has_exited
    }

    /// The answer to a call that has been served, with the latest orders for the thread.
    pub fn answer(&mut self, result: SysResult, delivery: Option<Delivery>) -> Answer {
        let signal_waiting = !self.has_exited && self.has_handler_due();
        let placement = self.record.note_answer(signal_waiting, self.mask);
        Answer {
            result,
            delivery: delivery.map(Box::new),
            placement,
            signal_waiting,
            must_stop: self.must_stop(),
            read_ahead: None,
        }
    }

    /// Between calls: tells the thread if a signal has come that has a handler.
    pub fn pass_on_signals(&mut self) {
        if self.has_handler_due() {
            self.record.tell_of_signal();
        }
    }

    fn has_handler_due(&mut self) -> bool {
        self.record.block.wants(Attention::Signal) && self.review_signals()
    }

    pub fn exit_thread(&mut self, status: i32) -> SysResult<()> {
        // A signal that was caught must still be handled; later ones go to other threads.
        self.set_mask(SigSet::ALL)?;
        if self.vfork_child.is_some() || self.process.threads.remove(&self.record) == 0 {
            self.end(Ending::Exit(status));
        }
        self.process.reserved_signals.discard(|target, _| target == Some(self.tid()));
        self.has_exited = true;
        Ok(())
    }

    /// Makes a real system call that a signal for the guest interrupts.
    ///
    /// # Safety
    /// With these arguments the call harms no memory or descriptor of the runtime.
    pub unsafe fn syscall(&self, number: i64, args: [u64; 6]) -> SysResult {
        // SAFETY: a shadow is used only by its own thread; the rest is the caller's promise.
        let call = || unsafe { interruptible_syscall(&self.record.block, number, args) };
        // A vfork child's exec does not return, and the thread that it counts as would stay asleep for good.
        if self.vfork_child.is_some() {
            return call();
        }
        let may_join = self.process.process_table.is_some() && self.node.endpoint.nodes() < self.node.topology.nodes;
        let _admitted = may_join.then(|| self.process.descriptors.gate().enter());
        counted_as_calling(call)
    }
}
