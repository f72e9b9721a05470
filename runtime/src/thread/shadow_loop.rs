//! A shadow from start to end: it hosts its thread when that is at the origin, and serves it when it is away.

use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::sync_channel;

use dex_dsm::{GuestAddr, TIME_BASE};
use dex_migrate::{Context, MigrationReason, ThreadState, Tid};

use super::HOST_STACK_BYTES;
use crate::arch::{Attention, Cpu, HostBlock};
use crate::host::{EAGAIN, EINVAL, SigInfo, SigSet, SysResult, halt_if_closing, require, set_host_mask, set_urgent};
use crate::node::{Answer, Ask, CallReply, InlineBuffers, Migration, counted_as_awake, sent};
use crate::origin::{Inherited, Process, Shadow, Work};
use crate::thread::{SystemCalls, Thread};

/// Makes the calling thread, which occupies `cpu` and is the process's first, the shadow of the program's first.
pub fn run_main_thread(
    process: &'static Process,
    calls: SystemCalls,
    mut cpu: Cpu,
    context: Context,
    inherited: &Inherited,
) -> ! {
    let record = process.threads.add(Arc::clone(&cpu.block), inherited.binding);
    let state = ThreadState { cpu_time: cpu.block.cpu_time(), ..ThreadState::new(record.tid(), record.placement()) };
    process.threads.route(Migration::new(MigrationReason::Placed, state, context));
    set_urgent(false, process.node.cores.are_shared);
    counted_as_awake(|| live(Shadow::new(process, record, inherited.mask), calls, &mut cpu));
    // The thread must stay, or /proc/self would lose its contents.
    loop {
        std::thread::park();
    }
}

fn live(mut shadow: Shadow, calls: SystemCalls, cpu: &mut Cpu) {
    // The first review unblocks the guest's signals.
    shadow.record.block.note(Attention::Signal);
    while !shadow.has_exited() {
        shadow.pass_on_signals();
        match shadow.record.take_work() {
            Some(Work::Host(migration)) => {
                change_urgency(&mut shadow, false);
                Thread::host(shadow.node, calls, cpu, Some(&mut shadow), migration);
            }
            Some(Work::Serve(call, responder)) => {
                change_urgency(&mut shadow, true);
                shadow.memory.remote = Some((call.inputs, InlineBuffers::default()));
                let answer = serve(&mut shadow, calls, call.ask);
                let outputs = shadow.memory.remote.take().unwrap_or_default().1;
                sent(responder.reply(&CallReply { sent: TIME_BASE.stamp(), answer, outputs }));
            }
            None => drop(shadow.node.endpoint.wait_idly(&shadow.record.block.event, None)),
        }
    }
    set_host_mask(SigSet::ALL);
}

fn change_urgency(shadow: &mut Shadow, is_urgent: bool) {
    if std::mem::replace(&mut shadow.is_urgent, is_urgent) != is_urgent {
        set_urgent(is_urgent, shadow.node.cores.are_shared);
    }
}

pub(super) fn serve(shadow: &mut Shadow, calls: SystemCalls, ask: Ask) -> Answer {
    if shadow.vfork_child.is_none() {
        halt_if_closing();
    }
    let (result, delivery) = match ask {
        Ask::Syscall(call) => ((calls.run_at_origin)(shadow, call), None),
        Ask::ReviewSignals => (Ok(0), None),
        Ask::TakeSignal => (Ok(0), shadow.take_signal()),
        Ask::Fault(info) => (Ok(0), Some(shadow.force_signal(info))),
        Ask::Abort(signal) => shadow.die(SigInfo::fault(signal, libc::SI_KERNEL, GuestAddr(0))),
        Ask::RestoreMask(mask) => (shadow.set_mask(mask).map(|()| 0), None),
        Ask::Spawn => (start_shadow(shadow, calls).map(|tid| tid.0 as u64), None),
        Ask::Exit(status) => (shadow.exit_thread(status).map(|()| 0), None),
    };
    shadow.answer(result, delivery)
}

/// The new shadow inherits what a new thread would from its `parent`, and waits for its thread to be sent.
fn start_shadow(parent: &Shadow, calls: SystemCalls) -> SysResult<Tid> {
    require(parent.vfork_child.is_none(), EINVAL)?;
    let mut cpu = Cpu::new(HostBlock::new()).map_err(|_| EAGAIN)?;
    let block = Arc::clone(&cpu.block);
    // Its record can only be made once it has an id.
    let (sender, receiver) = sync_channel::<Shadow>(1);

    // libc unblocks its cancellation signal in a new thread, which must therefore be born with its own GS.
    let mask = set_host_mask(SigSet::ALL);
    let own_gs = cpu.lend_gs();
    let spawned = std::thread::Builder::new().stack_size(HOST_STACK_BYTES).spawn(move || {
        cpu.occupy();
        put_back_early_signal(&cpu.block);
        let shadow = receiver.recv().expect("its parent sends it");
        counted_as_awake(|| live(shadow, calls, &mut cpu));
    });
    drop(own_gs);
    set_host_mask(mask);

    // The id of a thread's CPU clock contains the thread's, which saves waiting for it to run.
    let (handle, mut clock) = (spawned.map_err(|_| EAGAIN)?, 0);
    // SAFETY: the thread has not been joined or detached.
    unsafe { libc::pthread_getcpuclockid(handle.as_pthread_t(), &mut clock) };
    block.host_tid.store(!(clock >> 3), Relaxed);
    let record = parent.process.threads.add(block, parent.record.binding());
    let mut shadow = Shadow::new(parent.process, Arc::clone(&record), parent.mask());
    shadow.is_urgent = parent.is_urgent;
    sender.send(shadow).expect("the new thread waits for it");
    Ok(record.tid())
}

/// libc has let its cancellation signal in, which the guest's mask may block. So it is made pending again.
fn put_back_early_signal(block: &HostBlock) {
    set_host_mask(SigSet::ALL);
    if let Some(info) = block.caught() {
        block.clear_caught();
        info.queue_for_thread(block.host_tid.load(Relaxed));
    }
}
