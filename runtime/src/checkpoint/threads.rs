//! Threads, between the runtime's types and the format's.

use std::ffi::CString;
use std::time::Duration;

use dex_checkpoint::format::{self, Call, Setting};
use dex_comm::NodeId;
use dex_dsm::space::MemoryPolicy;
use dex_dsm::{GuestAddr, Stamp};
use dex_migrate::{AltStack, CallProgress, Context, MigrationReason, Placement, Policy, Restart, ThreadState, Tid};

use crate::host::{SigInfo, SigSet};
use crate::node::Node;
use crate::origin::{Aliases, Binding, Process, StoppedThread};

const RESTARTS: [Restart; 3] = [Restart::Always, Restart::IfAsked, Restart::Never];
/// By these a user, a terminal or a batch system ends or stops a job.
const ORDERS: SigSet =
    SigSet::of(&[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP, libc::SIGTSTP, libc::SIGXCPU]);

/// What has come from outside during a checkpoint is meant for this run. A resumed program would get it every time.
pub(super) fn leave_out_outside_signals(
    process: &Process,
    threads: &mut [StoppedThread],
    for_anyone: &mut Vec<SigInfo>,
) {
    let blocked_by_all = threads.iter().fold(SigSet::ALL, |all, thread| SigSet(all.0 & thread.mask.0));
    let stays = |info: &SigInfo| match info.sender() {
        Some(_) if !process.is_from_outside(info) => true,
        _ if process.board().is_some_and(|board| info.sender().and(board.meaning_of(info)).is_some()) => false,
        // It may be waiting for a thread that takes its signals with `sigwait`.
        _ if ORDERS.contains(info.signal) && (info.sender().is_some() || info.code == libc::SI_KERNEL) => false,
        Some(_) => blocked_by_all.contains(info.signal),
        None => true,
    };
    for_anyone.retain(stays);
    threads.iter_mut().for_each(|thread| thread.pending.retain(stays));
}

pub(super) fn save_signals(process: &Process, pending: &[SigInfo]) -> Vec<format::SigInfo> {
    pending.iter().map(|info| bytemuck::cast(process.guest_info(*info))).collect()
}

pub(super) fn restore_signals(saved: &[format::SigInfo], aliases: &Aliases) -> Vec<SigInfo> {
    saved.iter().map(|info| bytemuck::cast::<_, SigInfo>(*info).map_pid(|id| aliases.real(id))).collect()
}

pub(super) fn save_policy(MemoryPolicy { mode, flags, nodes }: MemoryPolicy) -> format::MemoryPolicy {
    format::MemoryPolicy { mode, flags, nodes: nodes.iter().map(|node| node.index() as u16).collect() }
}

pub(super) fn restore_policy(saved: &format::MemoryPolicy) -> MemoryPolicy {
    let nodes = saved.nodes.iter().map(|node| NodeId::new((*node).into())).collect();
    MemoryPolicy { mode: saved.mode, flags: saved.flags, nodes }
}

pub(super) fn save(process: &Process, thread: StoppedThread) -> format::Thread {
    let StoppedThread { state, context, name, binding, mask, pending, .. } = thread;
    let call = |progress: CallProgress| Call {
        started: progress.started.0 as u64,
        bytes_done: progress.bytes_done,
        restart: RESTARTS.iter().take_while(|restart| **restart != progress.restart).count() as u8,
    };
    format::Thread {
        id: state.tid.0,
        name: name.into_bytes(),
        registers: context.registers,
        extended: context.extended,
        fs_base: context.fs_base,
        gs_base: context.gs_base,
        call: state.unfinished_call.map(call),
        signal_mask: mask.0,
        pending_signals: save_signals(process, &pending),
        signal_stack: (state.alt_stack.base.0, state.alt_stack.size, state.alt_stack.auto_disarm),
        clear_child_tid: state.clear_child_tid.0,
        robust_list: state.robust_list.0,
        cpu_time: state.cpu_time.as_nanos() as u64,
        affinity: binding.affinity.iter().map(|cpu| cpu as u16).collect(),
        memory_policy: save_policy(binding.memory_policy),
        node: state.placement.node.index() as u16,
        is_pinned: state.placement.allowed != process.node.topology.nodes_of(&binding.cpus(process.node)),
    }
}

/// With the reason that takes it to its node. `has_same_nodes` says whether the job has as many as it had.
pub(super) fn restore(
    node: &Node,
    saved: &format::Thread,
    settings: Vec<Setting>,
    aliases: &Aliases,
    has_same_nodes: bool,
) -> (StoppedThread, MigrationReason) {
    let (base, size, auto_disarm) = saved.signal_stack;
    let call = |call: Call| CallProgress {
        started: Stamp(call.started as i64),
        bytes_done: call.bytes_done,
        restart: RESTARTS[usize::from(call.restart)],
    };
    let state = ThreadState {
        alt_stack: AltStack { base: GuestAddr(base), size, auto_disarm },
        clear_child_tid: GuestAddr(saved.clear_child_tid),
        robust_list: GuestAddr(saved.robust_list),
        unfinished_call: saved.call.map(call),
        cpu_time: Duration::from_nanos(saved.cpu_time),
        ..ThreadState::new(Tid(saved.id), Placement::UNDECIDED)
    };
    let format::Thread { registers, fs_base, gs_base, .. } = *saved;
    let thread = StoppedThread {
        state,
        context: Context { registers, extended: saved.extended.clone(), fs_base, gs_base },
        name: CString::new(saved.name.clone()).unwrap_or_default(),
        binding: Binding {
            affinity: saved.affinity.iter().map(|cpu| usize::from(*cpu)).collect(),
            memory_policy: restore_policy(&saved.memory_policy),
        },
        mask: SigSet(saved.signal_mask),
        pending: restore_signals(&saved.pending_signals, aliases),
        settings,
    };
    let former = NodeId::new(usize::from(saved.node) % node.topology.nodes);
    let reason = match node.placement.policy {
        _ if saved.is_pinned => MigrationReason::Program(former),
        Policy::Spread if has_same_nodes => MigrationReason::Policy(former),
        _ => MigrationReason::Placed,
    };
    (thread, reason)
}
