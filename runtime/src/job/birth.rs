//! Making the [`Process`] and its first threads: from a program's file, from a checkpoint, or from a parent's fork.

use std::ffi::{CStr, CString};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use dex_checkpoint::undo::Alteration;
use dex_dsm::host_clock;
use dex_migrate::{MigrationReason, Placement, ThreadState, Tid};

use super::ending::Job;
use super::family::ForkedChild;
use super::recovery::resumed;
use super::verdict;
use crate::arch::{Cpu, HostBlock};
use crate::checkpoint::Resumption;
use crate::host::{SigSet, SoftLimits, fail, set_host_mask, warn_once};
use crate::node::GuestMemory;
use crate::origin::{
    Actions, Allocator, DescriptorTable, Image, Inherited, JobHandles, MemoryLimits, Process, Program, StoppedThread,
    load_program,
};
use crate::syscall::hold_shared_mappings;
use crate::tracing::Collector;

/// The calling thread occupies the `Cpu`. Each of the threads comes with the reason that takes it to its node.
type Newborn = (Cpu, &'static Process, Vec<(StoppedThread, MigrationReason)>);

/// For a job whose node exists.
pub(super) struct Birth {
    pub job: &'static Job,
    pub descriptors: DescriptorTable,
    pub inherited: Inherited,
    pub soft_limits: SoftLimits,
    pub handles: JobHandles,
    /// The signals that ask for a checkpoint.
    pub triggers: SigSet,
}

impl Birth {
    /// `actions` is called after the first threads have started, because libc takes two signals for itself then.
    fn prepare(&self, name: &CStr, actions: impl FnOnce() -> Actions) -> (Cpu, Actions, MemoryLimits) {
        let (job, node) = (self.job, self.job.node.expect());
        if let Some(collector) = Collector::start(node, &job.settings.expect().tracing, name) {
            job.collector.get_or_init(|| collector);
        }
        job.thread_limit.get_or_init(|| verdict::thread_limit(&self.inherited.environment, node.topology.cpus()));
        let mut cpu =
            Cpu::new(HostBlock::new()).unwrap_or_else(|error| fail(format_args!("cannot map a stack: {error}")));
        cpu.occupy();
        let actions = actions();
        set_host_mask(SigSet::ORDINARY);
        let family = self.handles.process_table.map(|process_table| (process_table, node.topology.nodes));
        (
            cpu,
            actions,
            MemoryLimits::new(node.memory, family, job.settings.node_memory.is_some(), self.inherited.mapping_limits),
        )
    }

    fn default_actions(&self) -> Actions {
        Actions::install(self.inherited.ignored, self.triggers)
    }

    fn make_process(&self, limits: MemoryLimits, actions: Actions, image: Image) -> &'static Process {
        let job = self.job;
        job.process.set(Process::new(job.node.expect(), job, self.descriptors, limits, actions, image, self.handles))
    }

    pub fn of_program(self, program: Program) -> Newborn {
        let Self { job, inherited, .. } = &self;
        let (cpu, actions, limits) = self.prepare(&program.name, || self.default_actions());
        if program.is_privileged() {
            warn_once(format!("{:?} is set-user-ID or set-group-ID, but runs with your own rights", program.name));
        }
        let name = program.name.as_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        let name = CString::new(name).expect("it is part of a C string");
        // Ours reserves more addresses than glibc's does.
        let allocator = if inherited.mapping_limits.are_lifted() { job.settings.allocator } else { Allocator::System };
        let restore_limits = || self.soft_limits.give_back();
        let loaded = load_program(
            program,
            &inherited.environment,
            allocator,
            job.node.memory,
            &self.descriptors,
            restore_limits,
        );
        let (image, context) = loaded.unwrap_or_else(|error| job.refuse(&error));
        let process = self.make_process(limits, actions, image);
        *process.unclocked_cpu.lock() = inherited.unclocked_cpu;

        let cpu_time = Duration::from_nanos(host_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0) as u64);
        let state = ThreadState { cpu_time, ..ThreadState::new(Tid(job.node.pid), Placement::UNDECIDED) };
        let thread = StoppedThread {
            state,
            context,
            name,
            binding: inherited.binding,
            mask: inherited.mask,
            pending: Vec::new(),
            settings: Vec::new(),
        };
        (cpu, process, vec![(thread, MigrationReason::Placed)])
    }

    /// `in_the_way` are the descriptors that this process has inherited.
    pub fn of_checkpoint(mut self, resumption: &Resumption<'_>, in_the_way: &[i32]) -> Newborn {
        let job = self.job;
        let (cpu, actions, limits) = self.prepare(&resumption.program_name(), || self.default_actions());
        job.start_helpers();
        let image = resumed(
            job,
            resumption.load(&job.node, &self.descriptors, &limits, in_the_way, &mut self.handles.executable),
        );
        resumption.announce(job.node.topology.nodes);
        self.soft_limits.give_back();
        let process = self.make_process(limits, actions, image);
        (cpu, process, resumed(job, resumption.restore_process(process)))
    }

    pub fn of_fork(self, child: ForkedChild) -> Newborn {
        let ForkedChild {
            forked_memory,
            mut thread,
            own_id_at,
            actions,
            image,
            program_break,
            opened_sysfs_folders,
            overflow,
            ..
        } = child;
        let (job, memory) = (self.job, self.job.node.memory);
        let name = CString::new(image.executable.as_os_str().as_bytes()).unwrap_or_default();
        let (cpu, actions, limits) = self.prepare(&name, || actions);
        let inherited = memory.inherit(forked_memory).map_err(Into::into).and_then(|()| {
            if overflow.is_some() || !memory.has_room_for(0) {
                job.start_helpers();
            }
            overflow.map_or(Ok(()), |overflow| ForkedChild::receive_overflow(memory, overflow))
        });
        inherited.unwrap_or_else(|error| fail(format_args!("cannot give a forked child its memory: {error}")));
        self.soft_limits.give_back();
        let process = self.make_process(limits, actions, image);
        (*process.program_break.lock(), *process.opened_sysfs_folders.lock()) = (program_break, opened_sysfs_folders);
        if let Some(undo) = process.undo {
            hold_shared_mappings(undo, memory, &Alteration::Contents(0..0));
        }
        thread.state.tid = Tid(job.node.pid);
        own_id_at.inspect(|addr| _ = GuestMemory::new(memory).put(*addr, &job.node.pid));
        (cpu, process, vec![(thread, MigrationReason::Placed)])
    }
}
