//! The thread that takes checkpoints. Nothing that goes wrong here ends the job.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use dex_checkpoint::Store;
use dex_checkpoint::format::{self, Role};
use dex_checkpoint::undo::Alteration;
use dex_dsm::Memory;
use dex_migrate::Chaos;

use super::party::{self, Party};
use super::portrait::Sitting;
use super::writing::Writer;
use super::{CheckpointError, Plan, Result, checkpoint_error, descriptors};
use crate::durations::{CULPRIT_PAUSE, CUT_TIMEOUT, SHORTEST_CHECKPOINT_BACKOFF};
use crate::host::{
    SigSet, await_signal, halt_if_closing, has_stopped_for_good, say, set_host_mask, spawn, warn_once,
    with_own_descriptors,
};
use crate::origin::{Board, Checkpointing, CutShell, Process, Request, Sequel, UndoLink};
use crate::syscall::hold_shared_mappings;

/// The most calls before the first drill. It grows with each, so that a long program gets some work done.
const CALLS_BEFORE_FIRST_DRILL: usize = 16;
/// After an early checkpoint that did no good, the job runs for so many times as long before the next.
const RESPITE_FACTOR: u32 = 10;

struct Saver {
    writer: Writer,
    board: &'static Board,
    cut: &'static CutShell,
    next_number: u64,
    /// The real id of the process that has kept the last checkpoint from being taken, and the request for that.
    awaited: Option<(i32, Option<Sequel>)>,
}

