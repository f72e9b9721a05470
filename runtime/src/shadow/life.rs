//! A shadow from start to end: it hosts its thread when that is at the origin, and serves it when it is away.

use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dex_dsm::TIME_BASE;
use dex_migrate::{Context, CpuSet, ThreadState, Tid};

use super::record::Mail;
use super::{Record, Shadow};
use crate::failure::{EAGAIN, EINVAL, SysResult, require};
use crate::guest_memory::InlineBuffers;
use crate::job::{self, Ending};
use crate::messages::{CallReply, MigrationReason, Migration};
use crate::node::{node, sent};
use crate::process::process;
use crate::signal::{SigSet, set_host_mask};
use crate::thread::{HOST_STACK_BYTES, Thread};
use crate::trap::{Attention, Cpu, HostBlock};

/// Makes the calling thread, which occupies `cpu` and is the process's first, the shadow of the program's first.
pub fn run_main_thread(mut cpu: Cpu, context: Context, mask: SigSet, affinity: CpuSet) -> ! {
    let (threads, tid) = (&process().threads, Tid(node().pid));
    let placement = threads.placer.lock().place_first_thread(tid, &affinity);
    let record = Record::new(Arc::clone(&cpu.block), placement, affinity);
    threads.insert(Arc::clone(&record));
    let state = ThreadState { cpu_time: cpu.block.cpu_time(), ..ThreadState::new(tid, placement) };
    threads.route(Migration::new(MigrationReason::Placed, state, context));
    job::set_urgent(false);
    job::counted_as_awake(|| Shadow::new(record, mask).live(&mut cpu));
    // The thread must stay, or /proc/self would lose its contents.
    loop {
        std::thread::park();
    }
}

impl Migration {
    pub fn new(reason: MigrationReason, state: ThreadState, context: Context) -> Self {
        Self { sent: TIME_BASE.stamp(), reason, state, context, signal_waiting: false }
    }
}

impl Shadow {
    fn live(mut self, cpu: &mut Cpu) {
        // The first review unblocks the guest's signals.
        self.record.block.note(Attention::Signal);
        while !self.exited {
            if self.record.block.wants(Attention::Signal) && self.review_signals() {
                self.record.tell_of_signal();
            }
            match self.record.take_mail() {
                Some(Mail::Arrival(migration)) => {
                    self.set_urgent(false);
                    Thread::host(cpu, Some(&mut self), migration);
                }
                Some(Mail::Call(call, responder)) => {
                    self.set_urgent(true);
                    self.memory.remote = Some((call.inputs, InlineBuffers::default()));
                    let answer = self.serve(call.ask);
                    let outputs = self.memory.remote.take().unwrap_or_default().1;
                    sent(responder.reply(&CallReply { sent: TIME_BASE.stamp(), answer, outputs }));
                }
                None => drop(node().endpoint.wait_idly(&self.record.block.event, None)),
            }
        }
        set_host_mask(SigSet::ALL);
    }

    fn set_urgent(&mut self, is_urgent: bool) {
        if std::mem::replace(&mut self.is_urgent, is_urgent) != is_urgent {
            job::set_urgent(is_urgent);
        }
    }

    /// libc has let its cancellation signal in, which the guest's mask may block. So it is made pending again.
    fn put_back_early_signal(&self) {
        set_host_mask(SigSet::ALL);
        if let Some(info) = self.record.block.caught() {
            self.record.block.clear_caught();
            info.queue_for_thread(self.tid().0);
        }
    }

    /// The new shadow inherits what a new thread would from this one, and waits for its thread to be sent.
    pub(super) fn spawn_thread(&mut self) -> SysResult<Tid> {
        require(self.vfork_child.is_none(), EINVAL)?;
        let affinity = self.record.affinity();
        let mut cpu = Cpu::new(HostBlock::new()).map_err(|_| EAGAIN)?;
        let record = Record::new(Arc::clone(&cpu.block), self.record.placement(), affinity);
        let shadow = Shadow { is_urgent: self.is_urgent, ..Shadow::new(Arc::clone(&record), self.mask) };

        // libc unblocks its cancellation signal in a new thread, which must therefore be born with its own GS.
        let mask = set_host_mask(SigSet::ALL);
        record.block.bind();
        let spawned = std::thread::Builder::new().stack_size(HOST_STACK_BYTES).spawn(move || {
            cpu.occupy();
            shadow.put_back_early_signal();
            job::counted_as_awake(|| shadow.live(&mut cpu));
        });
        self.record.block.bind();
        set_host_mask(mask);

        // The id of a thread's CPU clock contains the thread's, which saves waiting for it to run.
        let (handle, mut clock) = (spawned.map_err(|_| EAGAIN)?, 0);
        // SAFETY: the thread has not been joined or detached.
        unsafe { libc::pthread_getcpuclockid(handle.as_pthread_t(), &mut clock) };
        record.block.host_tid.store(!(clock >> 3), Relaxed);
        let placement = process().threads.placer.lock().place_new_thread(record.tid(), &affinity);
        record.set_first_placement(placement);
        process().threads.insert(Arc::clone(&record));
        Ok(record.tid())
    }

    pub(super) fn exit_thread(&mut self, status: i32) -> SysResult<()> {
        // A signal that was caught must still be handled; later ones go to other threads.
        self.set_mask(SigSet::ALL)?;
        if self.vfork_child.is_some() || process().threads.remove(&self.record) == 0 {
            self.end(Ending::Exit(status));
        }
        process().reserved_signals.discard(|target, _| target == Some(self.tid()));
        self.exited = true;
        Ok(())
    }
}
