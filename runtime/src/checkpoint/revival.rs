//! Building one process of a checkpoint, be it the program or a child, and the steps in which all keep together:
//!
//! 1. The program hands each child its descriptors. Every process builds its memory and its threads.
//! 2. The children report their threads' ids. The program posts all aliases, and begins the undo log.
//! 3. Every process takes its locks and sets its timers, and the children report again. Only then does any run.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use dex_checkpoint::format::{self, Backing, Checkpoint, Member, Role, Setting, SettingName};
use dex_checkpoint::undo::Alteration;
use dex_lifecycle::{Ending, OWN_FAILURE};
use dex_migrate::{MigrationReason, Topology};

use super::common_pages::CommonPages;
use super::files::{Restored, link_to};
use super::saving::begin_log;
use super::{CheckpointError, Result, checkpoint_error, descriptors, mappings, process, threads, timers, unnamed};
use crate::host::{CommandLine, Conversation, MappingLimits, PROCESS_SETTINGS, apply_settings, exit_as};
use crate::node::{GuestIdentity, GuestMemory, Node};
use crate::origin::{
    Aliases, DescriptorTable, Home, MemoryLimits, MemoryState, Process, ProcessState, Standing, StoppedThread,
    UndoLink, map_marker,
};
use crate::syscall::hold_shared_mappings;

#[derive(Clone)]
pub struct Revival {
    pub(super) saved: Arc<Checkpoint>,
    /// Among the members.
    pub(super) index: usize,
    pub(super) home: Home,
    pub(super) baseline: Vec<Setting>,
    /// The id that the job knows and the real one, of each process and each leader that has gone.
    pub(super) processes: Vec<(i32, i32)>,
    pub(super) common_pages: Option<Arc<CommonPages>>,
}

/// What a process has been given, apart from its descriptors. All of it has been lifted.
pub struct Supply {
    pub(super) files: Vec<Restored>,
    pub(super) pages: File,
    /// The program has one with each child, in their order, and a child has one with the program.
    pub(super) contacts: Vec<Conversation>,
    /// A child's, which is still blank.
    pub(super) command_line: Option<CommandLine>,
}

/// A process of the scaffold that knows who it is to be.
pub struct Newcomer {
    pub revival: Revival,
    pub program: Conversation,
    command_line: Option<CommandLine>,
}

/// In a child. A program that has gone has said why.
fn from_program<T>(exchange: io::Result<T>) -> Result<T> {
    match exchange {
        Err(error) if error.raw_os_error() != Some(libc::EMFILE) => exit_as(Ending::Exit(OWN_FAILURE)),
        other => Ok(other?),
    }
}

/// The indices of the unnamed files that it maps.
pub(super) fn mapped_unnamed_files(saved: &Checkpoint, member: &Member) -> std::collections::BTreeSet<usize> {
    let index =
        |it: &format::Mapping| if let Backing::File { index, .. } = it.backing { Some(index as usize) } else { None };
    member
        .mappings
        .iter()
        .filter_map(index)
        .filter(|it| matches!(saved.files[*it], format::File::Unnamed { .. }))
        .collect()
}

impl Newcomer {
    pub(super) fn new(revival: Revival, program: Conversation) -> Self {
        let (start, end) = revival.member().process.layout.arguments;
        // The kernel allows no longer one, so only a damaged checkpoint has it.
        let len = Some(end.wrapping_sub(start) as usize).filter(|len| *len < 1 << 23);
        Self { revival, program, command_line: len.and_then(CommandLine::replace) }
    }

