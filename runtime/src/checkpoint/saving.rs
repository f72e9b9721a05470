//! The thread that takes checkpoints. Nothing that goes wrong here ends the job.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use dex_checkpoint::format::{self, Checkpoint, Machine, Role, Supplement};
use dex_checkpoint::undo::Alteration;
use dex_checkpoint::{KeptOutput, Store};
use dex_comm::NodeSet;
use dex_dsm::Memory;
use dex_migrate::Chaos;

use super::files::{FileTable, Fingerprints};
use super::timers::Timers;
use super::{Plan, Result, checkpoint_error, children, descriptors, mappings, process, threads};
use crate::cluster::Processor;
use crate::durations::{CUT_TIMEOUT, SHORTEST_CHECKPOINT_BACKOFF};
use crate::host::{
    PROCESS_SETTINGS, SigSet, await_signal, halt_if_closing, is_closing, pending_signals, read_settings, say,
    set_host_mask, spawn, warn_once,
};
use crate::origin::{Checkpointing, Process, Reply, Request, Sequel, UndoLink};
use crate::syscall::hold_shared_mappings;

/// The program's signals wait for the end of a checkpoint. A user who sends one of these does not want to.
const IMPATIENT_SIGNALS: SigSet = SigSet::of(&[libc::SIGINT, libc::SIGQUIT]);
/// The most calls before the first drill. It grows with each, so that a long program gets some work done.
const CALLS_BEFORE_FIRST_DRILL: usize = 16;
/// After an early checkpoint that did no good, the job runs for so many times as long before the next.
const RESPITE_FACTOR: u32 = 10;

struct Saver {
    process: &'static Process,
    checkpointing: &'static Checkpointing,
    undo: &'static UndoLink,
    plan: &'static Plan,
    store: Store<'static>,
    fingerprints: Fingerprints,
    next_number: u64,
}

/// Before the program's threads run. A job that `is_new` takes checkpoint 0 at once, to have a start to go back to.
pub fn start_saving(process: &'static Process, plan: &'static Plan, store: Store<'static>, is_new: bool) {
    let checkpointing = process.checkpointing.expect("the job has a plan");
    let last = store.last().filter(|_| !is_new);
    checkpointing.last_number.store(last.map_or(0, |last| last.number), Relaxed);
    for file in last.iter().flat_map(|last| &last.files) {
        if let format::File::Named { path, role: Role::PastInput, .. } = file {
            checkpointing.history.note_input(checkpointing.home.expand(path));
        }
    }
    checkpointing.history.note_input(process.image.executable.clone());
    let undo = process.undo.expect("the job has a plan");
    let next_number = if is_new { 0 } else { last.map_or(1, |last| last.number + 1) };
    let saver = Saver { process, checkpointing, undo, plan, store, fingerprints: Fingerprints::default(), next_number };
    saver.plan_drill();
    if is_new {
        undo.ask(&Request::Begin(0));
        checkpointing.cut.begin(&process.threads);
        checkpointing.request(Sequel::GoOn);
    }
    spawn("dexrun-saver", || saver.run());
    // For when all of the program's threads block the signal.
    if let triggers @ SigSet(1..) = plan.schedule.triggers.signals() {
        spawn("dexrun-trigger", move || {
            loop {
                await_signal(triggers, None).inspect(|info| _ = process.intercept_signal(info));
            }
        });
    }
}

/// The program stands at this checkpoint, and so do its files.
pub(super) fn begin_log(undo: &UndoLink, memory: &Memory, checkpoint: u64) {
    undo.ask(&Request::Begin(checkpoint));
    hold_shared_mappings(undo, memory, &Alteration::SavedMapping);
}

