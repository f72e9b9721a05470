//! A shadow from start to end: it hosts its thread when that is at the origin, and serves it when it is away.

use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{channel, sync_channel};

use dex_checkpoint::format::Setting;
use dex_dsm::{GuestAddr, TIME_BASE};
use dex_migrate::{MigrationReason, Tid};

use super::HOST_STACK_BYTES;
use crate::arch::{Attention, Cpu, HostBlock};
use crate::host::{
    EAGAIN, EINVAL, SigInfo, SigSet, SysResult, THREAD_SETTINGS, apply_settings, fail, halt_if_closing, require,
    set_host_mask, set_process_name, set_urgent,
};
use crate::node::{Answer, Ask, CallReply, InlineBuffers, Migration, counted_as_awake, sent};
use crate::origin::{Process, Sequel, Shadow, StoppedThread, Work};
use crate::thread::{SystemCalls, Thread};

/// Starts a program's first thread, or all those of a checkpoint. The calling thread, which occupies `cpu` and is the
/// process's first, becomes the shadow of the one that has the program's id. `before_running` is called when all have
/// their shadows.
pub fn run_threads(
    process: &'static Process,
    calls: SystemCalls,
    mut cpu: Cpu,
    threads: Vec<(StoppedThread, MigrationReason)>,
    before_running: impl FnOnce(),
) -> ! {
    let (mut own_shadow, mut own_settings, mut migrations) = (None, Vec::new(), Vec::new());
    let apply = |settings: &[Setting]| {
        apply_settings(THREAD_SETTINGS, settings).unwrap_or_else(|line| fail(format_args!("{line}")))
    };
    let (adopted, all_adopted) = channel::<()>();
    for (StoppedThread { state, context, name, binding, mask, pending, settings }, reason) in threads {
        let (tid, adopted, is_first) = (state.tid, adopted.clone(), state.tid.0 == process.node.pid);
        if is_first {
            own_settings.clone_from(&settings);
        }
        let adopt = move |shadow: &Shadow| {
            set_process_name(&name);
            pending.into_iter().for_each(|info| shadow.make_pending(info));
            if !is_first {
                apply(&settings);
            }
            drop(adopted);
        };
        let shadow_for = |block| Shadow::new(process, process.add_thread(block, binding, Some(tid)), mask);
        if is_first {
            adopt(own_shadow.insert(shadow_for(Arc::clone(&cpu.block))));
        } else if start_shadow(calls, shadow_for, adopt).is_err() {
            fail(format_args!("cannot start the program's threads; raise `ulimit -u`"));
        }
        migrations.push((reason, state, context));
    }
    drop(adopted);
    all_adopted.iter().for_each(drop);
    before_running();
    // Last, or the threads that this one starts would inherit them.
    apply(&own_settings);
    for (reason, state, context) in migrations {
        process.threads.route(Migration::new(reason, state, context));
    }
    set_urgent(false, process.node.cores.are_shared);
    match own_shadow {
        Some(shadow) => counted_as_awake(|| live(shadow, calls, &mut cpu)),
        None => drop(set_host_mask(SigSet::ALL)),
    }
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
                // A visitor has a core waiting for it elsewhere.
                change_urgency(&mut shadow, matches!(migration.reason, MigrationReason::Visit(_)));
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
        Ask::ReadAhead(part, node) => {
            let read_ahead = shadow.process.read_ahead(part, node);
            return Answer { read_ahead, ..shadow.answer(Ok(0), None) };
        }
        Ask::Syscall(call, headway) => {
            (shadow.headway, shadow.last_status) = (headway, None.into());
            let result = (calls.run_at_origin)(shadow, call);
            checkpoint_if_due(shadow);
            (result, None)
        }
        Ask::ReclaimOffsets => {
            shadow.process.offsets.reclaim_all();
            (Ok(0), None)
        }
        Ask::Mirror(addr) => {
            (shadow.node.memory.mappings.change().mirror(addr.page()).map(u64::from).map_err(Into::into), None)
        }
        Ask::ReviewSignals => (Ok(0), None),
        Ask::TakeSignal => (Ok(0), shadow.take_signal()),
        Ask::Fault(info) => (Ok(0), Some(shadow.force_signal(info))),
        Ask::Abort(signal) => shadow.die(SigInfo::fault(signal, libc::SI_KERNEL, GuestAddr(0))),
        Ask::RestoreMask(mask) => (shadow.set_mask(mask).map(|()| 0), None),
        Ask::Spawn => (start_child_shadow(shadow, calls).map(|tid| tid.0 as u64), None),
        Ask::Exit(status) => (shadow.exit_thread(status).map(|()| 0), None),
        Ask::Stop(thread) if shadow.process.leaving.as_ref().is_some_and(|it| it.cut.is_stopping()) => {
            (calls.go_native)(shadow, thread.0, thread.1)
        }
        Ask::Stop(thread) => {
            shadow.stop_for_cut(thread.0, thread.1);
            (Ok(0), None)
        }
    };
    shadow.answer(result, delivery)
}

