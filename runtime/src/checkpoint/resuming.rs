//! Going on from a checkpoint. Everything that can be checked is, before any file is changed.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, SystemTime};

use dex_checkpoint::format::{self, Checkpoint, Setting};
use dex_checkpoint::{KeptOutput, Store};
use dex_migrate::{MigrationReason, Topology};

use super::saving::begin_log;
use super::setting_back::SettingBack;
use super::{
    Plan, Result, checkpoint_error, children, clocks, descriptors, files, mappings, process, streams, threads, timers,
};
use crate::cluster::Processor;
use crate::host::{MappingLimits, PROCESS_SETTINGS, SigSet, apply_settings, say, take_pending};
use crate::node::{GuestIdentity, Node};
use crate::origin::{
    Checkpointing, DescriptorTable, MemoryLimits, MemoryState, Process, ProcessState, StoppedThread, map_marker,
};

/// What a user or a batch system sends, and the kernel too for a terminal.
const OUTSIDE_SIGNALS: SigSet = SigSet::of(&[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP, libc::SIGTSTP]);

/// For a command that the user has just given. If there is a checkpoint to resume, it sets the job's clocks by it.
/// Otherwise it sets back what the same command has done in a run that was killed before its first checkpoint.
pub fn finds_checkpoint(plan: &mut Plan) -> Result<bool> {
    let (folder, own_streams) = plan.duplicate()?;
    let (store, nothing) = (Store::open(&folder)?, Checkpoint::default());
    let start = match store.last() {
        Some(last) if last.number > 0 && last.command == plan.command => {
            clocks::set(&last.process.clocks);
            plan.resumed_from = Some(last.number);
            return Ok(true);
        }
        Some(last) if last.number > 0 => {
            let words: Vec<_> = last.command.iter().map(|word| String::from_utf8_lossy(word)).collect();
            return Err(checkpoint_error!(
                "it has a checkpoint of another command, {words:?}; give that command, or another folder"
            ));
        }
        last => last.filter(|start| start.command == plan.command),
    };
    let setting_back = SettingBack::plan(plan, &folder, &store, start.unwrap_or(&nothing), &own_streams)?;
    if let Some((old, new)) = if start.is_none() { folder.disown_removed()? } else { None } {
        let [old, new] = [old, &new].map(|name| plan.name.join(name));
        say(format_args!("{old:?} is of an earlier job, and is now {new:?}; remove it when you no longer need it"));
    }
    setting_back.carry_out(|_| Ok(()))?;
    streams::position_outputs(&start.unwrap_or(&nothing).descriptors, &own_streams, &plan.home)?;
    Ok(false)
}

pub struct Resumption<'a> {
    plan: &'a Plan,
    checkpointing: &'a Checkpointing,
    store: &'a Store<'a>,
    pub saved: &'a Checkpoint,
    /// Until it has been done.
    setting_back: Cell<Option<SettingBack<'a>>>,
}

impl<'a> Resumption<'a> {
    /// Before the nodes start, while this process has one thread.
    pub fn check(plan: &'a Plan, checkpointing: &'a Checkpointing, store: &'a Store<'a>) -> Result<Self> {
        let Checkpointing { folder, streams: own_streams, .. } = checkpointing;
        if plan.rollback.is_some() {
            forget_the_abandoned_run(plan)?;
        }
        let saved = store
            .last()
            .filter(|last| last.command == plan.command)
            .ok_or_else(|| checkpoint_error!("it has no checkpoint"))?;
        check_processor(saved)?;
        let setting_back = SettingBack::plan(plan, folder, store, saved, own_streams)?;
        setting_back.check()?;
        saved.pages.iter().try_for_each(|run| store.read(run).map(drop))?;
        if plan.rollback.is_some() {
            streams::note_repeats(&saved.descriptors, own_streams)?;
        } else {
            streams::skip_consumed(&saved.descriptors, own_streams)?;
            streams::warn_of_repeats(&saved.descriptors, own_streams);
            match saved.supplement.kept_output.filter(|_| plan.schedule.replays_output) {
                Some(len) => streams::replay(&KeptOutput::open(folder, len)?, own_streams)?,
                None => streams::warn_of_missing_starts(&saved.descriptors, own_streams),
            }
        }
        clocks::keep_ahead_of(&saved.process.clocks);
        Ok(Self { plan, checkpointing, store, saved, setting_back: Cell::new(Some(setting_back)) })
    }

    pub fn guest_identity(&self) -> GuestIdentity {
        let cpus: Vec<_> = self.saved.machine.cpus.iter().map(|cpus| usize::from(*cpus)).collect();
        GuestIdentity { pid: self.saved.process.id, machine: Topology::new(&cpus) }
    }

    pub fn program_name(&self) -> CString {
        CString::new(self.saved.process.layout.executable.clone()).unwrap_or_default()
    }

