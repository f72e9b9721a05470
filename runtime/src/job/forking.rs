//! The start of a child: a real `fork`, after which the child builds a new runtime around the memory that it has got, or
//! the exec of a vfork child, or the return of one from a checkpoint.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::Relaxed;

use bincode::{Decode, Encode};
use dex_comm::Transport;
use dex_dsm::{GuestAddr, TIME_BASE};
use dex_lifecycle::Role;
use dex_migrate::{MAX_CPUS, Policy, Topology};
use nix::errno::Errno;

use super::forked_child::ForkedChild;
use super::launch::{Beginning, Launch};
use super::start::start;
use super::state::Job;
use crate::arch::forget_frame_stacks;
use crate::checkpoint::Newcomer;
use crate::cluster::{NetworkSettings, Settings};
use crate::host::{
    Conversation, HeldEndings, MappingLimits, Restart, SigSet, SoftLimits, SysError, SysResult, error_stream, require,
    send_all, set_host_mask, set_urgent, start_afresh, usable_cpus,
};
use crate::inspect::StopTheWorld;
use crate::node::{CheckpointSettings, GuestIdentity, PlacementSettings};
use crate::origin::{Allocator, Binding, Inherited, Process, ProcessState, Program, StoppedThread, UndoAccess};
use crate::tracing::Tracing;

/// Those of the runtime's that a child takes with it.
#[derive(Encode, Decode)]
struct ChildDescriptors {
    family: Vec<RawFd>,
    undo: Option<UndoAccess<RawFd>>,
    /// Without one, the child's lines go through the recorder, so that a daemon does not keep standard error open.
    errors: Option<RawFd>,
}

impl ChildDescriptors {
    fn all(&self) -> impl Iterator<Item = RawFd> {
        self.family.iter().chain(self.undo.iter().flat_map(UndoAccess::files)).chain(&self.errors).copied()
    }

    /// With the numbers that `next` gives, in the order of [`Self::all`].
    fn renumber(self, mut next: impl FnMut() -> io::Result<RawFd>) -> io::Result<Self> {
        Ok(Self {
            family: self.family.iter().map(|_| next()).collect::<io::Result<_>>()?,
            undo: self.undo.map(|undo| undo.map_files(|_| next())).transpose()?,
            errors: self.errors.map(|_| next()).transpose()?,
        })
    }
}

/// Only the program has one.
pub(super) fn without_porter(mut settings: Settings) -> Settings {
    if let Some(container) = &mut settings.container {
        container.porter = None;
    }
    settings
}

fn settings_for_child(job: &Job) -> Settings {
    let resumed = job.node.is_resumed.then_some(GuestIdentity { pid: 0, machine: job.node.machine });
    let checkpoints = CheckpointSettings { may_be_cut: true, takes_sigusr1: false, resumed };
    let mut settings = Settings { is_quiet: true, checkpoints, ..(*job.settings).clone() };
    settings.tracing.leave_file_behind();
    let settings = without_porter(settings);
    if job.fixed.family.is_some() {
        return settings;
    }
    // It is under dexrun only for the undo log, and is to be as like a native child as can be.
    Settings {
        topology: Topology::uniform(1, usable_cpus().len().min(MAX_CPUS)),
        network: NetworkSettings { transport: Transport::Shm, encrypt: false, ..settings.network },
        placement: PlacementSettings { policy: Policy::Origin, ..settings.placement },
        allocator: Allocator::System,
        node_memory: None,
        cluster: None,
        tracing: Tracing::default(),
        checkpoints: CheckpointSettings { resumed: None, ..checkpoints },
        ..settings
    }
}

/// The program's CPUs mean nothing to a child that stays on the origin.
fn binding_for_child(job: &Job, own: Binding, settings: &Settings) -> Binding {
    if job.fixed.family.is_some() || job.fixed.role.is_child() { own } else { Binding::anywhere(settings.topology) }
}

fn descriptors_for_child(job: &Job) -> ChildDescriptors {
    let (family, undo) = (job.fixed.family.as_ref(), job.fixed.undo.map(|undo| undo.access_for_child()));
    ChildDescriptors {
        family: family.map_or(Vec::new(), |family| family.descriptors(None)),
        errors: error_stream().filter(|_| family.is_some()).map(File::as_raw_fd),
        undo,
    }
}

/// In a vfork child, which has descriptors and limits of its own, but allocates in its parent's memory.
pub(super) fn exec_in_child(job: &Job, program: Program, inherited: Inherited) -> ! {
    let settings = settings_for_child(job);
    let inherited = Inherited { binding: binding_for_child(job, inherited.binding, &settings), ..inherited };
    launch(settings, Beginning::Program(program), descriptors_for_child(job), inherited).hand_over()
}

