//! Threads that write, signal, spawn and exit, and a coordinator that takes cuts of them or gives up.

use dex_checkpoint::{Cut, Order, Phase};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    /// A thread stops counting when it leaves the table, before it has woken its joiner.
    EarlyExit,
    /// A thread reads its pending signals as it stops.
    EarlyReport,
    /// A new thread announces itself, where its parent should.
    LateBirth,
    /// A new thread does not look at the phase.
    BlindNewborn,
    /// A thread that has stopped goes on only after it has reported.
    NoAbandoning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Violation {
    EffectDuringCut,
    WrongReport,
    ThreadLeftOut,
    NeverEnds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Life {
    Unborn,
    Starting,
    Running,
    /// It has been told to stop, and its message is on the way.
    Stopping,
    Stopped,
    Exiting,
    Gone,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Thread {
    life: Life,
    deeds_left: u8,
    is_interrupted: bool,
    pending: u8,
    report: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    Start(usize),
    Signal(usize, usize),
    Spawn(usize, usize),
    Exit(usize),
    WakeJoiner(usize),
    Notice(usize),
    Stop(usize),
    Obey(usize),
    Begin,
    AskForReports,
    Save,
    GiveUp,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    cut: Cut<usize>,
    threads: Vec<Thread>,
    cuts_left: u8,
    give_ups_left: u8,
    bug: Option<Bug>,
    violation: Option<Violation>,
}

impl World {
    /// The first thread never exits, since the job would end with it.
    pub fn new(threads: usize, deeds: u8, cuts: u8, give_ups: u8, bug: Option<Bug>) -> Self {
        let unborn = Thread { life: Life::Unborn, deeds_left: deeds, is_interrupted: false, pending: 0, report: None };
        let (threads, cut) = (vec![unborn; threads], Cut::default());
        let mut world = Self { cut, threads, cuts_left: cuts, give_ups_left: give_ups, bug, violation: None };
        world.threads[0].life = Life::Running;
        world.cut.handle_birth(0);
        world
    }

    fn with_life(&self, lives: &'static [Life]) -> impl Iterator<Item = usize> {
        (0..self.threads.len()).filter(|id| lives.contains(&self.threads[*id].life))
    }

    fn order(&self, id: usize) -> Order {
        match self.cut.poll_order(id) {
            Order::Go if self.bug == Some(Bug::NoAbandoning) && self.threads[id].report.is_none() => Order::Wait,
            order => order,
        }
    }

    fn save(&mut self) {
        for thread in self.threads.iter().filter(|thread| ![Life::Unborn, Life::Gone].contains(&thread.life)) {
            if thread.life != Life::Stopped {
                self.violation.get_or_insert(Violation::ThreadLeftOut);
            } else if thread.report != Some(thread.pending) {
                self.violation.get_or_insert(Violation::WrongReport);
            }
        }
        self.cut.end();
    }
}

impl dex_model_check::World for World {
    type Step = Step;
    type Violation = Violation;

    fn steps(&self) -> Vec<Step> {
        let mut steps = Vec::new();
        for (id, thread) in self.threads.iter().enumerate() {
            match thread.life {
                Life::Starting => steps.push(Step::Start(id)),
                Life::Stopping => steps.push(Step::Stop(id)),
                Life::Exiting => steps.push(Step::WakeJoiner(id)),
                Life::Stopped if self.order(id) != Order::Wait => steps.push(Step::Obey(id)),
                Life::Running => {
                    steps.extend(thread.is_interrupted.then_some(Step::Notice(id)));
                    if thread.deeds_left > 0 {
                        let others = self.with_life(&[Life::Running, Life::Stopped]).filter(|other| *other != id);
                        steps.extend(others.map(|other| Step::Signal(id, other)));
                        steps.extend(self.with_life(&[Life::Unborn]).next().map(|child| Step::Spawn(id, child)));
                        steps.extend((id != 0).then_some(Step::Exit(id)));
                    }
                }
                _ => {}
            }
        }
        match self.cut.phase() {
            Phase::Idle => steps.extend((self.cuts_left > 0).then_some(Step::Begin)),
            Phase::Stopping => steps.extend((self.give_ups_left > 0).then_some(Step::GiveUp)),
            Phase::Stopped => steps.push(Step::AskForReports),
            Phase::Reporting => {}
            Phase::Complete => steps.push(Step::Save),
        }
        steps
    }

    fn take(&mut self, step: Step) {
        if let Step::Signal(id, _) | Step::Spawn(id, _) | Step::Exit(id) = step {
            self.threads[id].deeds_left -= 1;
        }
        let has_effect = matches!(step, Step::Signal(..) | Step::Spawn(..) | Step::WakeJoiner(_));
        if has_effect && self.cut.phase() == Phase::Complete {
            self.violation = Some(Violation::EffectDuringCut);
        }
        match step {
            Step::Start(id) => {
                if self.bug == Some(Bug::LateBirth) {
                    self.cut.handle_birth(id);
                }
                self.threads[id].life = Life::Running;
                self.threads[id].is_interrupted |= self.bug != Some(Bug::BlindNewborn);
            }
            Step::Signal(_, to) => self.threads[to].pending += 1,
            Step::Spawn(_, child) => {
                self.threads[child].life = Life::Starting;
                if self.bug != Some(Bug::LateBirth) {
                    self.cut.handle_birth(child);
                }
            }
            Step::Exit(id) => {
                self.threads[id].life = Life::Exiting;
                if self.bug == Some(Bug::EarlyExit) {
                    self.cut.handle_exit(id);
                }
            }
            Step::WakeJoiner(id) => {
                self.threads[id].life = Life::Gone;
                self.cut.handle_exit(id);
            }
            Step::Notice(id) => {
                self.threads[id].is_interrupted = false;
                if self.cut.phase() == Phase::Stopping {
                    self.threads[id].life = Life::Stopping;
                }
            }
            Step::Stop(id) => {
                let thread = &mut self.threads[id];
                thread.life = Life::Stopped;
                thread.report = (self.bug == Some(Bug::EarlyReport)).then_some(thread.pending);
                self.cut.handle_stop(id);
            }
            Step::Obey(id) if self.order(id) == Order::Go => self.threads[id].life = Life::Running,
            Step::Obey(id) => {
                let thread = &mut self.threads[id];
                thread.report.get_or_insert(thread.pending);
                self.cut.handle_report(id);
            }
            Step::Begin => {
                self.cuts_left -= 1;
                self.cut.begin().into_iter().for_each(|id| self.threads[id].is_interrupted = true);
            }
            Step::AskForReports => self.cut.ask_for_reports(),
            Step::Save => self.save(),
            Step::GiveUp => {
                self.give_ups_left -= 1;
                self.cut.end();
            }
        }
    }

    fn violation(&self) -> Option<Violation> {
        let is_waiting = self.cut.phase() != Phase::Idle || self.with_life(&[Life::Stopped]).next().is_some();
        self.violation.or((is_waiting && self.steps().is_empty()).then_some(Violation::NeverEnds))
    }
}
