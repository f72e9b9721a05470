//! Shipping machines, model threads and a network that delivers in any order.

mod thread;

use dex_comm::NodeId;
use dex_futex::{Action, FutexAddr, MATCH_ANY, Machine, Message, Outcome, Ticket};
pub use thread::Role;
use thread::{Call, Program, Word};

/// A fault planted around the machines, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    /// Waiters compare the word before they enqueue, not after.
    ReadBeforeEnqueue,
    /// A requeue wakes its waiters without waiting for the moved ones to arrive.
    WakeBeforeTransfer,
    /// Moved waiters are not told where they are.
    SilentMove,
    /// A withdrawal that crosses a wake is reported as a withdrawal.
    WithdrawalBeatsWake,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Violation {
    LostWakeUp,
    RequestNeverEnds,
    WrongWakeCount,
    UnexpectedOutcome,
    StateLeftOver,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Run(usize),
    TimeOut(usize),
    Deliver(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Status {
    Running,
    AboutToEnqueue(Word),
    Enqueuing(Word, u32),
    AboutToRead(Word, u32),
    Asleep,
    Withdrawing,
    Waking { limit: u32 },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Thread {
    node: usize,
    program: Program,
    status: Status,
    ticket: Option<Ticket>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    machines: Vec<Machine>,
    threads: Vec<Thread>,
    addresses: [FutexAddr; 2],
    words: [u32; 2],
    /// Receiver, message and sender; sorted, so that equal worlds compare equal.
    in_flight: Vec<(NodeId, Message, NodeId)>,
    timeouts_left: u32,
    /// Wakes that wakers were told of, less those that waiters were told of.
    wake_balance: i64,
    saw_unexpected_outcome: bool,
    bug: Option<Bug>,
}

impl World {
    /// A world whose mutex and condition variable have the given `homes`.
    pub fn new(nodes: usize, homes: [usize; 2], timeouts: u32, bug: Option<Bug>) -> Self {
        let mut candidates = (0x1000..).step_by(4).map(FutexAddr);
        Self {
            machines: (0..nodes).map(|node| Machine::new(NodeId::new(node), nodes)).collect(),
            threads: Vec::new(),
            addresses: homes.map(|home| candidates.find(|addr| addr.home(nodes).index() == home).unwrap()),
            words: [0; 2],
            in_flight: Vec::new(),
            timeouts_left: timeouts,
            wake_balance: 0,
            saw_unexpected_outcome: false,
            bug,
        }
    }

    pub fn spawn(&mut self, node: usize, role: Role, rounds: u32) {
        self.threads.push(Thread { node, program: Program::new(role, rounds), status: Status::Running, ticket: None });
    }

    fn run(&mut self, index: usize) {
        let thread = &mut self.threads[index];
        let machine = &mut self.machines[thread.node];
        let address = |word: Word| self.addresses[word as usize];
        let reads_early = self.bug == Some(Bug::ReadBeforeEnqueue);
        let (status, ticket) = match thread.status {
            Status::AboutToRead(word, expected) if reads_early || self.words[word as usize] == expected => {
                (Status::Asleep, thread.ticket)
            }
            Status::AboutToRead(..) => return self.withdraw(index),
            Status::AboutToEnqueue(word) => (Status::Enqueuing(word, 0), Some(machine.wait(address(word), MATCH_ANY))),
            _ => match thread.program.step(&mut self.words) {
                None => return,
                Some(Call::Wait { word, expected }) if reads_early => {
                    let unchanged = self.words[word as usize] == expected;
                    (if unchanged { Status::AboutToEnqueue(word) } else { Status::Running }, None)
                }
                Some(Call::Wait { word, expected }) => {
                    (Status::Enqueuing(word, expected), Some(machine.wait(address(word), MATCH_ANY)))
                }
                Some(Call::Wake { word, count: 1 }) if index % 2 == 1 => {
                    (Status::Waking { limit: 1 }, Some(machine.wake_nearby(address(word), MATCH_ANY)))
                }
                Some(Call::Wake { word, count }) => {
                    (Status::Waking { limit: count }, Some(machine.wake(address(word), MATCH_ANY, count)))
                }
                Some(Call::RequeueToMutex) => {
                    let ticket = machine.requeue(address(Word::Condition), address(Word::Mutex), 1, u32::MAX);
                    (Status::Waking { limit: 1 }, Some(ticket))
                }
            },
        };
        (thread.status, thread.ticket) = (status, ticket);
    }

    fn withdraw(&mut self, index: usize) {
        let thread = &mut self.threads[index];
        thread.status = Status::Withdrawing;
        self.machines[thread.node].withdraw(thread.ticket.expect("a waiter has a ticket"));
    }

    fn send(&mut self, from: NodeId, to: NodeId, message: Message) {
        assert_ne!(from, to, "a machine sent itself {message:?}");
        match (self.bug, &message) {
            (Some(Bug::SilentMove), Message::Queued { moves: 1.., .. }) => return,
            (Some(Bug::WakeBeforeTransfer), Message::Transfer { woken, .. }) => {
                let early = woken.iter().map(|waiter| waiter.ticket);
                self.in_flight.extend(early.map(|ticket| (ticket.node(), Message::Woken { ticket }, from)));
            }
            _ => {}
        }
        self.in_flight.push((to, message, from));
    }

    fn notify(&mut self, ticket: Ticket, outcome: Outcome) {
        let Some(thread) = self.threads.iter_mut().find(|thread| thread.ticket == Some(ticket)) else {
            self.saw_unexpected_outcome = true;
            return;
        };
        match (thread.status, outcome) {
            (Status::Enqueuing(word, expected), Outcome::Queued) => {
                thread.status = Status::AboutToRead(word, expected);
                return;
            }
            (Status::Withdrawing, Outcome::Withdrawn) => {}
            (Status::Withdrawing, Outcome::Woken) if self.bug == Some(Bug::WithdrawalBeatsWake) => {}
            (
                Status::Enqueuing(..) | Status::AboutToRead(..) | Status::Asleep | Status::Withdrawing,
                Outcome::Woken,
            ) => {
                self.wake_balance -= 1;
            }
            (Status::Waking { limit }, Outcome::Done { woken, .. }) if woken <= limit => {
                self.wake_balance += i64::from(woken);
            }
            _ => self.saw_unexpected_outcome = true,
        }
        (thread.status, thread.ticket) = (Status::Running, None);
    }
}

impl dex_model_check::World for World {
    type Step = Step;
    type Violation = Violation;

    fn steps(&self) -> Vec<Step> {
        let of_threads = self.threads.iter().enumerate().filter_map(|(index, thread)| match thread.status {
            Status::Running if !thread.program.is_finished() => Some(Step::Run(index)),
            Status::AboutToEnqueue(_) | Status::AboutToRead(..) => Some(Step::Run(index)),
            Status::Asleep if self.timeouts_left > 0 => Some(Step::TimeOut(index)),
            _ => None,
        });
        of_threads.chain((0..self.in_flight.len()).map(Step::Deliver)).collect()
    }

    fn take(&mut self, step: Step) {
        let node = match step {
            Step::Run(index) => {
                self.run(index);
                self.threads[index].node
            }
            Step::TimeOut(index) => {
                self.timeouts_left -= 1;
                self.withdraw(index);
                self.threads[index].node
            }
            Step::Deliver(index) => {
                let (to, message, from) = self.in_flight.remove(index);
                self.machines[to.index()].handle_message(from, message);
                to.index()
            }
        };
        while let Some(action) = self.machines[node].poll_action() {
            match action {
                Action::Send(to, message) => self.send(NodeId::new(node), to, message),
                Action::Notify(ticket, outcome) => self.notify(ticket, outcome),
            }
        }
        self.in_flight.sort_unstable();
    }

    fn violation(&self) -> Option<Violation> {
        if self.saw_unexpected_outcome {
            return Some(Violation::UnexpectedOutcome);
        }
        if !self.in_flight.is_empty() {
            return None;
        }
        let any = |wanted: fn(Status) -> bool| self.threads.iter().any(|thread| wanted(thread.status));
        // A timeout must never be what rescues a sleeper, so it does not count as a way forward.
        let can_run = self.steps().into_iter().any(|step| matches!(step, Step::Run(_)));
        if any(|status| matches!(status, Status::Enqueuing(..) | Status::Withdrawing | Status::Waking { .. })) {
            Some(Violation::RequestNeverEnds)
        } else if self.wake_balance != 0 {
            Some(Violation::WrongWakeCount)
        } else if can_run {
            None
        } else if any(|status| status == Status::Asleep) {
            Some(Violation::LostWakeUp)
        } else {
            (!self.machines.iter().all(Machine::is_idle)).then_some(Violation::StateLeftOver)
        }
    }
}