/// `thread` is the child's, which has yet to get its id.
pub(super) fn fork(job: &Job, mut thread: StoppedThread, own_id_at: Option<GuestAddr>) -> SysResult {
    let endings = HeldEndings::hold();
    let (process, memory): (&Process, _) = (&job.process, job.node.memory);
    let state = process.state().after_fork();
    let _not_joining = job.node.endpoint.prevent_joining();
    let program_break = process.program_break.lock();
    let (frozen, _paused) = match memory.mappings.freeze_for_fork(true) {
        Err(Errno::ENOMEM) => {
            let paused = StopTheWorld::begin(process);
            (memory.mappings.freeze_for_fork(false)?, Some(paused))
        }
        frozen => (frozen?, None),
    };
    let left = frozen.left_elsewhere();
    let (sender, receiver) = (!left.is_empty()).then(UnixStream::pair).transpose()?.unzip();
    let (settings, descriptors) = (settings_for_child(job), descriptors_for_child(job));
    thread.binding = binding_for_child(job, thread.binding, &settings);
    let (memory_state, inherited) =
        (process.memory_state(*program_break).after_fork(), Inherited::of_state(state, thread.binding));

    require(!endings.has_any(), SysError::Interrupted(Restart::Always))?;
    let mask = set_host_mask(SigSet::ALL);
    // SAFETY: the child uses only what has been copied for it here.
    let fork = || Errno::result(unsafe { libc::fork() }).unwrap_or_else(|errno| -(errno as i32));
    let pid = frozen.fork(fork, |forked_memory| {
        let carried = settings.container_descriptors();
        let unwanted = process.descriptors.of_runtime().iter().copied().filter(|number| {
            !descriptors.all().any(|own| own == *number)
                && !carried.contains(number)
                && process.executable != Some(*number)
        });
        for number in unwanted.chain(sender.as_ref().map(AsRawFd::as_raw_fd)) {
            // SAFETY: the child never uses or drops the parent's runtime.
            unsafe { libc::close(number) };
        }
        let child = ForkedChild {
            forked_memory,
            thread,
            own_id_at,
            memory_state,
            // SAFETY: the child has a table of its own, in which nothing else uses this.
            executable: process.executable.map(|number| unsafe { File::from_raw_fd(number) }),
            overflow: receiver.map(|socket| (left.clone(), std::os::fd::OwnedFd::from(socket).into())),
        };
        become_child(launch(settings, Beginning::Fork(Box::new(child)), descriptors, inherited))
    });
    if let Some(sender) = sender.filter(|_| pid > 0) {
        // A child that has been killed needs no more.
        let _ = left.iter().try_for_each(|run| send_all(&sender, &frozen.read(run)));
    }
    drop(frozen);
    set_host_mask(mask);
    if pid > 0 { Ok(pid as u64) } else { Err(Errno::from_raw(-pid).into()) }
}

/// Tells a child that is coming back from a checkpoint what a fork would have given it.
pub(super) fn greet(job: &Job, child: &Conversation) -> io::Result<()> {
    let descriptors = descriptors_for_child(job);
    child.send(&(settings_for_child(job), &descriptors))?;
    descriptors.all().try_for_each(|descriptor| child.send_descriptor(descriptor))
}

/// The other side of [`greet`]. It returns only if the program has gone. The limits are those that dexrun started with.
pub(super) fn come_back(newcomer: Newcomer, soft_limits: SoftLimits, mapping_limits: MappingLimits) -> io::Result<()> {
    let (mut settings, descriptors): (Settings, ChildDescriptors) = newcomer.program.receive()?;
    let descriptors = descriptors.renumber(|| newcomer.program.receive_descriptor().map(File::into_raw_fd))?;
    settings.checkpoints.resumed = Some(newcomer.revival.guest_identity());
    settings.keep_cpus();
    let state = ProcessState::new(SigSet(0), mapping_limits);
    let inherited = Inherited::of_state(state, Binding::anywhere(settings.topology));
    become_child(Launch {
        soft_limits,
        ..launch(settings, Beginning::Member(Box::new(newcomer)), descriptors, inherited)
    })
}

fn launch(
    settings: Settings,
    beginning: Beginning,
    ChildDescriptors { family, undo, errors }: ChildDescriptors,
    inherited: Inherited,
) -> Launch {
    set_urgent(false, false);
    // SAFETY: the child has a table of its own, in which nothing else uses these.
    let adopt = |descriptor| unsafe { File::from_raw_fd(descriptor) };
    let role = if family.is_empty() { Role::ConfinedChild } else { Role::SpreadChild };
    Launch {
        family: family.into_iter().map(adopt).collect(),
        undo: undo.and_then(|undo| undo.map_files(|descriptor| Ok(adopt(descriptor))).ok()),
        errors: errors.map(adopt),
        was_handed_over: true,
        ..Launch::new(role, settings, beginning, inherited)
    }
}

fn become_child(launch: Launch) -> ! {
    let offsets = TIME_BASE.offsets.each_ref().map(|offset| offset.load(Relaxed));
    forget_frame_stacks();
    let life = move || {
        TIME_BASE.offsets.iter().zip(offsets).for_each(|(clock, offset)| clock.store(offset, Relaxed));
        start(launch)
    };
    // SAFETY: this is the child of `libc::fork`, and the launch shares nothing with the parent's runtime.
    unsafe { start_afresh(life) }
}
