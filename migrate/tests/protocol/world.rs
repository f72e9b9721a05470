//! One thread and its shadow on a few nodes, driven as the runtime drives them, with every race left open.

use std::collections::VecDeque;
use std::time::Duration;

use dex_comm::{NodeId, NodeSet};
use dex_dsm::ORIGIN;
use dex_migrate::{Dispatch, MigrationReason, Notices, Placement, Residents, Tid, Topology, Tracker};

const TID: Tid = Tid(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    /// A thread that is sent on is not told of a signal whose notice missed it.
    DispatchForgetsSignal,
    /// A notice can reach a node before the thread that it is for.
    NoticeOvertakesThread,
    /// A thread clears its notices after the call that they ask for.
    NoticeClearedLate,
    /// A thread that is told of a signal runs the handler without taking the signal from its shadow.
    HandlerWithoutAsking,
    /// The origin takes a new placement for a departure, and sends the thread again.
    ResendOnNewPlacement,
    /// A shadow goes on answering after another thread's exec.
    AnswerAfterExec,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Violation {
    NotInOnePlace,
    SignalLost,
    SignalDeliveredTwice,
    SignalDeliveredAfterExec,
    MoveNeverEnds,
}

/// What the program, a policy or the outside world may do at any moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    Signal,
    /// By a policy or another thread.
    Move(MigrationReason),
    /// To the CPU of one node, by another thread.
    SetAffinity(NodeId),
    /// By another thread.
    Exec,
    /// The rest are the thread's own doing.
    Call,
    Leave(MigrationReason),
    Exit,
}