impl Saver {
    fn run(mut self) {
        set_host_mask(SigSet::ALL);
        loop {
            let request = self.checkpointing.await_request(self.plan.schedule.interval.unwrap_or(Duration::MAX));
            halt_if_closing();
            let is_needless = match request {
                None => self.checkpointing.was_told_to_end(),
                Some(Sequel::MakeRoom) => !self.undo.header().wants_checkpoint.load(Relaxed),
                Some(_) => false,
            };
            if is_needless {
                self.go_on(Duration::ZERO);
                continue;
            }
            let (started, was_recording) = (Instant::now(), self.undo.is_recording());
            let is_drill = request == Some(Sequel::Resume);
            // Some drills only go on, so that the next has an earlier checkpoint to build on.
            let sequel = request
                .filter(|it| *it != Sequel::MakeRoom && (!is_drill || self.chaos().below(3) != 0))
                .unwrap_or(Sequel::GoOn);
            let (result, name) = (self.take(sequel), &self.plan.name);
            halt_if_closing();
            match (&result, sequel) {
                (Ok(()), Sequel::Stop) => {
                    say(format_args!(
                        "stopped at checkpoint {} in {name:?}; the same command resumes the job",
                        self.next_number
                    ));
                    self.process.job.suspend()
                }
                (Ok(()), Sequel::Resume) => self.process.job.roll_back(),
                (Ok(()), Sequel::GoOn) if request == Some(Sequel::GoOn) && self.next_number > 0 => {
                    say(format_args!("took checkpoint {} in {name:?}", self.next_number));
                }
                (Ok(()), _) => {}
                (Err(error), Sequel::Stop) => say(format_args!("warning: no checkpoint, so the job goes on: {error}")),
                (Err(error), _) => warn_once(format!("skipped a checkpoint: {error}")),
            }
            self.next_number += u64::from(result.is_ok() || self.next_number == 0 || is_drill);
            if is_drill {
                self.plan_drill();
            }
            // Whatever has kept the log from being written, or the checkpoint, may well do so again.
            let is_futile = result.is_err() || !was_recording;
            self.go_on(if is_futile {
                SHORTEST_CHECKPOINT_BACKOFF.max(started.elapsed() * RESPITE_FACTOR)
            } else {
                Duration::ZERO
            });
        }
    }

    /// The undo log may ask for another checkpoint after the `respite`.
    fn go_on(&self, respite: Duration) {
        *self.checkpointing.may_make_room_from.lock() = Some(Instant::now() + respite);
        self.checkpointing.cut.end();
    }

    fn chaos(&self) -> Chaos {
        Chaos::new(self.plan.schedule.drill_seed.unwrap_or(0) << 16 ^ self.next_number)
    }

    fn plan_drill(&self) {
        if self.plan.schedule.drill_seed.is_some() {
            let most = CALLS_BEFORE_FIRST_DRILL << (self.next_number.saturating_sub(4)).min(40);
            self.checkpointing.calls_until_drill.store(1 + self.chaos().below(most) as i64, Relaxed);
        }
    }

    /// It leaves the program stopped.
    fn take(&mut self, sequel: Sequel) -> Result<()> {
        let (process, checkpointing, plan) = (self.process, self.checkpointing, self.plan);
        with_own_descriptors(|| {
            children::require_none(&plan.foreign_children)?;
            descriptors::require_no_connection(process, checkpointing)
        })?;
        checkpointing.cut.begin(&process.threads);
        let stopped = checkpointing.cut.await_stop(CUT_TIMEOUT);
        stopped.map_err(|tid| {
            checkpoint_error!("thread {} has been in a call that cannot be interrupted for {CUT_TIMEOUT:?}", tid.0)
        })?;
        let saved = with_own_descriptors(|| self.save(sequel));
        // It may have been saved in spite of an error.
        if self.next_number > 0 && self.store.last().is_some_and(|last| last.number == self.next_number) {
            checkpointing.last_number.store(self.next_number, Relaxed);
            begin_log(self.undo, process.node.memory, self.next_number);
        }
        saved
    }

