//! What checkpoints change about a job's life: it may start from one, a lost node does not end it, and its end may
//! remove them.

use std::fs::File;

use dex_checkpoint::Store;
use dex_lifecycle::{Failure, Fate, Keeping};

use super::restart;
use super::state::Job;
use super::stats::Stats;
use crate::checkpoint::{CheckpointError, Plan, Resumption, start_recorder};
use crate::cluster::Settings;
use crate::host::{SigSet, fail, say, set_host_mask};
use crate::origin::{Binding, Checkpointing, DescriptorWindow, Inherited, ProcessState, Request, UndoAccess};

/// Those of a job that is starting.
pub(super) struct Checkpoints {
    pub plan: &'static Plan,
    pub checkpointing: &'static Checkpointing,
    pub store: Store<'static>,
}

impl Checkpoints {
    pub fn open(plan: Plan, board: &File, settings: &mut Settings) -> Self {
        let (plan, checkpointing) = plan.enact(board).unwrap_or_else(|error| fail(format_args!("{error}")));
        let plan = &*Box::leak(Box::new(plan));
        settings.checkpoints.may_be_cut = true;
        settings.checkpoints.takes_sigusr1 = plan.schedule.triggers.signals().contains(libc::SIGUSR1);
        Self { plan, checkpointing, store: resumed(Some(plan), Store::open(checkpointing.folder).map_err(Into::into)) }
    }

    /// It may wait for input, and the signals in `interrupts` may end that.
    pub fn check(&self, settings: &mut Settings, interrupts: SigSet) -> Resumption<'_> {
        set_host_mask(SigSet::ALL.without(interrupts));
        let resumption = resumed(Some(self.plan), Resumption::check(self.plan, self.checkpointing, &self.store));
        set_host_mask(SigSet::ALL);
        settings.checkpoints.resumed = Some(resumption.revival.guest_identity());
        settings.keep_cpus();
        resumption
    }

    pub fn start_recorder(
        &self,
        board: File,
        resumption: Option<&Resumption<'_>>,
        window: &DescriptorWindow,
    ) -> UndoAccess {
        start_recorder(self.plan, self.checkpointing, board, resumption.map(|it| it.saved), window).unwrap_or_else(
            |error| fail(format_args!("cannot use the --checkpoint folder {:?}: {error}", self.plan.name)),
        )
    }
}

/// Ends the job if a step of resuming has failed. A child has no `plan`.
pub(super) fn resumed<T>(plan: Option<&Plan>, step: Result<T, CheckpointError>) -> T {
    step.unwrap_or_else(|error| {
        let Some(plan) = plan else { fail(format_args!("cannot resume a child process: {error}")) };
        plan.rollback.iter().filter(|loss| !loss.is_empty()).for_each(|loss| say(format_args!("{loss}")));
        fail(format_args!("cannot resume from {:?}: {error}", plan.name))
    })
}

fn checkpoints(job: &Job) -> (&'static Plan, &'static Checkpointing) {
    job.fixed.checkpoints.expect("the life cycle asks this only of a job with checkpoints")
}

/// A loss is told of once the job has been resumed. A second one may come before that.
pub(super) fn tell_of_earlier_loss(job: &Job, failure: &Failure) {
    let earlier = job.fixed.checkpoints.and_then(|(plan, _)| plan.rollback.as_ref()).filter(|loss| !loss.is_empty());
    if let Some(earlier) = earlier.filter(|_| failure.is_loss() && job.process.get().is_none()) {
        say(format_args!("{earlier}"));
    }
}

/// Says whether it is known how much has been passed on.
pub(super) fn close_output(job: &Job) -> bool {
    let board = checkpoints(job).1.board;
    if let Some(process) = job.process.get().filter(|_| !board.is_closed()) {
        process.interrupt_calls();
        // A thread that waits for the lost node may have caught the user's Ctrl-C, which the next dexrun must see.
        process.threads.all().iter().filter_map(|it| it.block.caught()).for_each(|info| _ = info.queue_for_process());
    }
    board.close_streams()
}

/// Starts over from the last checkpoint. A drill has no `loss`.
pub(super) fn roll_back(job: &Job, loss: Option<&Failure>, earlier: Stats) -> ! {
    let ((plan, checkpointing), before) = (checkpoints(job), job.current_settings());
    let mut plan = plan.retract(checkpointing);
    plan.losses += u8::from(loss.is_some());
    plan.rollback = Some(loss.map(|loss| before.explain(loss)).unwrap_or_default());
    if let Some(loss) = loss {
        tell_of_earlier_loss(job, loss);
    }
    let settings = loss.and_then(|loss| before.after_loss(loss)).unwrap_or_else(|| before.clone());
    let limits = job.process.get().map(|process| *process.limits.mapping.lock()).or(job.fixed.resumed_with);
    let state = ProcessState::new(SigSet(0), limits.expect("the job has begun"));
    let inherited = Inherited::of_state(state, Binding::anywhere(settings.topology));
    restart::from_checkpoint(job, settings, plan, inherited, earlier)
}

pub(super) fn settle_checkpoint(job: &Job, fate: Fate) {
    meet_fate(job, fate);
    checkpoints(job).1.folder.end_leases();
}

fn meet_fate(job: &Job, fate: Fate) {
    let (Plan { name, .. }, Checkpointing { folder, .. }) = checkpoints(job);
    if let Some(undo) = job.fixed.undo {
        undo.take_leave(if matches!(fate, Fate::Keep(_)) { &Request::Farewell } else { &Request::Stop });
    }
    let settled = match fate {
        Fate::Keep(None) => return,
        Fate::Keep(Some(keeping)) => {
            let reason = match keeping {
                Keeping::WasToldToEnd => "was told to end",
                Keeping::HasNotAdvanced => "has failed before it took a new checkpoint",
            };
            return say(format_args!(
                "the program {reason}, so {name:?} keeps its checkpoint; remove its files dexrun-checkpoint.* to start afresh"
            ));
        }
        Fate::Remove => folder.clear().and_then(|()| folder.drop_removed()),
        Fate::Clear => folder.clear(),
        Fate::SetAside(last) => folder.set_aside().map(|aside| {
            say(format_args!(
                "the program has failed, so the same command starts afresh; to resume from checkpoint {last} instead, \
                 give --checkpoint {:?}, and otherwise remove that",
                name.join(aside)
            ));
        }),
    };
    if let Err(error) = settled {
        say(format_args!("warning: cannot remove the checkpoint in {name:?}: {error}"));
    }
}
