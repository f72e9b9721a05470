//! What checkpoints change about a job's life: it may start from one, a lost node does not end it, and its end may
//! remove them.

use std::sync::atomic::Ordering::Relaxed;

use dex_checkpoint::Store;

use super::ending::{Afterwards, Job};
use super::join::FATAL_LOSS;
use crate::arch::Attention;
use crate::checkpoint::{CheckpointError, Plan, PlanHandover, Resumption, start_recorder};
use crate::cluster::Settings;
use crate::host::{Ending, MappingLimits, SigSet, fail, say, set_host_mask};
use crate::origin::{Binding, Checkpointing, DescriptorWindow, Inherited, Request, UndoAccess};

/// A program that dies of one of these would do so again.
const CRASHES: SigSet =
    SigSet::of(&[libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGABRT, libc::SIGSYS]);
/// Shells and the JVM exit so after SIGHUP, SIGINT and SIGTERM.
const STATUSES_AFTER_SIGNALS: [i32; 3] = [129, 130, 143];

/// Those of a job that is starting.
pub(super) struct Checkpoints {
    job: &'static Job,
    pub plan: &'static Plan,
    pub checkpointing: &'static Checkpointing,
    pub store: Store<'static>,
}

impl Checkpoints {
    pub fn open(job: &'static Job, plan: Plan, settings: &mut Settings) -> Self {
        let (plan, checkpointing) = plan.enact().unwrap_or_else(|error| fail(format_args!("{error}")));
        let (plan, _) = job.plan.get_or_init(|| (plan, checkpointing));
        settings.checkpoints.may_be_cut = true;
        settings.checkpoints.takes_sigusr1 = plan.schedule.triggers.signals().contains(libc::SIGUSR1);
        Self { job, plan, checkpointing, store: resumed(job, Store::open(checkpointing.folder).map_err(Into::into)) }
    }

    /// It may wait for input, and the signals in `interrupts` may end that.
    pub fn check(&self, settings: &mut Settings, interrupts: SigSet) -> Resumption<'_> {
        set_host_mask(SigSet::ALL.without(interrupts));
        let resumption = resumed(self.job, Resumption::check(self.plan, self.checkpointing, &self.store));
        set_host_mask(SigSet::ALL);
        settings.checkpoints.resumed = Some(resumption.guest_identity());
        settings.keep_cpus();
        resumption
    }

    pub fn start_recorder(&self, resumption: Option<&Resumption<'_>>, window: &DescriptorWindow) -> UndoAccess {
        start_recorder(self.plan, self.checkpointing, resumption.map(|it| it.saved), window).unwrap_or_else(|error| {
            fail(format_args!("cannot use the --checkpoint folder {:?}: {error}", self.plan.name))
        })
    }
}

/// Ends the job if a step of resuming has failed.
pub(super) fn resumed<T>(job: &Job, step: Result<T, CheckpointError>) -> T {
    step.unwrap_or_else(|error| {
        let (plan, _) = job.plan.get().expect("only a job with a plan resumes");
        plan.rollback.iter().filter(|loss| !loss.is_empty()).for_each(|loss| say(format_args!("{loss}")));
        fail(format_args!("cannot resume from {:?}: {error}", plan.name))
    })
}

impl Job {
    pub(super) fn retract_plan(&self) -> Option<PlanHandover> {
        self.plan.get().map(|(plan, checkpointing)| plan.retract(checkpointing))
    }

    /// For the thread that has the last word. It returns only if the job must end, with any further line for the user.
    pub(super) fn recover(&self, cause: &str) -> Option<String> {
        let (plan, checkpointing) =
            self.plan.get().filter(|_| std::process::id() == self.pid && self.mapping_limits().is_some())?;
        let settings = self.settings.get()?.after_loss(cause)?;
        if let Some(earlier_loss) =
            plan.rollback.as_ref().filter(|loss| !loss.is_empty() && self.process.get().is_none())
        {
            say(format_args!("{earlier_loss}"));
        }
        let cure = "the same command resumes the job";
        if plan.losses >= plan.schedule.most_losses {
            return Some(format!("giving up, since --max-losses is {}; {cure}", plan.schedule.most_losses));
        }
        // Without the records' locks, which a thread that has been halted may hold.
        for thread in self.process.get().map(|process| process.threads.all()).unwrap_or_default() {
            thread.block.demand(Attention::Signal, true);
        }
        if !checkpointing.streams.close() {
            return Some(format!("giving up, since it is unknown how much output has been passed on; {cure}"));
        }
        self.go_back(settings, cause.strip_suffix(FATAL_LOSS).unwrap_or(cause).into())
    }

    /// `None` for a new job that has yet to run.
    fn mapping_limits(&self) -> Option<MappingLimits> {
        self.process.get().map(|process| *process.limits.mapping.lock()).or(self.resumed_with.get().copied())
    }

    /// Starts over from the last checkpoint. `loss` is the line about a lost node, and is empty for a drill.
    pub(super) fn go_back(&self, settings: Settings, loss: String) -> ! {
        let mut plan = self.retract_plan().expect("the job takes checkpoints");
        plan.losses += u8::from(!loss.is_empty());
        plan.rollback = Some(loss);
        let inherited = Inherited::of_limits(
            self.mapping_limits().expect("the job has begun"),
            Binding::anywhere(settings.topology),
        );
        self.start_over(settings, None, Some(plan), inherited, self.end_nodes(Afterwards::Rollback))
    }

    pub(super) fn leave_recorder(&self, request: &Request) {
        if let Some(undo) = self.undo.get() {
            undo.take_leave(request);
        }
    }

    /// The program has ended. Its checkpoint goes if it has ended well, and stays if the same command is to resume it.
    pub(super) fn retire_checkpoints(&self, ending: Ending) {
        let Some((Plan { name, resumed_from, .. }, checkpointing)) = self.plan.get() else { return };
        let (folder, last) = (checkpointing.folder, checkpointing.last_number.load(Relaxed));
        let reason_to_keep = match ending {
            Ending::Signal(signal) if !CRASHES.contains(signal) => return self.leave_recorder(&Request::Farewell),
            Ending::Exit(status) if checkpointing.was_told_to_end() || STATUSES_AFTER_SIGNALS.contains(&status) => {
                Some("was told to end")
            }
            Ending::Exit(0) => None,
            _ => (*resumed_from == Some(last)).then_some("has failed before it took a new checkpoint"),
        };
        if let Some(reason) = reason_to_keep {
            self.leave_recorder(&Request::Farewell);
            return say(format_args!(
                "the program {reason}, so {name:?} keeps its checkpoint; remove its files dexrun-checkpoint.* to start afresh"
            ));
        }
        self.leave_recorder(&Request::Stop);
        let retired = match ending {
            Ending::Exit(0) => folder.clear().and_then(|()| folder.drop_removed()),
            _ if last == 0 => folder.clear(),
            _ => folder.set_aside().map(|aside| {
                say(format_args!(
                    "the program has failed, so the same command starts afresh; to resume from checkpoint {last} instead, \
                     give --checkpoint {:?}, and otherwise remove that",
                    name.join(aside)
                ));
            }),
        };
        if let Err(error) = retired {
            say(format_args!("warning: cannot remove the checkpoint in {name:?}: {error}"));
        }
    }
}