/// Before the program's threads run. A job that `is_new` takes checkpoint 0 at once, to have a start to go back to.
pub fn start_saving(
    process: &'static Process,
    (plan, checkpointing): (&'static Plan, &'static Checkpointing),
    store: Store<'static>,
    is_new: bool,
) {
    let last = store.last().filter(|_| !is_new);
    checkpointing.last_number.store(last.map_or(0, |last| last.number), Relaxed);
    for file in last.iter().flat_map(|last| &last.files) {
        if let format::File::Named { path, role: Role::PastInput, .. } = file {
            process.note_input(checkpointing.home.expand(path));
        }
    }
    let (undo, membership) = process.undo.zip(process.membership.as_ref()).expect("the job has a plan");
    let next_number = if is_new { 0 } else { last.map_or(1, |last| last.number + 1) };
    let writer = Writer { process, checkpointing, undo, plan, store, fingerprints: Default::default() };
    let saver = Saver { writer, board: undo.board, cut: &membership.cut, next_number, awaited: None };
    saver.plan_drill();
    if is_new {
        undo.ask(&Request::Begin(0));
        saver.cut.begin(&process.threads);
        saver.board.request(Sequel::GoOn);
    }
    spawn("dexrun-saver", || saver.run());
    // For when all of the program's threads block the signal.
    if let triggers @ SigSet(1..) = plan.schedule.triggers.signals() {
        spawn("dexrun-trigger", move || {
            loop {
                await_signal(triggers, None).inspect(|info| _ = process.intercept_signal(info, false));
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
    /// `None` for a checkpoint that nobody has asked for.
    fn await_occasion(&mut self) -> Option<Sequel> {
        let (started, interval) = (Instant::now(), self.writer.plan.schedule.interval.unwrap_or(Duration::MAX));
        let Some((culprit, unmet)) = self.awaited.take() else { return self.board.await_request(interval) };
        loop {
            let request = self.board.await_request(CULPRIT_PAUSE);
            if request.is_some() || has_stopped_for_good(culprit) || started.elapsed() >= interval {
                return request.max(unmet);
            }
        }
    }

    fn run(mut self) {
        set_host_mask(SigSet::ALL);
        let Writer { process, undo, plan, .. } = self.writer;
        loop {
            let request = self.await_occasion();
            halt_if_closing();
            let is_needless = match request {
                None => self.board.was_told_to_end(),
                Some(Sequel::MakeRoom) => !undo.header().wants_checkpoint.load(Relaxed),
                Some(_) => false,
            };
            if is_needless {
                request.inspect(|request| self.board.take_request(*request));
                self.go_on(Duration::ZERO);
                continue;
            }
            let (started, was_recording) = (Instant::now(), undo.is_recording());
            let is_drill = request == Some(Sequel::Resume);
            // Some drills only go on, so that the next has an earlier checkpoint to build on.
            let sequel = request
                .filter(|it| *it != Sequel::MakeRoom && (!is_drill || self.chaos().below(3) != 0))
                .unwrap_or(Sequel::GoOn);
            let stopped = self.stop_program();
            request.inspect(|request| self.board.take_request(*request));
            let (result, name) = (stopped.and_then(|()| self.take(sequel)), &plan.name);
            halt_if_closing();
            match (&result, sequel) {
                (Ok(()), Sequel::Stop) => {
                    say(format_args!(
                        "stopped at checkpoint {} in {name:?}; the same command resumes the job",
                        self.next_number
                    ));
                    process.job.suspend()
                }
                (Ok(()), Sequel::Resume) => process.job.roll_back(),
                (Ok(()), Sequel::GoOn) if request == Some(Sequel::GoOn) && self.next_number > 0 => {
                    say(format_args!("took checkpoint {} in {name:?}", self.next_number));
                }
                (Ok(()), _) => {}
                (Err(error), _) => self.note_failure(error, request, sequel),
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

    fn note_failure(&mut self, error: &CheckpointError, request: Option<Sequel>, sequel: Sequel) {
        self.awaited = error.culprit.filter(|_| request != Some(Sequel::Resume)).map(|culprit| (culprit, request));
        let outlook = if self.awaited.is_some() { "; dexrun tries again when that process has ended" } else { "" };
        match sequel {
            _ if error.culprit.is_some_and(has_stopped_for_good) => {}
            Sequel::Stop => say(format_args!("warning: no checkpoint, so the job goes on: {error}{outlook}")),
            _ => warn_once(format!("skipped a checkpoint: {error}{outlook}")),
        }
    }

    /// The undo log may ask for another checkpoint after the `respite`.
    fn go_on(&self, respite: Duration) {
        self.board.allow_making_room_after(respite);
        self.cut.end();
    }

    fn chaos(&self) -> Chaos {
        Chaos::new(self.writer.plan.schedule.drill_seed.unwrap_or(0) << 16 ^ self.next_number)
    }

    fn plan_drill(&self) {
        if self.writer.plan.schedule.drill_seed.is_some() {
            let most = CALLS_BEFORE_FIRST_DRILL << (self.next_number.saturating_sub(4)).min(40);
            self.board.calls_until_drill.store(1 + self.chaos().below(most) as i64, Relaxed);
        }
    }

    /// It does not disturb a job that plainly cannot be saved.
    fn stop_program(&self) -> Result<()> {
        let Writer { process, checkpointing, undo, .. } = self.writer;
        with_own_descriptors(|| {
            party::list(undo).and_then(|_| descriptors::require_no_connection(process, checkpointing))
        })?;
        self.cut.begin(&process.threads);
        self.cut.await_stop(CUT_TIMEOUT).map_err(|tid| {
            checkpoint_error!("thread {} has been in a call that cannot be interrupted for {CUT_TIMEOUT:?}", tid.0)
        })
    }

    /// It leaves the program stopped. The other processes have gone on, or ended if the job is not to go on.
    fn take(&mut self, sequel: Sequel) -> Result<()> {
        let (Writer { process, checkpointing, undo, .. }, number) = (&self.writer, self.next_number);
        let (process, checkpointing, undo) = (*process, *checkpointing, *undo);
        let is_built_on = sequel == Sequel::GoOn && number > 0;
        let _not_joining = process.node.endpoint.prevent_joining();
        with_own_descriptors(|| {
            let sitting = Sitting::begin(process, undo)?;
            let mut party = Party::gather(undo)?;
            // It would go on shutting down whenever it was resumed.
            if undo.board.was_told_to_end() {
                return Err(checkpoint_error!("the program has just been told to end"));
            }
            let written = self.writer.write(number, is_built_on, &sitting, &party);
            // It may have been saved in spite of an error.
            if number > 0 && self.writer.store.last().is_some_and(|last| last.number == number) {
                checkpointing.last_number.store(number, Relaxed);
                begin_log(undo, process.node.memory, number);
                party.note_saved(is_built_on && written.is_ok());
            }
            match written {
                Ok(()) if sequel != Sequel::GoOn => party.end(),
                // No process has this id, so the next try comes at once.
                Err(CheckpointError { culprit: Some(culprit), .. }) if party.let_go(culprit) => {
                    return Err(CheckpointError {
                        culprit: Some(i32::MAX),
                        ..checkpoint_error!("a daemon has left the job")
                    });
                }
                _ => {}
            }
            written
        })
    }
}