    /// Sets the files back, and builds the memory and the descriptors. `inherited` are the descriptors that are in the way.
    /// The program's file is opened at `executable`, if it still exists.
    pub fn load(
        &self,
        node: &Node,
        own: &DescriptorTable,
        limits: &MemoryLimits,
        inherited: &[i32],
        executable: &mut Option<RawFd>,
    ) -> Result<MemoryState> {
        let Self { saved, checkpointing, .. } = *self;
        let (needed, pool) = (mappings::bytes_needed(saved), limits.pool().total);
        if needed > pool {
            let (needed, pool) = (needed.div_ceil(1 << 20), pool >> 20);
            return Err(checkpoint_error!(
                "its {needed} MiB do not fit in the {pool} MiB of the nodes; add nodes or raise --node-memory"
            ));
        }
        // SAFETY: the runtime has duplicates of those that it needs.
        inherited.iter().for_each(|number| _ = unsafe { libc::close(*number) });
        let files = self.setting_back.take().expect("a job is loaded once").carry_out(|steps| {
            let files =
                files::restore(&saved.files, &checkpointing.home, steps, descriptors::lifter(&saved.descriptors))?;
            mappings::restore_files(saved, self.store, &files, steps).map(|()| files)
        })?;
        streams::restore(&saved.descriptors, &checkpointing.streams, &checkpointing.home)?;
        mappings::restore(saved, self.store, &files, node.memory, own)?;
        let state = process::memory_state(&saved.process, &checkpointing.home);
        let program = File::open(&state.image.executable).inspect(map_marker);
        // SAFETY: the number has been kept for this.
        let put = |file: File, place| unsafe { libc::dup3(file.as_raw_fd(), place, libc::O_CLOEXEC) } >= 0;
        *executable = executable.filter(|place| program.is_ok_and(|file| put(file, *place)));
        descriptors::restore(saved, files, checkpointing, own)?;
        Ok(state)
    }

    pub fn process_state(&self, mapping_limits: MappingLimits) -> ProcessState {
        process::state(self.saved, mapping_limits)
    }

    pub fn announce(&self, nodes: usize) {
        let (Checkpoint { number, taken_at, .. }, name) = (self.saved, &self.plan.name);
        let age = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(Duration::from_secs(*taken_at));
        let from = match number {
            0 => "the start".into(),
            _ => format!("checkpoint {number} in {name:?}, taken {} ago,", in_words(age)),
        };
        let nodes = if nodes == 1 { "1 node".into() } else { format!("{nodes} nodes") };
        match self.plan.rollback.as_deref() {
            Some("") => return,
            Some(loss) => say(format_args!("{loss}")),
            None => {}
        }
        say(format_args!("resuming from {from} on {nodes}"));
    }

    pub fn restore_process(&self, process: &Process) -> Result<Vec<(StoppedThread, MigrationReason)>> {
        begin_log(process.undo.expect("the job has a plan"), process.node.memory, self.saved.number);
        process::restore(process, &self.saved.process, &self.checkpointing.home)?;
        let Checkpoint { supplement, threads: saved_threads, .. } = self.saved;
        process.set_cpu_of_children(supplement.cpu_time_of_children.map(Duration::from_nanos));
        let with_baseline = |changed: &[Setting]| [changed, &self.plan.baseline].concat();
        apply_settings(PROCESS_SETTINGS, &with_baseline(&supplement.settings))
            .map_err(|line| checkpoint_error!("{line}"))?;
        let changed: HashMap<_, _> =
            supplement.thread_settings.iter().map(|(id, changed)| (*id, &changed[..])).collect();
        let has_same_nodes = process.node.topology == process.node.machine;
        let restore = |thread: &format::Thread| {
            let settings = with_baseline(changed.get(&thread.id).copied().unwrap_or_default());
            threads::restore(process.node, thread, settings, has_same_nodes)
        };
        Ok(saved_threads.iter().map(restore).collect())
    }

    /// What is left to do once all threads have their shadows.
    pub fn last_step(&self) -> impl FnOnce(&'static Process) -> Result<()> + use<> {
        let (saved, deadlines) = (self.saved.process.clone(), self.saved.supplement.timer_deadlines.clone());
        let restore_options = descriptors::option_restorer(self.saved);
        move |process| {
            restore_options(process)?;
            timers::restore(process, &saved, &deadlines).map(|()| process::restore_limits(process, &saved))
        }
    }
}

/// This process has been the origin, and an exec has left it its children, timers and pending signals.
fn forget_the_abandoned_run(plan: &Plan) -> Result<()> {
    timers::clear_interval_timers()?;
    children::end_all(&plan.foreign_children);
    let wanted = OUTSIDE_SIGNALS.with(plan.schedule.triggers.signals());
    take_pending(SigSet::ALL)
        .iter()
        .filter(|info| wanted.contains(info.signal))
        .for_each(|info| _ = info.queue_for_process());
    Ok(())
}

/// The program has asked the processor once, and trusts the answer. More features than it had do no harm.
fn check_processor(saved: &Checkpoint) -> Result<()> {
    let own = Processor::own();
    let missing = Vec::from_iter(saved.machine.features.iter().filter(|it| !own.features.contains(*it)).cloned());
    if !missing.is_empty() {
        return Err(checkpoint_error!("this processor lacks {}; resume on one like the first", missing.join(", ")));
    } else if !BTreeSet::from_iter(saved.machine.register_layout.iter().copied()).is_subset(&own.layout) {
        return Err(checkpoint_error!("this processor saves its registers differently; resume on one like the first"));
    }
    Ok(())
}

fn in_words(age: Duration) -> String {
    let units = [(86400, "d"), (3600, "h"), (60, "min")];
    let (seconds, unit) = units.into_iter().find(|(seconds, _)| age.as_secs() >= 2 * seconds).unwrap_or((1, "s"));
    format!("{} {unit}", age.as_secs() / seconds)
}
