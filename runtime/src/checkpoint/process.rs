//! What a process has as a whole, apart from its memory and descriptors.

use std::ops::Range;
use std::time::Duration;

use dex_checkpoint::format::{self, Layout, Member};
use dex_dsm::GuestAddr;
use nix::sys::stat::{Mode, umask};

use super::timers::Timers;
use super::{Result, checkpoint_error, threads};
use crate::host::{MappingLimits, SigInfo, SigSet};
use crate::origin::{Aliases, Home, Image, MemoryState, Preload, Process, ProcessState, StackLayout};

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

/// Those that the program has set.
pub(super) fn limits(process: &Process) -> Vec<(u32, u64, u64)> {
    let limits_set = process.state().limits_set;
    let resources = (0..u32::BITS).filter(|resource| limits_set >> resource & 1 == 1);
    resources.filter_map(|it| limit(process, it).map(|[soft, hard]| (it, soft, hard))).collect()
}

/// All threads have stopped. Paths are left whole.
pub(super) fn save(
    process: &Process,
    limits: Vec<(u32, u64, u64)>,
    timers: Timers,
    pending: &[SigInfo],
    member: &mut Member,
) -> Result<format::Process> {
    // Limits, clocks and timers are saved as the program reads them.
    let ProcessState {
        actions,
        pending_signals,
        mapping_limits: _,
        limits_set: _,
        unclocked_cpu: _,
        children_cpu_offset: _,
        children_peak: _,
        cpu_timers: _,
        opened_sysfs_folders,
    } = process.state();
    member.opened_sysfs_folders = opened_sysfs_folders;
    // Pages are dealt to the nodes anew.
    let MemoryState { image, program_break, locks_new_mappings, moved_pages: _ } =
        process.memory_state(*process.program_break.lock());
    let bounds = |range: &Range<GuestAddr>| (range.start.0, range.end.0);
    let folder =
        std::env::current_dir().map_err(|_| checkpoint_error!("the program's working folder has been removed"))?;
    // SAFETY: the call takes no pointer.
    let exists = |set: &i32| unsafe { libc::semctl(*set, 0, libc::GETVAL) } >= 0;
    if let Some(set) = process.membership.as_ref().and_then(|it| it.adjusted_semaphore_sets().into_iter().find(exists))
    {
        return Err(checkpoint_error!("the program holds a semaphore of the System V set {set} with SEM_UNDO"));
    }
    let mask = umask(Mode::S_IRWXG | Mode::S_IRWXO);
    umask(mask);
    let pending = [pending, &pending_signals].concat();
    Ok(format::Process {
        id: process.node.pid,
        folder: folder.into_os_string().into_encoded_bytes(),
        umask: mask.bits(),
        clocks: Vec::new(),
        cpu_time: process.cpu_usage().total.as_nanos() as u64,
        limits,
        actions: actions.map(bytemuck::cast).into(),
        pending_signals: threads::save_signals(process, &pending),
        interval_timers: timers.interval,
        timers: timers.posix,
        layout: Layout {
            executable: process.executable_path().into_os_string().into_encoded_bytes(),
            code: bounds(&image.code),
            heap: (image.heap_start.0, program_break.0),
            first_stack_pointer: image.stack.pointer.0,
            arguments: bounds(&image.stack.arguments),
            environment: bounds(&image.stack.environment),
            auxiliary: image.stack.auxiliary.clone(),
            preload: image.preload.state(),
        },
        locks_new_mappings,
        barrier_registrations: BARRIERS.into_iter().filter(|it| membarrier(*it)).map(|barrier| 2 * barrier).sum(),
    })
}

/// The `mapping_limits` are dexrun's own, until [`restore_limits`]. [`restore`] sets the clocks.
pub(super) fn state(
    Member { process: saved, opened_sysfs_folders, .. }: &Member,
    aliases: &Aliases,
    mapping_limits: MappingLimits,
) -> ProcessState {
    let pending = threads::restore_signals(&saved.pending_signals, aliases).into_iter();
    ProcessState {
        actions: std::array::from_fn(|index| {
            saved.actions.get(index).map(|it| bytemuck::cast(*it)).unwrap_or_default()
        }),
        pending_signals: pending.filter(|info| SigSet::RESERVED.contains(info.signal)).collect(),
        limits_set: saved.limits.iter().fold(0, |set, (resource, ..)| set | 1 << resource),
        opened_sysfs_folders: opened_sysfs_folders.clone(),
        ..ProcessState::new(SigSet(0), mapping_limits)
    }
}

pub(super) fn memory_state(saved: &format::Process, home: &Home) -> MemoryState {
    MemoryState {
        program_break: GuestAddr(saved.layout.heap.1),
        locks_new_mappings: saved.locks_new_mappings,
        ..MemoryState::new(image(&saved.layout, home))
    }
}

fn image(saved: &Layout, home: &Home) -> Image {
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

pub(super) fn restore(process: &Process, saved: &format::Process, home: &Home, aliases: &Aliases) -> Result<()> {
    let folder = home.expand(&saved.folder);
    std::env::set_current_dir(&folder)
        .map_err(|error| checkpoint_error!("cannot enter the program's folder {folder:?}: {error}"))?;
    umask(Mode::from_bits_truncate(saved.umask));
    *process.unclocked_cpu.lock() = Duration::from_nanos(saved.cpu_time).saturating_sub(process.cpu_usage().total);
    process.cpu_usage();
    for registration in
        BARRIERS.map(|barrier| 2 * barrier).into_iter().filter(|it| saved.barrier_registrations & it != 0)
    {
        membarrier(registration);
    }
    for info in threads::restore_signals(&saved.pending_signals, aliases) {
        if !SigSet::RESERVED.contains(info.signal) {
            info.queue_for_process();
        }
    }
    Ok(())
}

/// Last of all, since they may forbid the rest. A hard limit that is lower now stays so.
pub(super) fn restore_limits(process: &Process, saved: &format::Process) {
    for &(resource, soft, hard) in &saved.limits {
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