    fn save(&mut self, sequel: Sequel) -> Result<()> {
        let Self { process, checkpointing, plan, .. } = *self;
        children::require_none(&plan.foreign_children)?;
        // It would go on shutting down whenever it was resumed.
        if checkpointing.was_told_to_end() {
            return Err(checkpoint_error!("the program has just been told to end"));
        }
        let mut timers = Timers::read(process)?;
        let (mut stopped, mut pending) = checkpointing.cut.collect(plan.schedule.triggers.signals());
        threads::leave_out_outside_signals(process, &mut stopped, &mut pending);
        let all_pending = stopped.iter().flat_map(|thread| &thread.pending).chain(&pending);
        timers.settle(Timers::read(process)?, all_pending.map(|info| info.signal).collect());
        let impatient = IMPATIENT_SIGNALS.without(pending_signals()).without(plan.schedule.triggers.signals());
        let go_on = || match pending_signals().0 & impatient.0 != 0 || is_closing() {
            true => Err(checkpoint_error!("it was interrupted")),
            false => Ok(()),
        };

        let (memory, machine, processor) = (process.node.memory, process.node.machine, Processor::own());
        let mut supplement = Supplement {
            settings: read_settings(PROCESS_SETTINGS, &plan.baseline),
            thread_settings: threads::save_settings(&stopped, &plan.baseline),
            timer_deadlines: timers.deadlines(process),
            cpu_time_of_children: process.cpu_of_children().map(|time| time.as_nanos() as u64),
            ..Supplement::default()
        };
        let process_state = process::save(process, &checkpointing.home, timers, &pending, &mut supplement)?;
        let mut files = FileTable::new(&checkpointing.home, &self.fingerprints, self.undo);
        let descriptors = descriptors::save(process, checkpointing, &mut files, &mut supplement)?;
        let frozen = memory.mappings.freeze();
        let (mappings, wanted) = mappings::save(memory, &frozen, &mut files)?;
        for (path, fingerprint) in checkpointing.history.inputs(|path| self.fingerprints.of_past_input(path)) {
            files.add_past_input(&path, fingerprint);
        }
        // Files that the program has finished must be as safe as the checkpoint that says so.
        if let Reply::Failed(cause) = self.undo.ask(&Request::SyncChanges) {
            return Err(checkpoint_error!("{cause}"));
        }
        let output = self.undo.output.as_ref().filter(|_| !self.undo.header().has_lost_output.load(Relaxed));
        if output.is_none() && self.undo.output.is_some() {
            warn_once("--replay-output could not keep all of the output, so it will not be written again".into());
        }
        let checkpoint = Checkpoint {
            number: self.next_number,
            taken_at: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            command: plan.command.clone(),
            machine: Machine {
                cpus: NodeSet::first(machine.nodes).iter().map(|node| machine.cpus_of(node).len() as u16).collect(),
                features: processor.features.into_iter().collect(),
                register_layout: processor.layout.into_iter().collect(),
            },
            process: process_state,
            threads: stopped.into_iter().map(|thread| threads::save(process, thread)).collect(),
            files: files.files,
            descriptors,
            mappings,
            pages: Vec::new(),
            supplement: Supplement { kept_output: output.map(KeptOutput::sync).transpose()?, ..supplement },
        };
        let written = self.store.replace(|draft| -> Result<_> {
            Ok(Checkpoint { pages: mappings::write_pages(&frozen, &wanted, draft, go_on)?, ..checkpoint })
        });
        written.map_err(|cause| checkpoint_error!("cannot write to {:?}: {cause}", plan.name))?;
        if sequel == Sequel::GoOn && self.next_number > 0 {
            frozen.mark_saved();
        }
        Ok(())
    }
}

/// Runs `work` on a thread that has a copy of the table of descriptors, and so takes no number from the program.
fn with_own_descriptors(work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    let aside = || {
        set_host_mask(SigSet::ALL);
        // SAFETY: the range has no descriptor in it. Containers allow this call, but not `unshare`.
        nix::errno::Errno::result(unsafe {
            libc::syscall(libc::SYS_close_range, u32::MAX, u32::MAX, libc::CLOSE_RANGE_UNSHARE)
        })?;
        let result = work();
        // The end of the thread would close them too, but perhaps after the program has gone on.
        // SAFETY: they are closed in the copy, and this thread uses none afterwards.
        unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0) };
        result
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().spawn_scoped(scope, aside)?.join().expect("a panic ends the job")
    })
}