/// The cut begins here, so that even a short program meets a drill, and the undo log does not grow meanwhile.
fn checkpoint_if_due(shadow: &Shadow) {
    let process = shadow.process;
    let Some(((board, undo), membership)) = process.board().zip(process.undo).zip(process.membership.as_ref()) else {
        return;
    };
    let sequel = match undo.header().wants_checkpoint.load(Relaxed) {
        _ if board.is_drill_due() => Sequel::Resume,
        true if board.claim_making_room() => Sequel::MakeRoom,
        _ => return,
    };
    if !process.role.is_child() {
        membership.cut.begin(&process.threads);
    }
    board.request(sequel);
}

/// The new shadow inherits what a new thread would from its `parent`.
fn start_child_shadow(parent: &Shadow, calls: SystemCalls) -> SysResult<Tid> {
    require(parent.vfork_child.is_none(), EINVAL)?;
    // Threads that spin get breakpoints.
    parent.node.spinning.as_ref().inspect(|_| parent.node.memory.mappings.start_paging());
    let shadow_for = |block| {
        let record = parent.process.add_thread(block, parent.record.binding(), None);
        let mut shadow = Shadow::new(parent.process, record, parent.mask());
        shadow.is_urgent = parent.is_urgent;
        shadow
    };
    start_shadow(calls, shadow_for, |_| ())
}

/// The new shadow runs `prepare`, and then waits for its thread to be sent.
fn start_shadow(
    calls: SystemCalls,
    shadow_for: impl FnOnce(Arc<HostBlock>) -> Shadow,
    prepare: impl FnOnce(&Shadow) + Send + 'static,
) -> SysResult<Tid> {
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
        prepare(&shadow);
        counted_as_awake(|| live(shadow, calls, &mut cpu));
    });
    drop(own_gs);
    set_host_mask(mask);

    // The id of a thread's CPU clock contains the thread's, which saves waiting for it to run.
    let (handle, mut clock) = (spawned.map_err(|_| EAGAIN)?, 0);
    // SAFETY: the thread has not been joined or detached.
    unsafe { libc::pthread_getcpuclockid(handle.as_pthread_t(), &mut clock) };
    block.host_tid.store(!(clock >> 3), Relaxed);
    let shadow = shadow_for(block);
    let tid = shadow.tid();
    sender.send(shadow).expect("the new thread waits for it");
    Ok(tid)
}

/// libc has let its cancellation signal in, which the guest's mask may block. So it is made pending again.
fn put_back_early_signal(block: &HostBlock) {
    set_host_mask(SigSet::ALL);
    if let Some(info) = block.caught() {
        block.clear_caught();
        info.queue_for_thread(block.host_tid.load(Relaxed));
    }
}