pub const VISIT: MigrationReason = MigrationReason::Visit(Duration::ZERO);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// The event with this index happens.
    Happen(usize),
    /// The message at this index of the queue to this node arrives.
    Deliver(usize, usize),
    /// The departure, or the call, reaches the origin.
    Route,
    Serve,
    TakeAnswer,
    /// The shadow looks at its signals.
    Review,
    Attend,
    EndVisit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Message {
    Thread(Dispatch, MigrationReason),
    SignalNotice,
    PlacementNotice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Call {
    Ordinary,
    TakeSignal,
    Exit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Computing,
    Calling(Call),
    Answered { call: Call, placement: Placement, has_signal: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Thread {
    node: NodeId,
    phase: Phase,
    /// As it last heard.
    placement: Placement,
    notices: Notices,
    is_visiting: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    bug: Option<Bug>,
    events: Vec<Event>,
    tracker: Tracker,
    residents: Vec<Residents<()>>,
    /// From the origin to each node, itself included.
    queues: Vec<VecDeque<Message>>,
    /// On its way to the origin.
    departure: Option<MigrationReason>,
    thread: Option<Thread>,
    /// With the shadow, which has not looked since the last came if `needs_review`.
    pending_signals: u8,
    needs_review: bool,
    /// Sent, less delivered.
    signals_owed: u8,
    has_execed: bool,
    has_exited: bool,
    violation: Option<Violation>,
}

impl World {
    /// A new thread that belongs on node 1. Each of `events` happens once, in any order.
    pub fn new(nodes: usize, events: &[Event], bug: Option<Bug>) -> Self {
        let topology = Topology::uniform(nodes, 1);
        let placement = Placement { node: NodeId::new(1), cpu: 1, allowed: NodeSet::first(nodes) };
        Self {
            bug,
            events: events.to_vec(),
            tracker: Tracker::new(TID, topology, placement, topology.all_cpus()),
            residents: vec![Residents::default(); nodes],
            queues: vec![VecDeque::new(); nodes],
            departure: Some(MigrationReason::Placed),
            thread: None,
            pending_signals: 0,
            needs_review: false,
            signals_owed: 0,
            has_execed: false,
            has_exited: false,
            violation: None,
        }
    }

    fn is_at_origin(&self) -> bool {
        self.thread.is_some_and(|thread| thread.node == ORIGIN)
    }

    /// At the origin a thread runs on its shadow, and sees its signals by itself.
    fn has_notice(&self, thread: Thread) -> bool {
        thread.notices != Notices::default() || self.is_at_origin() && self.pending_signals > 0
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Signal => {
                (self.pending_signals, self.signals_owed) = (self.pending_signals + 1, self.signals_owed + 1);
                self.needs_review = true;
            }
            Event::Move(reason) => {
                let node = self.tracker.handle_move(reason);
                self.announce_placement(node);
            }
            Event::SetAffinity(node) => {
                let node = self.tracker.handle_affinity([node.index()].into_iter().collect());
                self.announce_placement(node);
            }
            Event::Exec => {
                self.tracker.handle_end();
                self.has_execed = true;
            }
            Event::Call => self.call(Call::Ordinary),
            Event::Leave(reason) => self.leave(reason),
            Event::Exit => self.call(Call::Exit),
        }
    }

    fn announce_placement(&mut self, node: Option<NodeId>) {
        match node {
            Some(_) if self.bug == Some(Bug::ResendOnNewPlacement) => self.route(MigrationReason::Placed),
            Some(node) => self.queues[node.index()].push_back(Message::PlacementNotice),
            None => {}
        }
    }

    fn route(&mut self, reason: MigrationReason) {
        if let Some(mut dispatch) = self.tracker.handle_departure(reason) {
            dispatch.has_signal &= self.bug != Some(Bug::DispatchForgetsSignal);
            self.queues[dispatch.to.index()].push_back(Message::Thread(dispatch, reason));
        }
    }

    fn receive(&mut self, node: NodeId, message: Message) {
        let residents = &mut self.residents[node.index()];
        match (message, self.thread.as_mut().filter(|_| residents.host_of(TID).is_some())) {
            (Message::Thread(Dispatch { placement, has_signal, .. }, reason), _) => {
                let notices = residents.handle_arrival(TID, (), has_signal);
                let is_visiting = reason == VISIT;
                self.thread = Some(Thread { node, phase: Phase::Computing, placement, notices, is_visiting });
            }
            (Message::SignalNotice, Some(thread)) => thread.notices.signal = true,
            (Message::PlacementNotice, Some(thread)) => thread.notices.orders = true,
            (_, None) => {}
        }
    }

    fn call(&mut self, call: Call) {
        self.thread.as_mut().unwrap().phase = Phase::Calling(call);
    }

    fn attend(&mut self) {
        let thread = self.thread.as_mut().unwrap();
        let was_told = thread.notices.signal;
        if self.bug != Some(Bug::NoticeClearedLate) {
            thread.notices = Notices::default();
        }
        if was_told && self.bug == Some(Bug::HandlerWithoutAsking) {
            self.deliver_signal();
        }
        self.call(Call::TakeSignal);
    }

    fn deliver_signal(&mut self) {
        match self.signals_owed.checked_sub(1) {
            _ if self.has_execed => self.violation = Some(Violation::SignalDeliveredAfterExec),
            Some(left) => self.signals_owed = left,
            None => self.violation = Some(Violation::SignalDeliveredTwice),
        }
    }

    fn serve(&mut self) {
        let Some(Thread { phase: Phase::Calling(call), .. }) = self.thread else { unreachable!() };
        match call {
            Call::TakeSignal if self.pending_signals > 0 => {
                self.pending_signals -= 1;
                self.deliver_signal();
            }
            Call::Exit => self.tracker.handle_end(),
            _ => {}
        }
        let has_signal = self.pending_signals > 0 && call != Call::Exit;
        let placement = self.tracker.handle_answer(has_signal);
        self.thread.as_mut().unwrap().phase = Phase::Answered { call, placement, has_signal };
    }

    fn take_answer(&mut self) {
        let thread = self.thread.as_mut().unwrap();
        let Phase::Answered { call, placement, has_signal } = thread.phase else { unreachable!() };
        if call == Call::TakeSignal && self.bug == Some(Bug::NoticeClearedLate) {
            thread.notices = Notices::default();
        }
        (thread.phase, thread.placement) = (Phase::Computing, placement);
        thread.notices.signal |= has_signal;
        if call == Call::Exit {
            self.residents[thread.node.index()].handle_departure(TID);
            (self.thread, self.has_exited) = (None, true);
        } else if placement.node != thread.node && !thread.is_visiting {
            self.leave(MigrationReason::Placed);
        }
    }

    fn leave(&mut self, reason: MigrationReason) {
        let node = self.thread.take().unwrap().node;
        self.residents[node.index()].handle_departure(TID);
        self.departure = Some(reason);
        // A shadow that its thread has left looks at its signals before it sleeps.
        self.needs_review |= node == ORIGIN;
    }
}

impl dex_model_check::World for World {
    type Step = Step;
    type Violation = Violation;

    fn steps(&self) -> Vec<Step> {
        let is_computing = self.thread.is_some_and(|it| it.phase == Phase::Computing && !self.has_notice(it));
        let may_happen = |event: Event| is_computing || !matches!(event, Event::Call | Event::Leave(_) | Event::Exit);
        let mut steps: Vec<_> =
            (0..self.events.len()).filter(|index| may_happen(self.events[*index])).map(Step::Happen).collect();
        let reach = if self.bug == Some(Bug::NoticeOvertakesThread) { usize::MAX } else { 1 };
        for (node, queue) in self.queues.iter().enumerate() {
            steps.extend((0..queue.len().min(reach)).map(|index| Step::Deliver(node, index)));
        }
        steps.extend(self.departure.map(|_| Step::Route));
        steps.extend((self.needs_review && !self.is_at_origin()).then_some(Step::Review));
        let is_served = !self.tracker.has_ended() || self.bug == Some(Bug::AnswerAfterExec);
        steps.extend(self.thread.and_then(|thread| match thread.phase {
            Phase::Computing if self.has_notice(thread) => Some(Step::Attend),
            Phase::Computing => thread.is_visiting.then_some(Step::EndVisit),
            Phase::Calling(_) => is_served.then_some(Step::Serve),
            Phase::Answered { .. } => Some(Step::TakeAnswer),
        }));
        steps
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Happen(index) => {
                let event = self.events.remove(index);
                self.happen(event);
            }
            Step::Deliver(node, index) => {
                let message = self.queues[node].remove(index).unwrap();
                self.receive(NodeId::new(node), message);
            }
            Step::Route => {
                let reason = self.departure.take().unwrap();
                self.route(reason);
            }
            Step::Review => {
                self.needs_review = false;
                if self.pending_signals > 0
                    && let Some(node) = self.tracker.handle_signal()
                {
                    self.queues[node.index()].push_back(Message::SignalNotice);
                }
            }
            Step::Attend => self.attend(),
            Step::Serve => self.serve(),
            Step::TakeAnswer => self.take_answer(),
            Step::EndVisit => {
                self.thread.as_mut().unwrap().is_visiting = false;
                self.call(Call::Ordinary);
            }
        }
    }

    fn violation(&self) -> Option<Violation> {
        let is_thread = |message: &&Message| matches!(message, Message::Thread(..));
        let copies = self.residents.iter().filter(|node| node.host_of(TID).is_some()).count()
            + self.queues.iter().flatten().filter(is_thread).count()
            + usize::from(self.departure.is_some());
        // Only what is left to happen by chance could still disturb it.
        let is_at_rest = self.steps().iter().all(|step| matches!(step, Step::Happen(_)));
        match self.violation {
            Some(violation) => Some(violation),
            None if copies > 1 || copies == 0 && !self.has_exited && !self.has_execed => Some(Violation::NotInOnePlace),
            None if !is_at_rest || self.tracker.has_ended() => None,
            None if self.signals_owed > 0 => Some(Violation::SignalLost),
            None => {
                let is_placed = self.thread.is_some_and(|thread| thread.node == self.tracker.placement().node);
                (!is_placed).then_some(Violation::MoveNeverEnds)
            }
        }
    }
}
