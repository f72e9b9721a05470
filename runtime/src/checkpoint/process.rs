//! What the program has as a whole, apart from its memory and descriptors.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dex_checkpoint::format::{self, Layout};
use dex_dsm::GuestAddr;
use nix::sys::stat::{Mode, umask};

use super::timers::Timers;
use super::{Result, checkpoint_error, clocks, threads};
use crate::host::{Disposition, LAST_SIGNAL, MappingLimits, SigAction, SigInfo, SigSet};
use crate::origin::{Home, Image, Preload, Process, StackLayout};

/// Each of these barriers works only after the registration whose number is twice its own.
const BARRIERS: [i32; 2] = [libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED, libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE];

fn membarrier(command: i32) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

/// The runtime keeps two of the limits itself.
fn emulated_limit(limits: &mut MappingLimits, resource: u32) -> Option<&mut [u64; 2]> {
    match resource {
        libc::RLIMIT_AS => Some(&mut limits.address_space),
        libc::RLIMIT_DATA => Some(&mut limits.data),
        _ => None,
    }
}

fn limit(process: &Process, resource: u32) -> Option<[u64; 2]> {
    let mut limits = *process.limits.mapping.lock();
    emulated_limit(&mut limits, resource).copied().or_else(|| {
        let [soft, hard] = real_limit(resource)?;
        Some([soft, limits.hard_limit(resource).map_or(hard, |most| hard.min(*most))])
    })
}

fn real_limit(resource: u32) -> Option<[u64; 2]> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call writes only `limit`.
    (unsafe { libc::getrlimit(resource, &mut limit) } == 0).then_some([limit.rlim_cur, limit.rlim_max])
}

/// All threads have stopped.
pub(super) fn save(process: &Process, home: &Home, timers: Timers, pending: &[SigInfo]) -> Result<format::Process> {
    let (image, bounds) = (&process.image, |range: &Range<GuestAddr>| (range.start.0, range.end.0));
    let folder =
        std::env::current_dir().map_err(|_| checkpoint_error!("the program's working folder has been removed"))?;
    // SAFETY: the call takes no pointer.
    let exists = |set: &i32| unsafe { libc::semctl(*set, 0, libc::GETVAL) } >= 0;
    if let Some(set) =
        process.checkpointing.and_then(|it| it.history.adjusted_semaphore_sets().into_iter().find(exists))
    {
        return Err(checkpoint_error!("the program holds a semaphore of the System V set {set} with SEM_UNDO"));
    }
    let mask = umask(Mode::S_IRWXG | Mode::S_IRWXO);
    umask(mask);
    let set_limits = (0..u32::BITS).filter(|resource| process.limits.set_by_program.load(Relaxed) >> resource & 1 == 1);
    let pending = [pending, &process.reserved_signals.queued_for(None)].concat();
    Ok(format::Process {
        id: process.node.pid,
        folder: home.shorten(&folder),
        umask: mask.bits(),
        clocks: clocks::save(),
        cpu_time: process.cpu_usage().total.as_nanos() as u64,
        limits: set_limits.filter_map(|it| limit(process, it).map(|[soft, hard]| (it, soft, hard))).collect(),
        actions: (1..=LAST_SIGNAL).map(|signal| bytemuck::cast(process.actions.get(signal))).collect(),
        pending_signals: threads::save_signals(process, &pending),
        interval_timers: timers.interval,
        timers: timers.posix,
        layout: Layout {
            executable: home.shorten(&image.executable),
            code: bounds(&image.code),
            heap: (image.heap_start.0, process.program_break.lock().0),
            first_stack_pointer: image.stack.pointer.0,
            arguments: bounds(&image.stack.arguments),
            environment: bounds(&image.stack.environment),
            auxiliary: image.stack.auxiliary.clone(),
            preload: image.preload.state(),
        },
        locks_new_mappings: process.limits.locks_new_mappings(),
        barrier_registrations: BARRIERS.into_iter().filter(|it| membarrier(*it)).map(|barrier| 2 * barrier).sum(),
    })
}

pub(super) fn image(saved: &Layout, home: &Home) -> Image {
    let range = |(start, end): (u64, u64)| GuestAddr(start)..GuestAddr(end);
    Image {
        executable: home.expand(&saved.executable),
        code: range(saved.code),
        heap_start: GuestAddr(saved.heap.0),
        stack: StackLayout {
            pointer: GuestAddr(saved.first_stack_pointer),
            arguments: range(saved.arguments),
            environment: range(saved.environment),
            auxiliary: saved.auxiliary.clone(),
        },
        preload: Preload::for_resumed(saved.preload.0, saved.preload.1),
    }
}

pub(super) fn restore(process: &Process, saved: &format::Process, home: &Home) -> Result<()> {
    let folder = home.expand(&saved.folder);
    std::env::set_current_dir(&folder)
        .map_err(|error| checkpoint_error!("cannot enter the program's folder {folder:?}: {error}"))?;
    umask(Mode::from_bits_truncate(saved.umask));
    *process.program_break.lock() = GuestAddr(saved.layout.heap.1);
    *process.unclocked_cpu.lock() = Duration::from_nanos(saved.cpu_time).saturating_sub(process.cpu_usage().total);
    process.cpu_usage();
    process.limits.set_locks_new_mappings(saved.locks_new_mappings);
    for registration in
        BARRIERS.map(|barrier| 2 * barrier).into_iter().filter(|it| saved.barrier_registrations & it != 0)
    {
        membarrier(registration);
    }
    for (signal, action) in (1..).zip(&saved.actions).filter(|(signal, _)| !SigSet::UNBLOCKABLE.contains(*signal)) {
        let action: SigAction = bytemuck::cast(*action);
        if signal == libc::SIGSEGV && action.disposition(signal) == Disposition::Handle {
            process.node.memory.stop_recycling();
        }
        process.actions.replace(signal, action);
    }
    for info in threads::restore_signals(&saved.pending_signals) {
        match SigSet::RESERVED.contains(info.signal) {
            true => process.reserved_signals.push(None, info),
            false => info.queue_for_process(),
        };
    }
    Ok(())
}

/// Last of all, since they may forbid the rest. A hard limit that is lower now stays so.
pub(super) fn restore_limits(process: &Process, saved: &format::Process) {
    for &(resource, soft, hard) in &saved.limits {
        process.limits.set_by_program.fetch_or(1 << resource, Relaxed);
        let hard = limit(process, resource).map_or(hard, |[_, now]| hard.min(now));
        let (mut limits, mut real_hard) = (process.limits.mapping.lock(), hard);
        if let Some(limit) = emulated_limit(&mut limits, resource) {
            *limit = [soft.min(hard), hard];
            continue;
        } else if let Some((most, [_, real])) = limits.hard_limit(resource).zip(real_limit(resource)) {
            (*most, real_hard) = (hard, real);
        }
        // SAFETY: the call only reads the limit.
        unsafe { libc::setrlimit(resource, &libc::rlimit { rlim_cur: soft.min(hard), rlim_max: real_hard }) };
    }
}