    /// Takes what [`super::Resumption::supply`] sends.
    pub fn supply(self, own: &DescriptorTable) -> Result<Supply> {
        let Revival { saved, home, .. } = &self.revival;
        let (member, lift) = (self.revival.member(), descriptors::lifter(self.revival.member()));
        descriptors::require_room(member, own)?;
        let program = Conversation(lift(self.program.0)?);
        let receive = || lift(from_program(program.receive_descriptor())?);
        let (pages, unnamed) = (receive()?, mapped_unnamed_files(saved, member));
        let file = |(index, file): (usize, &format::File)| match file {
            format::File::Named { path, .. } => Ok(Restored { path: home.expand(path), holder: None }),
            _ if unnamed.contains(&index) => receive().map(|it| Restored { path: link_to(&it), holder: Some(it) }),
            _ => Ok(Restored { path: Default::default(), holder: None }),
        };
        let files = saved.files.iter().enumerate().map(file).collect::<Result<_>>()?;
        member.table.iter().try_for_each(|descriptor| descriptors::install(descriptor, receive()?.as_raw_fd()))?;
        Ok(Supply { files, pages, contacts: vec![program], command_line: self.command_line })
    }
}

impl Revival {
    pub(super) fn member(&self) -> &Member {
        &self.saved.members[self.index]
    }

    pub(super) fn lost_child(&self, index: usize) -> CheckpointError {
        let name = self.saved.members[index].threads.first().map(|thread| String::from_utf8_lossy(&thread.name));
        checkpoint_error!("its child process {:?} has not come back", name.unwrap_or_default())
    }

    fn aliases(&self) -> Aliases {
        Aliases::new(self.processes.iter().copied())
    }

    pub fn guest_identity(&self) -> GuestIdentity {
        let cpus: Vec<_> = self.member().machine.cpus.iter().map(|cpus| usize::from(*cpus)).collect();
        GuestIdentity { pid: self.member().kin.id, machine: Topology::new(&cpus) }
    }

    pub fn program_name(&self) -> CString {
        CString::new(self.member().process.layout.executable.clone()).unwrap_or_default()
    }

    pub fn process_state(&self, mapping_limits: MappingLimits) -> ProcessState {
        process::state(self.member(), &self.aliases(), mapping_limits)
    }

    pub fn require_memory(&self, limits: &MemoryLimits) -> Result<()> {
        let (needed, pool) = (mappings::bytes_needed(self.member()), limits.pool().total);
        if needed > pool {
            let (needed, pool) = (needed.div_ceil(1 << 20), pool >> 20);
            return Err(checkpoint_error!(
                "its {needed} MiB do not fit in the {pool} MiB of the nodes; add nodes or raise --node-memory"
            ));
        }
        Ok(())
    }

    /// The program's file is opened at `executable`, if it still exists.
    pub fn load_memory(
        &self,
        supply: &Supply,
        node: &Node,
        own: &DescriptorTable,
        executable: &mut Option<RawFd>,
    ) -> Result<MemoryState> {
        mappings::restore(self.member(), &supply.pages, self.common_pages.as_deref(), &supply.files, node.memory, own)?;
        self.common_pages.iter().for_each(|common| common.release());
        let state = process::memory_state(&self.member().process, &self.home);
        if let Some(line) = &supply.command_line {
            let words = &state.image.stack.arguments;
            let words = GuestMemory::new(node.memory).read_bytes(words.start, (words.end.0 - words.start.0) as usize);
            line.write(&words.unwrap_or_default());
        }
        let program = super::executable::open(&state.image.executable, self.member(), &self.saved, &supply.files)
            .inspect(map_marker);
        // SAFETY: the number has been kept for this.
        let put = |file: File, place| unsafe { libc::dup3(file.as_raw_fd(), place, libc::O_CLOEXEC) } >= 0;
        *executable = executable.filter(|place| program.is_some_and(|file| put(file, *place)));
        Ok(state)
    }

