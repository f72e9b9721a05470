//! What the machine is asked, and what it asks of its shell.

use crate::failure::Failure;
use crate::fate::{Aftermath, Ending, Fate};

/// `EX_TEMPFAIL`: the job has stopped at a checkpoint, and the same command resumes it.
pub const SUSPENDED: i32 = 75;

/// Why a running program gives up its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Goal {
    End(Ending),
    Exec,
    /// A child goes on without dexrun.
    GoNative,
    /// A checkpoint has just been taken, and the job is to stop there.
    Suspend,
    /// The same, and it is to be resumed at once.
    Drill,
}

/// What the process does once its nodes have ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sequel {
    Nothing,
    NextProgram,
    Rollback,
}

/// Why a job with checkpoints does not go on after a loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum GivingUp {
    TooManyLosses,
    UnknownOutput,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// Bring the stores to shared mappings to their files. Only this waits for the nodes without a bound of its own.
    WriteBack,
    /// Wait a moment for [`Lifecycle::handle_account`](crate::Lifecycle::handle_account).
    AwaitAccount,
    /// Tell the program's children that the job has failed, and give them time to end.
    EndChildren,
    /// Have the program deal with a child's loss. It may be [`Outcome::Impossible`].
    ReportLoss(Failure),
    /// Let nothing more out through the inherited streams. It may be [`Outcome::Impossible`].
    CloseOutput,
    Complain(Failure, Option<GivingUp>),
    /// Collect the nodes' statistics and events, and end them. Its outcome is [`Outcome::NodesEnded`].
    EndNodes(Sequel),
    /// Say that dexrun has ended one of the job's processes.
    WarnOfEndedChild,
    SettleCheckpoint(Fate),
    /// Say whether the nodes were of use.
    Judge(Ending),

    // Each of these is the last.
    Exit(Ending),
    /// Exit at once, after a line about the failure if there is one.
    Abandon(Option<Failure>),
    /// Go on as the [`Goal`] was.
    Proceed,
    /// Start over from the last checkpoint, without what has been lost.
    RollBack(Option<Failure>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Done,
    Impossible,
    NodesEnded(Aftermath),
}
