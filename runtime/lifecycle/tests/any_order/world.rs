//! One process of a job with a node, a file and a checkpoint. Its threads do as the machine says, and a judge watches.

use dex_comm::NodeId;
use dex_lifecycle::{
    Aftermath, Checkpoints, Ending, Failure, Fate, Goal, Lifecycle, OWN_FAILURE, Outcome, SUSPENDED, Sequel, Setup,
    Step as Order, Turn, Witness,
};

/// The program has two, and each source of failures has one.
const THREADS: usize = 5;
const MESH: usize = 2;
const WATCH: usize = 3;
const SUPERVISOR: usize = 4;
pub const MOST_LOSSES: u8 = 1;
const ENDINGS: [Ending; 4] = [Ending::Exit(0), Ending::Exit(1), Ending::Signal(2), Ending::Signal(11)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    /// Nobody pings a node, so one that is stopped is waited for.
    NoWatch,
    NodesEndBeforeWriteBack,
    /// A thread that has lost its turn goes on with the next one.
    LostTurnGoesOn,
    /// A thread that fails does not say that it has the turn.
    TurnForgotten,
    /// A write-back that has failed counts as done.
    LossIgnored,
    EndedChildHidden,
    SignalForgotten,
    LossesUncounted,
    /// A fatal signal is passed on as an exit.
    KillLooksLikeExit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Violation {
    NeverEnds,
    EndsTwice,
    WrongStatus,
    NodesEndedFirst,
    CheckpointDropped,
    CheckpointLeft,
    WrongRollback,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    Start,
    Store,
    Checkpoint,
    TellToEnd,
    EndChild,
    Request(usize, Goal),
    StopNode,
    KillNode,
    /// That thread reports the node's loss.
    Notice(usize),
    /// It fails by itself.
    Panic(usize),
    /// It takes its step.
    Work(usize),
    /// The same, where that proves impossible.
    Falter(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Thread {
    Free,
    Closing(Turn),
    Halted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Node {
    Alive,
    Stopped,
    Dead,
    Ended,
}

/// What an exec takes away.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Image {
    machine: Lifecycle,
    threads: [Thread; THREADS],
    node: Node,
    has_started: bool,
    /// The node has stores that the file lacks.
    is_dirty: bool,
    /// The first request, unless a failure came before it.
    goal: Option<Goal>,
    has_failed: bool,
    has_loss: bool,
    has_complained: bool,
    is_settled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    setup: Setup,
    bug: Option<Bug>,
    image: Image,
    aftermath: Aftermath,
    /// Each stop, kill, panic and new start uses one up.
    mishaps_left: u8,
    rollbacks: u8,
    has_ended: bool,
    violation: Option<Violation>,
}

impl Image {
    fn new(setup: Setup) -> Self {
        Self {
            machine: Lifecycle::new(setup),
            threads: [Thread::Free; THREADS],
            node: Node::Alive,
            has_started: false,
            is_dirty: false,
            goal: None,
            has_failed: false,
            has_loss: false,
            has_complained: false,
            is_settled: false,
        }
    }
}

impl World {
    pub fn new(setup: Setup, mishaps: u8, bug: Option<Bug>) -> Self {
        let last_checkpoint = setup.checkpoints.and_then(|it| it.resumed_from).unwrap_or(0);
        Self {
            setup,
            bug,
            image: Image::new(setup),
            aftermath: Aftermath { last_checkpoint, ..Aftermath::default() },
            mishaps_left: mishaps,
            rollbacks: 0,
            has_ended: false,
            violation: None,
        }
    }

    fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    fn require(&mut self, holds: bool, otherwise: Violation) {
        self.violation = self.violation.or((!holds).then_some(otherwise));
    }

    fn goals(&self) -> Vec<Goal> {
        let (may_restart, saves) = (self.mishaps_left > 0, self.aftermath.last_checkpoint > 0);
        let others = [
            (Goal::Exec, may_restart),
            (Goal::GoNative, self.setup.role.is_child()),
            (Goal::Suspend, saves),
            (Goal::Drill, saves && may_restart),
        ];
        ENDINGS.map(Goal::End).into_iter().chain(others.into_iter().filter(|it| it.1).map(|it| it.0)).collect()
    }

    /// Whether the thread's step waits for a node that will not answer.
    fn is_blocked(&self, turn: Turn) -> bool {
        let Image { machine, node, is_dirty, .. } = &self.image;
        let is_silent = matches!(node, Node::Stopped | Node::Dead);
        match machine.poll_step(turn) {
            Some(Order::WriteBack) => *is_dirty && is_silent && !self.has(Bug::LossIgnored),
            Some(Order::EndNodes(_)) => is_silent && !machine.has_failed(),
            _ => false,
        }
    }

    fn steps_of(&self, thread: usize) -> Vec<Step> {
        let Image { machine, threads, node, has_started, .. } = &self.image;
        let mut steps = Vec::new();
        match (threads[thread], thread, node) {
            (Thread::Halted, ..) => return steps,
            (Thread::Closing(turn), ..) if self.is_blocked(turn) => return steps,
            (Thread::Closing(turn), ..) => {
                let may_falter = matches!(machine.poll_step(turn), Some(Order::ReportLoss(_) | Order::CloseOutput));
                steps.extend([Step::Work(thread)].into_iter().chain(may_falter.then_some(Step::Falter(thread))));
            }
            (_, MESH, Node::Dead) => steps.push(Step::Notice(thread)),
            (_, WATCH, Node::Stopped) if !self.has(Bug::NoWatch) => steps.push(Step::Notice(thread)),
            (_, SUPERVISOR, Node::Dead) if self.setup.has_agents => steps.push(Step::Notice(thread)),
            (_, MESH.., _) => return steps,
            (_, 0, Node::Alive) if !has_started => steps.push(Step::Start),
            _ if *has_started => steps.extend(self.goals().into_iter().map(|goal| Step::Request(thread, goal))),
            _ => return steps,
        }
        steps.extend((self.mishaps_left > 0).then_some(Step::Panic(thread)));
        steps
    }

    fn give_turn(&mut self, thread: usize, turn: Option<Turn>) {
        self.image.threads[thread] = turn.map_or(Thread::Halted, Thread::Closing);
    }

    fn fail(&mut self, thread: usize, failure: Failure) {
        let own = if let Thread::Closing(turn) = self.image.threads[thread] { Some(turn) } else { None };
        let own = own.filter(|_| !self.has(Bug::TurnForgotten));
        self.image.has_failed = true;
        self.image.has_loss |= failure.is_loss();
        let turn = match thread {
            SUPERVISOR if own.is_none() && failure.is_loss() => self.image.machine.handle_account(failure),
            _ => self.image.machine.handle_failure(failure, own),
        };
        self.give_turn(thread, turn);
    }

    fn request(&mut self, thread: usize, goal: Goal) {
        self.image.goal = self.image.goal.or((!self.image.has_failed).then_some(goal));
        let told = match goal {
            Goal::End(Ending::Signal(2)) if self.has(Bug::KillLooksLikeExit) => Goal::End(Ending::Exit(130)),
            goal => goal,
        };
        let turn = self.image.machine.handle_request(told);
        self.give_turn(thread, turn);
    }

    fn work(&mut self, thread: usize, mut outcome: Outcome) {
        let Thread::Closing(turn) = self.image.threads[thread] else { unreachable!("it has a step") };
        let Some(order) = self.image.machine.poll_step(turn) else {
            let is_newer = |other: &Thread| matches!(other, Thread::Closing(newer) if *newer != turn);
            let newer = self.image.threads.into_iter().find(is_newer).filter(|_| self.has(Bug::LostTurnGoesOn));
            self.image.threads[thread] = newer.unwrap_or(Thread::Halted);
            return;
        };
        let is_closer = |other: &&Thread| **other == Thread::Closing(turn);
        self.require(self.image.threads.iter().filter(is_closer).count() == 1, Violation::EndsTwice);
        match order {
            Order::WriteBack if self.has(Bug::NodesEndBeforeWriteBack) => {}
            Order::WriteBack => self.image.is_dirty &= self.image.node != Node::Alive,
            Order::Complain(..) => self.image.has_complained = true,
            Order::EndNodes(sequel) => outcome = self.end_nodes(sequel),
            Order::SettleCheckpoint(fate) => self.settle(fate),
            Order::Exit(ending) => return self.exit(ending),
            Order::Abandon(_) => return self.abandon(),
            Order::Proceed => return self.proceed(),
            Order::RollBack(loss) => return self.roll_back(loss.is_some()),
            Order::AwaitAccount | Order::EndChildren | Order::ReportLoss(_) | Order::CloseOutput => {}
            Order::WarnOfEndedChild | Order::Judge(_) => {}
        }
        self.image.machine.handle_outcome(turn, outcome);
    }

    fn end_nodes(&mut self, sequel: Sequel) -> Outcome {
        let Image { node, is_dirty, has_failed, .. } = self.image;
        self.require(node != Node::Ended, Violation::EndsTwice);
        self.require(!is_dirty || has_failed || sequel == Sequel::Rollback, Violation::NodesEndedFirst);
        self.image.node = Node::Ended;
        Outcome::NodesEnded(Aftermath {
            has_ended_a_child: self.aftermath.has_ended_a_child && !self.has(Bug::EndedChildHidden),
            was_told_to_end: self.aftermath.was_told_to_end && !self.has(Bug::SignalForgotten),
            ..self.aftermath
        })
    }

    fn settle(&mut self, fate: Fate) {
        let Aftermath { has_ended_a_child, was_told_to_end, last_checkpoint } = self.aftermath;
        let is_whole = !self.image.is_dirty && !has_ended_a_child;
        let ending = if let Some(Goal::End(ending)) = self.image.goal { Some(ending) } else { None };
        let is_done = is_whole && ending == Some(Ending::Exit(0)) && !was_told_to_end;
        let is_own_fault = is_whole
            && (ending == Some(Ending::Signal(11)) || ending == Some(Ending::Exit(1)) && !was_told_to_end)
            && self.setup.checkpoints.is_some_and(|it| it.resumed_from != Some(last_checkpoint));
        match fate {
            Fate::Keep(_) => self.require(!is_done && !is_own_fault, Violation::CheckpointLeft),
            Fate::Remove => self.require(is_done, Violation::CheckpointDropped),
            Fate::Clear => self.require(is_own_fault && last_checkpoint == 0, Violation::CheckpointDropped),
            Fate::SetAside(number) => {
                self.require(is_own_fault && number == last_checkpoint, Violation::CheckpointDropped);
            }
        }
        self.image.is_settled = true;
    }

    fn exit(&mut self, ending: Ending) {
        let Image { node, is_dirty, goal, has_loss, has_complained, is_settled, .. } = self.image;
        let is_short_of_a_child = self.aftermath.has_ended_a_child && !self.setup.role.is_child();
        let is_right = match goal {
            Some(Goal::Suspend) if ending == Ending::Exit(SUSPENDED) => !is_dirty || has_loss,
            _ if has_complained => ending == Ending::Exit(OWN_FAILURE),
            Some(Goal::End(Ending::Exit(0))) if is_short_of_a_child => ending == Ending::Exit(OWN_FAILURE),
            goal => goal == Some(Goal::End(ending)) && !is_dirty,
        };
        self.require(is_right, Violation::WrongStatus);
        self.require(node == Node::Ended, Violation::NeverEnds);
        self.require(has_complained != is_settled || self.setup.checkpoints.is_none(), Violation::CheckpointLeft);
        self.has_ended = true;
    }

    fn abandon(&mut self) {
        self.require(self.image.has_failed, Violation::WrongStatus);
        self.has_ended = true;
    }

    fn proceed(&mut self) {
        self.require(!self.image.is_dirty, Violation::NodesEndedFirst);
        match self.image.goal {
            Some(Goal::Exec) => self.start_over(false),
            goal => {
                self.require(goal == Some(Goal::GoNative), Violation::WrongStatus);
                self.has_ended = true;
            }
        }
    }

    fn roll_back(&mut self, is_for_a_loss: bool) {
        let Image { goal, has_loss, has_started, .. } = self.image;
        self.rollbacks += u8::from(is_for_a_loss);
        let has_a_checkpoint = self.setup.checkpoints.is_some_and(|it| it.is_resuming || has_started);
        let is_wanted = match goal {
            Some(Goal::End(Ending::Signal(2)) | Goal::Suspend) => false,
            goal => has_loss && is_for_a_loss || goal == Some(Goal::Drill),
        };
        self.require(has_a_checkpoint && is_wanted && self.rollbacks <= MOST_LOSSES, Violation::WrongRollback);
        let is_counted = is_for_a_loss && !self.has(Bug::LossesUncounted);
        if let Some(checkpoints) = self.setup.checkpoints.as_mut().filter(|_| is_counted) {
            checkpoints.losses_left -= 1;
        }
        self.start_over(true);
    }

    fn start_over(&mut self, is_resuming: bool) {
        self.require(self.image.node == Node::Ended, Violation::NeverEnds);
        self.setup.checkpoints = self.setup.checkpoints.map(|it| Checkpoints { is_resuming, ..it });
        self.image = Image::new(self.setup);
    }
}

impl dex_model_check::World for World {
    type Step = Step;
    type Violation = Violation;

    fn steps(&self) -> Vec<Step> {
        if self.has_ended {
            return Vec::new();
        }
        let Image { threads, node, has_started, is_dirty, .. } = self.image;
        let runs = has_started && threads == [Thread::Free; THREADS];
        let saves = runs && self.setup.checkpoints.is_some();
        let is_exposed = node == Node::Alive && self.mishaps_left > 0;
        let events = [
            (Step::Store, runs && !is_dirty && node == Node::Alive),
            (Step::Checkpoint, saves && self.aftermath.last_checkpoint < 2),
            (Step::TellToEnd, saves && !self.aftermath.was_told_to_end),
            (Step::EndChild, runs && !self.aftermath.has_ended_a_child),
            (Step::StopNode, is_exposed),
            (Step::KillNode, is_exposed || node == Node::Stopped && self.mishaps_left > 0),
        ];
        let events = events.into_iter().filter(|it| it.1).map(|it| it.0);
        events.chain((0..THREADS).flat_map(|thread| self.steps_of(thread))).collect()
    }

    fn take(&mut self, step: Step) {
        if let Step::StopNode | Step::KillNode | Step::Panic(_) | Step::Request(_, Goal::Exec | Goal::Drill) = step {
            self.mishaps_left -= 1;
        }
        match step {
            Step::Start => {
                self.image.has_started = true;
                self.image.machine.handle_start();
            }
            Step::Store => self.image.is_dirty = true,
            Step::Checkpoint => self.aftermath.last_checkpoint += 1,
            Step::TellToEnd => self.aftermath.was_told_to_end = true,
            Step::EndChild => self.aftermath.has_ended_a_child = true,
            Step::Request(thread, goal) => self.request(thread, goal),
            Step::StopNode => self.image.node = Node::Stopped,
            Step::KillNode => self.image.node = Node::Dead,
            Step::Notice(thread) => {
                let witness = [Witness::Connection, Witness::Silence, Witness::Agent][thread - MESH];
                self.fail(thread, Failure::LostNode { node: NodeId::new(1), witness, cause: String::new() });
            }
            Step::Panic(thread) => self.fail(thread, Failure::Bug(String::new())),
            Step::Work(thread) => self.work(thread, Outcome::Done),
            Step::Falter(thread) => self.work(thread, Outcome::Impossible),
        }
    }

    fn violation(&self) -> Option<Violation> {
        self.violation.or_else(|| (!self.has_ended && self.steps().is_empty()).then_some(Violation::NeverEnds))
    }
}