    pub fn restore_process(&self, process: &Process, supply: &Supply) -> Result<Vec<(StoppedThread, MigrationReason)>> {
        let (member, aliases) = (self.member(), self.aliases());
        if self.saved.members.len() > 1 {
            self.share_mapped_files(process, &supply.files)?;
        }
        process::restore(process, &member.process, &self.home, &aliases)?;
        process.set_cpu_of_children(member.cpu_time_of_children.map(Duration::from_nanos));
        let baseline = self.baseline.iter().filter(|it| self.index == 0 || it.name != SettingName::Leadership);
        let baseline = Vec::from_iter(baseline.cloned());
        let with_baseline = |changed: &[Setting]| [changed, &baseline].concat();
        apply_settings(PROCESS_SETTINGS, &with_baseline(&member.settings))
            .map_err(|line| checkpoint_error!("{line}"))?;
        let changed: HashMap<_, _> = member.thread_settings.iter().map(|(id, changed)| (*id, &changed[..])).collect();
        let has_same_nodes = process.node.topology == process.node.machine;
        let restore = |thread: &format::Thread| {
            let settings = with_baseline(changed.get(&thread.id).copied().unwrap_or_default());
            threads::restore(process.node, thread, settings, &aliases, has_same_nodes)
        };
        Ok(member.threads.iter().map(restore).collect())
    }

    /// Anchors the shared mappings that another process could write, and makes the others known as a new one would be.
    fn share_mapped_files(&self, process: &Process, files: &[Restored]) -> Result<()> {
        process.node.memory.mappings.change().anchor_for_child(false)?;
        for mapping in &self.member().mappings {
            let Backing::File { index, is_shared: true, may_write, .. } = mapping.backing else { continue };
            let status = nix::sys::stat::stat(&files[index as usize].path)?;
            let file = (status.st_dev, status.st_ino);
            if !matches!(self.saved.files[index as usize], format::File::Named { role: Role::Input, .. }) {
                process.node.memory.mappings.change().anchor_file(file)?;
            }
            process.share_mapped_file(file, may_write).map_err(|_| checkpoint_error!("cannot share a mapped file"))?;
        }
        Ok(())
    }

    /// Once all threads have their shadows.
    pub fn finish(self, process: &'static Process, Supply { files, pages, contacts, .. }: Supply) -> Result<()> {
        let undo = process.undo.expect("the job has a plan");
        let own_threads = Vec::from_iter(process.threads.all().iter().map(|it| (it.tid().0, it.host_tid())));
        drop(pages);
        if self.index > 0 {
            let report_and_wait =
                |ids: &Vec<_>| from_program(contacts[0].send(ids).and_then(|()| contacts[0].receive::<()>()));
            drop(files);
            report_and_wait(&own_threads)?;
            hold_shared_mappings(undo, process.node.memory, &Alteration::SavedMapping);
            return self.settle(process, undo).and_then(|()| report_and_wait(&Vec::new()));
        }
        let hear_all = || {
            let hear = |(child, index): (&Conversation, _)| child.receive().map_err(|_| self.lost_child(index));
            contacts.iter().zip(1..).map(hear).collect::<Result<Vec<Vec<(i32, i32)>>>>()
        };
        let tell_all =
            || contacts.iter().zip(1..).try_for_each(|(it, index)| it.send(&()).map_err(|_| self.lost_child(index)));
        let aliases = Aliases::new([own_threads, self.processes.clone()].into_iter().chain(hear_all()?).flatten());
        undo.post_aliases(&aliases)?;
        self.saved.ended.iter().for_each(|(kin, _)| process.enrol(aliases.real(kin.id), Standing::Born));
        for (index, traits) in &self.saved.unnamed_files {
            files[*index as usize].holder.iter().try_for_each(|file| unnamed::give_traits(file, traits))?;
        }
        drop(files);
        begin_log(undo, process.node.memory, self.saved.number);
        tell_all()?;
        self.settle(process, undo)?;
        hear_all().and_then(|_| tell_all())
    }

    fn settle(&self, process: &'static Process, undo: &UndoLink) -> Result<()> {
        let member = self.member();
        undo.learn_aliases()?;
        descriptors::finish(process, &self.saved, self.index)?;
        timers::restore(process, &member.process, &member.timer_deadlines)?;
        process::restore_limits(process, &member.process);
        Ok(())
    }
}
