//! Who ends the process, and by which steps.

use bincode::{Decode, Encode};

use crate::failure::{Failure, OWN_FAILURE, Witness};
use crate::fate::{Aftermath, Ending, Fate};
use crate::step::{GivingUp, Goal, Outcome, SUSPENDED, Sequel, Step};

/// A process's place in its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Role {
    /// The program, where only it has nodes.
    Program,
    /// The program, with `--children spread`.
    Parent,
    /// One of its descendants.
    SpreadChild,
    /// A descendant that stays on the origin, and is under dexrun only for the undo log.
    ConfinedChild,
}

impl Role {
    pub fn is_child(self) -> bool {
        matches!(self, Self::SpreadChild | Self::ConfinedChild)
    }
}

/// What is fixed when a process starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Setup {
    pub role: Role,
    /// Nodes on other hosts have agents, which can tell why one has died.
    pub has_agents: bool,
    pub checkpoints: Option<Checkpoints>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Checkpoints {
    pub losses_left: u8,
    /// The checkpoint that the user's command has found.
    pub resumed_from: Option<u64>,
    /// The process starts from a checkpoint, and so can go back to it even before it runs.
    pub is_resuming: bool,
}

/// The right to take the next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Turn(u8);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Reason {
    Goal(Goal),
    /// With the goal that it has cut short.
    Failure(Failure, Option<Goal>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Closing {
    turn: Turn,
    reason: Reason,
    step: Step,
    aftermath: Aftermath,
    has_account: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lifecycle {
    setup: Setup,
    has_started: bool,
    /// Even if that has come too late to change anything.
    has_failed: bool,
    closing: Option<Closing>,
}

impl Lifecycle {
    pub fn new(setup: Setup) -> Self {
        Self { setup, has_started: false, has_failed: false, closing: None }
    }

    /// The program has been loaded.
    pub fn handle_start(&mut self) {
        self.has_started = true;
    }

    pub fn handle_request(&mut self, goal: Goal) -> Option<Turn> {
        // The checkpoint of a drill has the shared mappings.
        let step = if goal == Goal::Drill { Step::EndNodes(Sequel::Rollback) } else { Step::WriteBack };
        self.closing.is_none().then(|| self.begin(Reason::Goal(goal), step))
    }

    /// `own` is the last turn that the failing thread was given.
    pub fn handle_failure(&mut self, failure: Failure, own: Option<Turn>) -> Option<Turn> {
        self.has_failed = true;
        let interrupted = match &mut self.closing {
            None => None,
            Some(Closing { reason: Reason::Goal(goal), step: Step::WriteBack, .. }) => Some(*goal),
            // No other thread will end the process.
            Some(closing) if own == Some(closing.turn) => {
                closing.step = Step::Abandon(Some(failure));
                return own;
            }
            Some(_) => return None,
        };
        let step = match failure {
            Failure::LostNode { witness: Witness::Connection, .. } if self.setup.has_agents => Step::AwaitAccount,
            _ => self.first_step_after(&failure, interrupted),
        };
        Some(self.begin(Reason::Failure(failure, interrupted), step))
    }

    /// A failure as the supervisor tells it, which knows more than a broken connection does.
    pub fn handle_account(&mut self, account: Failure) -> Option<Turn> {
        match &mut self.closing {
            Some(Closing { reason: Reason::Failure(failure, _), step: Step::AwaitAccount, has_account, .. }) => {
                if !std::mem::replace(has_account, true) {
                    *failure = account;
                }
                None
            }
            _ => self.handle_failure(account, None),
        }
    }

    /// The step that [`Self::poll_step`] gave has been taken.
    pub fn handle_outcome(&mut self, turn: Turn, outcome: Outcome) {
        let Some(mut closing) = self.closing.take_if(|closing| closing.turn == turn) else { return };
        if let Outcome::NodesEnded(aftermath) = outcome {
            let has_ended_a_child = aftermath.has_ended_a_child && !self.setup.role.is_child();
            closing.aftermath = Aftermath { has_ended_a_child, ..aftermath };
        }
        closing.step = match &closing.reason {
            Reason::Goal(goal) => self.step_towards(*goal, &closing.step, closing.aftermath),
            Reason::Failure(failure, interrupted) => self.step_after(failure, *interrupted, &closing.step, outcome),
        };
        self.closing = Some(closing);
    }

    /// `None` if the turn has been taken away.
    pub fn poll_step(&self, turn: Turn) -> Option<Step> {
        self.closing.as_ref().filter(|closing| closing.turn == turn).map(|closing| closing.step.clone())
    }

    pub fn has_account(&self) -> bool {
        self.closing.as_ref().is_some_and(|closing| closing.has_account)
    }

    /// If so, some node may never answer.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    fn begin(&mut self, reason: Reason, step: Step) -> Turn {
        let turn = Turn(self.closing.as_ref().map_or(0, |closing| closing.turn.0 + 1));
        self.closing = Some(Closing { turn, reason, step, aftermath: Aftermath::default(), has_account: false });
        turn
    }

    fn step_towards(&self, goal: Goal, done: &Step, aftermath: Aftermath) -> Step {
        let checkpoints = self.setup.checkpoints;
        match (goal, done) {
            (Goal::Exec, Step::WriteBack) => Step::EndNodes(Sequel::NextProgram),
            (_, Step::WriteBack) => Step::EndNodes(Sequel::Nothing),
            (Goal::Exec | Goal::GoNative, _) => Step::Proceed,
            (Goal::Drill, _) => Step::RollBack(None),
            (Goal::Suspend, Step::EndNodes(_)) => Step::SettleCheckpoint(Fate::Keep(None)),
            (Goal::Suspend, _) => Step::Exit(Ending::Exit(SUSPENDED)),
            (Goal::End(_), Step::EndNodes(_)) if aftermath.has_ended_a_child => Step::WarnOfEndedChild,
            (Goal::End(ending), Step::EndNodes(_) | Step::WarnOfEndedChild) if checkpoints.is_some() => {
                Step::SettleCheckpoint(Fate::after(ending, aftermath, checkpoints.and_then(|it| it.resumed_from)))
            }
            (Goal::End(_), Step::Judge(ending)) => Step::Exit(*ending),
            (Goal::End(Ending::Exit(0)), _) if aftermath.has_ended_a_child => Step::Judge(Ending::Exit(OWN_FAILURE)),
            (Goal::End(ending), _) => Step::Judge(ending),
        }
    }

    fn first_step_after(&self, failure: &Failure, interrupted: Option<Goal>) -> Step {
        match self.setup.role {
            Role::Parent => Step::EndChildren,
            Role::SpreadChild if failure.is_loss() => Step::ReportLoss(failure.clone()),
            _ => self.recover_or_complain(failure, interrupted),
        }
    }

    fn recover_or_complain(&self, failure: &Failure, interrupted: Option<Goal>) -> Step {
        let is_to_stop = match interrupted {
            Some(Goal::End(ending)) => ending.is_kill(),
            other => other == Some(Goal::Suspend),
        };
        let may_recover = |it: &Checkpoints| failure.is_loss() && !is_to_stop && (self.has_started || it.is_resuming);
        match self.setup.checkpoints.filter(may_recover) {
            Some(Checkpoints { losses_left: 0, .. }) => Step::Complain(failure.clone(), Some(GivingUp::TooManyLosses)),
            Some(_) => Step::CloseOutput,
            None => Step::Complain(failure.clone(), None),
        }
    }

    fn step_after(&self, failure: &Failure, interrupted: Option<Goal>, done: &Step, outcome: Outcome) -> Step {
        match (done, outcome) {
            (Step::AwaitAccount, _) => self.first_step_after(failure, interrupted),
            (Step::EndChildren, _) | (Step::ReportLoss(_), Outcome::Impossible) => {
                self.recover_or_complain(failure, interrupted)
            }
            (Step::ReportLoss(_), _) => Step::Abandon(None),
            (Step::CloseOutput, Outcome::Impossible) => Step::Complain(failure.clone(), Some(GivingUp::UnknownOutput)),
            (Step::CloseOutput, _) => Step::EndNodes(Sequel::Rollback),
            (Step::Complain(..), _) => Step::EndNodes(Sequel::Nothing),
            (Step::EndNodes(Sequel::Rollback), _) => Step::RollBack(Some(failure.clone())),
            // The checkpoint is whole, and has all that was to be written back.
            _ if failure.is_loss() && interrupted == Some(Goal::Suspend) => Step::Exit(Ending::Exit(SUSPENDED)),
            _ => Step::Exit(Ending::Exit(failure.status())),
        }
    }
}
