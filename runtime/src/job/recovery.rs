//! What checkpoints change about a job's life: it may start from one, a lost node does not end it, and its end may
//! remove them.

use dex_checkpoint::Store;

use super::ending::{Afterwards, Job};
use super::join::FATAL_LOSS;
use crate::arch::Attention;
use crate::checkpoint::{Obstacle, Plan, PlanHandover, Resumption};
use crate::cluster::Settings;
use crate::host::{Ending, SigSet, fail, say, set_host_mask};
use crate::origin::{Binding, Checkpointing, Inherited};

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
        let plan = job.plan.get_or_init(|| plan);
        settings.checkpoints.are_taken = true;
        settings.checkpoints.takes_sigusr1 = plan.schedule.triggers.signals().contains(libc::SIGUSR1);
        Self { job, plan, checkpointing, store: resumed(job, Store::open(checkpointing.folder).map_err(Into::into)) }
    }

    /// It may wait for input, and the signals in `interrupts` may end that.
    pub fn check(&self, settings: &mut Settings, interrupts: SigSet) -> Resumption<'_> {
        set_host_mask(SigSet::ALL.without(interrupts));
        let resumption = resumed(self.job, Resumption::check(self.plan, self.checkpointing, &self.store));
        set_host_mask(SigSet::ALL);
        settings.checkpoints.resumed = Some(resumption.persona());
        settings.keep_cpus();
        resumption
    }
}

/// Ends the job if a step of resuming has failed.
pub(super) fn resumed<T>(job: &Job, step: Result<T, Obstacle>) -> T {
    step.unwrap_or_else(|obstacle| {
        let plan = job.plan.get().expect("only a job with a plan resumes");
        plan.rollback.iter().filter(|loss| !loss.is_empty()).for_each(|loss| say(format_args!("{loss}")));
        fail(format_args!("cannot resume from {:?}: {obstacle}", plan.name))
    })
}

impl Job {
    pub(super) fn retract_plan(&self) -> Option<PlanHandover> {
        Some(self.plan.get()?.retract(self.process.get()?.checkpointing?))
    }

    /// For the thread that has the last word. It returns only if the job must end, with any further line for the user.
    pub(super) fn recover(&self, cause: &str) -> Option<String> {
        let process = self.process.get().filter(|_| std::process::id() == self.pid)?;
        let (plan, checkpointing) = (self.plan.get()?, process.checkpointing?);
        let settings = self.settings.after_loss(cause)?;
        let cure = "the same command resumes the job";
        if plan.losses >= plan.schedule.most_losses {
            return Some(format!("giving up, since --max-losses is {}; {cure}", plan.schedule.most_losses));
        }
        // Without the records' locks, which a thread that has been halted may hold.
        process.threads.all().iter().for_each(|thread| thread.block.demand(Attention::Signal, true));
        if !checkpointing.streams.close() {
            return Some(format!("giving up, since it is unknown how much output has been passed on; {cure}"));
        }
        self.go_back(settings, cause.strip_suffix(FATAL_LOSS).unwrap_or(cause).into())
    }

    /// Starts over from the last checkpoint. `loss` is the line about a lost node, and is empty for a drill.
    pub(super) fn go_back(&self, settings: Settings, loss: String) -> ! {
        let mut plan = self.retract_plan().expect("the job takes checkpoints");
        plan.losses += u8::from(!loss.is_empty());
        plan.rollback = Some(loss);
        let inherited = Inherited::of_limits(*self.process.limits.mapping.lock(), Binding::anywhere(settings.topology));
        self.start_over(settings, None, Some(plan), inherited, self.end_nodes(Afterwards::Rollback))
    }

    /// The program has ended. Its checkpoints go, unless something else has ended it.
    pub(super) fn retire_checkpoints(&self, ending: Ending) {
        let checkpointing = self.process.get().and_then(|process| process.checkpointing);
        let Some((plan, checkpointing)) = self.plan.get().zip(checkpointing) else { return };
        match ending {
            Ending::Signal(signal) if !CRASHES.contains(signal) => {}
            Ending::Exit(status) if checkpointing.was_told_to_end() || STATUSES_AFTER_SIGNALS.contains(&status) => {
                say(format_args!("the program was told to end, so {:?} keeps its checkpoint", plan.name));
            }
            _ => {
                if let Err(error) = checkpointing.folder.clear() {
                    say(format_args!("warning: cannot remove the checkpoint in {:?}: {error}", plan.name));
                }
            }
        }
    }
}
