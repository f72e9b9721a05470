//! The start of a child: a real `fork`, after which the child builds a new runtime around the memory that it has got, or
//! the exec of a vfork child.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::Relaxed;

use dex_comm::Transport;
use dex_dsm::space::Protection;
use dex_dsm::{ForkedMemory, GuestAddr, Memory, PageRange, TIME_BASE, byte_len};
use dex_migrate::{MAX_CPUS, Policy, Topology};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};

use crate::arch::forget_frame_stacks;
use crate::cluster::{NetworkSettings, Settings};
use crate::host::{SigSet, SoftLimits, SysResult, error_stream, set_host_mask, start_afresh, unpin, usable_cpus};
use crate::inspect::StopTheWorld;
use crate::job::ending::Job;
use crate::job::launch::{Beginning, Launch};
use crate::job::start::start;
use crate::job::stats::Stats;
use crate::node::{CheckpointSettings, GuestIdentity, GuestMemory, PlacementSettings};
use crate::origin::{Actions, Allocator, Binding, Image, Inherited, Process, Program, StoppedThread, UndoAccess};
use crate::tracing::Tracing;

/// What a forked child has of its parent, besides what the kernel gives it.
pub struct ForkedChild {
    pub forked_memory: ForkedMemory,
    pub thread: StoppedThread,
    /// Where the program wants the child's id.
    pub own_id_at: Option<GuestAddr>,
    pub actions: Actions,
    pub image: Image,
    pub executable: Option<File>,
    pub program_break: GuestAddr,
    pub opened_sysfs_folders: Vec<Vec<String>>,
    /// Pages for which the origin had no room, and the socket on which their contents come.
    pub overflow: Option<(Vec<PageRange>, File)>,
}

impl ForkedChild {
    pub fn receive_overflow(memory: &'static Memory, (runs, mut socket): (Vec<PageRange>, File)) -> io::Result<()> {
        let mut guest = GuestMemory::new(memory);
        for run in runs {
            let mut bytes = vec![0; byte_len(&run)];
            socket.read_exact(&mut bytes)?;
            let (_, region) = memory.with_space(|space| space.find(run.start)).ok_or(Errno::EFAULT)?;
            memory.change().protect(&run, Protection::READ_WRITE)?;
            guest.write(run.start.addr(), &bytes).or(Err(Errno::EFAULT))?;
            memory.change().protect(&run, region.protection)?;
        }
        Ok(())
    }
}

/// Those of the runtime's that a child takes with it.
struct ChildDescriptors {
    family: Vec<RawFd>,
    undo: Option<UndoAccess<RawFd>>,
    /// Without one, the child's lines go through the recorder, so that a daemon does not keep standard error open.
    errors: Option<RawFd>,
}

impl ChildDescriptors {
    fn contains(&self, number: &RawFd) -> bool {
        self.family
            .iter()
            .chain(self.undo.iter().flat_map(UndoAccess::files))
            .chain(&self.errors)
            .any(|own| own == number)
    }
}

impl Job {
    fn settings_for_child(&self) -> Settings {
        let resumed = self.node.is_resumed.then_some(GuestIdentity { pid: 0, machine: self.node.machine });
        let checkpoints = CheckpointSettings { may_be_cut: true, takes_sigusr1: false, resumed };
        let mut settings = Settings { is_quiet: true, checkpoints, ..(*self.settings).clone() };
        settings.tracing.leave_file_behind();
        if self.family.get().is_some() {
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
    fn binding_for_child(&self, own: Binding, settings: &Settings) -> Binding {
        if self.family.get().is_some() || self.is_child { own } else { Binding::anywhere(settings.topology) }
    }

    fn descriptors_for_child(&self) -> ChildDescriptors {
        let (family, undo) = (self.family.get(), self.undo.get().map(|undo| undo.access_for_child()));
        ChildDescriptors {
            family: family.map_or(Vec::new(), |family| family.descriptors(None)),
            errors: error_stream().filter(|_| family.is_some()).map(File::as_raw_fd),
            undo,
        }
    }

    /// In a vfork child, which has descriptors and limits of its own, but allocates in its parent's memory.
    pub fn start_child(&self, program: Program, inherited: Inherited) -> ! {
        let settings = self.settings_for_child();
        let inherited = Inherited { binding: self.binding_for_child(inherited.binding, &settings), ..inherited };
        launch(settings, Beginning::Program(program), self.descriptors_for_child(), inherited).hand_over()
    }

    /// `thread` is the child's, which has yet to get its id.
    pub fn fork_child(&self, mut thread: StoppedThread, own_id_at: Option<GuestAddr>) -> SysResult {
        let (process, memory): (&Process, _) = (&self.process, self.node.memory);
        let _not_joining = self.node.endpoint.prevent_joining();
        let program_break = process.program_break.lock();
        let (frozen, _paused) = match memory.freeze_for_fork(true) {
            Err(Errno::ENOMEM) => {
                let paused = StopTheWorld::begin(process);
                (memory.freeze_for_fork(false)?, Some(paused))
            }
            frozen => (frozen?, None),
        };
        let left = frozen.left_elsewhere();
        let (sender, receiver) = (!left.is_empty()).then(UnixStream::pair).transpose()?.unzip();
        let (settings, descriptors) = (self.settings_for_child(), self.descriptors_for_child());
        thread.binding = self.binding_for_child(thread.binding, &settings);
        let (actions, image, folders) =
            (process.actions.copy(), process.image.clone(), process.opened_sysfs_folders.lock().clone());
        let inherited = Inherited::of_limits(*process.limits.mapping.lock(), thread.binding);

        let mask = set_host_mask(SigSet::ALL);
        // SAFETY: the child uses only what has been copied for it here.
        let fork = || Errno::result(unsafe { libc::fork() }).unwrap_or_else(|errno| -(errno as i32));
        let pid = frozen.fork(fork, |forked_memory| {
            let unwanted = process
                .descriptors
                .of_runtime()
                .iter()
                .copied()
                .filter(|number| !descriptors.contains(number) && process.executable != Some(*number));
            for number in unwanted.chain(sender.as_ref().map(AsRawFd::as_raw_fd)) {
                // SAFETY: the child never uses or drops the parent's runtime.
                unsafe { libc::close(number) };
            }
            let child = ForkedChild {
                forked_memory,
                thread,
                own_id_at,
                actions,
                image,
                // SAFETY: the child has a table of its own, in which nothing else uses this.
                executable: process.executable.map(|number| unsafe { File::from_raw_fd(number) }),
                program_break: *program_break,
                opened_sysfs_folders: folders,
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
}

fn send_all(socket: &UnixStream, mut bytes: &[u8]) -> nix::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[send(socket.as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL)?..];
    }
    Ok(())
}

fn launch(
    settings: Settings,
    beginning: Beginning,
    ChildDescriptors { family, undo, errors }: ChildDescriptors,
    inherited: Inherited,
) -> Launch {
    unpin();
    // SAFETY: the child has a table of its own, in which nothing else uses these.
    let adopt = |descriptor| unsafe { File::from_raw_fd(descriptor) };
    Launch {
        settings,
        beginning,
        plan: None,
        family: family.into_iter().map(adopt).collect(),
        undo: undo.and_then(|undo| undo.map_files(|descriptor| Ok(adopt(descriptor))).ok()),
        is_child: true,
        inherited,
        stats_file: None,
        errors: errors.map(adopt),
        earlier: Stats::default(),
        was_handed_over: true,
        soft_limits: SoftLimits::borrow(),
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
