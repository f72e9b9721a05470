//! Making the [`Process`] and its first threads: from a program's file, from a checkpoint, or from a parent's fork.

use std::ffi::{CStr, CString};
use std::os::unix::ffi::OsStrExt;

use dex_checkpoint::undo::Alteration;
use dex_lifecycle::Role;
use dex_migrate::{MigrationReason, Placement, ThreadState, Tid};

use super::forked_child::ForkedChild;
use super::launch::refusal;
use super::recovery::resumed;
use super::scheduler_variables::show_whole_job;
use super::state::{Job, Run};
use super::verdict;
use crate::arch::{Cpu, HostBlock, permit_tiles};
use crate::checkpoint::{CheckpointError, Revival, Supply};
use crate::host::{SigSet, SoftLimits, fail, fail_with, set_host_mask, thread_cpu_time, warn_once};
use crate::node::GuestMemory;
use crate::origin::{
    Actions, Allocator, DescriptorTable, Inherited, JobHandles, MemoryLimits, MemoryState, Process, Program,
    StoppedThread, load_program,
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
    fn prepare(&mut self, name: &CStr, shows_whole_job: bool) -> (Cpu, (MemoryLimits, Actions)) {
        let (job, node) = (self.job, self.job.node.expect());
        let family = self.handles.process_table.map(|process_table| (process_table, node.topology.nodes));
        let is_capped = job.settings.node_memory.is_some();
        let limits = MemoryLimits::new(node.memory, family, is_capped, self.inherited.state.mapping_limits);
        if shows_whole_job {
            let (environment, named) = (&mut self.inherited.environment, &job.settings.named_variables);
            show_whole_job(environment, named, node.topology.cpus(), || limits.pool().total);
        }
        job.run.get_or_init(|| Run {
            collector: Collector::start(node, &job.settings.expect().tracing, name),
            thread_limit: verdict::thread_limit(&self.inherited.environment, node.topology.cpus()),
        });
        let mut cpu =
            Cpu::new(HostBlock::new()).unwrap_or_else(|error| fail(format_args!("cannot map a stack: {error}")));
        cpu.occupy();
        // After the first threads have started, because libc takes two signals for itself then.
        let actions = Actions::install(&self.inherited.state.actions, self.triggers);
        set_host_mask(SigSet::ORDINARY);
        (cpu, (limits, actions))
    }

    fn make_process(self, prepared: (MemoryLimits, Actions), memory_state: MemoryState) -> &'static Process {
        let Self { job, descriptors, inherited, handles, .. } = self;
        job.process.set(Process::new(
            job.node.expect(),
            job,
            descriptors,
            prepared,
            inherited.state,
            memory_state,
            handles,
        ))
    }

    /// The job's first program gets its environment from the user, and a later one from that program.
    pub fn of_program(mut self, program: Program, is_first: bool) -> Newborn {
        let (job, topology) = (self.job, self.job.node.topology);
        let (cpu, prepared) = self.prepare(&program.name, is_first && topology.nodes > 1);
        let inherited = &self.inherited;
        if program.is_privileged() {
            warn_once(format!("{:?} is set-user-ID or set-group-ID, but runs with your own rights", program.name));
        }
        let name = program.name.as_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        let name = CString::new(name).expect("it is part of a C string");
        // Ours reserves more addresses than glibc's does.
        let allocator =
            if inherited.state.mapping_limits.are_lifted() { job.settings.allocator } else { Allocator::System };
        let restore_limits = || self.soft_limits.give_back();
        let loaded = load_program(
            program,
            &inherited.environment,
            allocator,
            job.node.memory,
            &self.descriptors,
            restore_limits,
        );
        let (image, context) = loaded.unwrap_or_else(|error| fail_with(refusal(&error)));
        let Inherited { binding, mask, .. } = *inherited;
        let process = self.make_process(prepared, MemoryState::new(image));
        process.note_input(process.image.executable.clone());

        let cpu_time = thread_cpu_time();
        let state = ThreadState { cpu_time, ..ThreadState::new(Tid(job.node.pid), Placement::UNDECIDED) };
        let thread = StoppedThread { state, context, name, binding, mask, pending: Vec::new(), settings: Vec::new() };
        (cpu, process, vec![(thread, MigrationReason::Placed)])
    }

    /// `supply` gives the process its descriptors.
    pub fn of_checkpoint(
        mut self,
        revival: &Revival,
        supply: impl FnOnce(&DescriptorTable) -> Result<Supply, CheckpointError>,
    ) -> (Newborn, Supply) {
        let (job, plan) = (self.job, self.job.fixed.checkpoints.map(|(plan, _)| plan));
        // A checkpoint does not say whether the program has asked for them.
        permit_tiles();
        self.inherited.state = revival.process_state(self.inherited.state.mapping_limits);
        let (cpu, prepared) = self.prepare(&revival.program_name(), false);
        job.start_helpers();
        if job.fixed.role != Role::ConfinedChild {
            resumed(plan, revival.require_memory(&prepared.0));
        }
        let supply = resumed(plan, supply(&self.descriptors));
        let loaded = revival.load_memory(&supply, &job.node, &self.descriptors, &mut self.handles.executable);
        let memory_state = resumed(plan, loaded);
        plan.inspect(|plan| revival.announce(plan, job.node.topology.nodes));
        self.soft_limits.give_back();
        let process = self.make_process(prepared, memory_state);
        ((cpu, process, resumed(plan, revival.restore_process(process, &supply))), supply)
    }

    pub fn of_fork(mut self, child: ForkedChild) -> Newborn {
        let ForkedChild { forked_memory, mut thread, own_id_at, memory_state, overflow, .. } = child;
        let (job, memory) = (self.job, self.job.node.memory);
        let name = CString::new(memory_state.image.executable.as_os_str().as_bytes()).unwrap_or_default();
        let (cpu, prepared) = self.prepare(&name, false);
        let inherited = memory.mappings.inherit(forked_memory).map_err(Into::into).and_then(|()| {
            if overflow.is_some() || !memory.pool.has_room_for(0) {
                job.start_helpers();
            }
            overflow.map_or(Ok(()), |overflow| ForkedChild::receive_overflow(memory, overflow))
        });
        inherited.unwrap_or_else(|error| fail(format_args!("cannot give a forked child its memory: {error}")));
        self.soft_limits.give_back();
        let process = self.make_process(prepared, memory_state);
        if let Some(undo) = process.undo {
            hold_shared_mappings(undo, memory, &Alteration::Contents(0..0));
        }
        thread.state.tid = Tid(job.node.pid);
        own_id_at.inspect(|addr| _ = GuestMemory::new(memory).put(*addr, &job.node.pid));
        (cpu, process, vec![(thread, MigrationReason::Placed)])
    }
}
