//! Processes that fork, exec and exit while a saver calls the roll, under every order of events in a small world and
//! under random orders in larger ones.

use std::collections::BTreeSet;

use dex_checkpoint::{Need, RollCall};
use dex_model_check::{World, assert_no_seed_fails, assert_seeds_expose};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Bug {
    /// A child enrols itself, where its parent should.
    LateEnrolment,
    /// The register takes in the latest entries, and then forgets those that have ended.
    LateForgetting,
    /// The saver is content with the answers to its first list.
    OneList,
    /// A new program does not look whether a cut has been called.
    BlindNewborn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Violation {
    ProcessLeftOut,
    NeverEnds,
}

const PLANTED: [(Bug, Violation); 4] = [
    (Bug::LateEnrolment, Violation::ProcessLeftOut),
    (Bug::LateForgetting, Violation::ProcessLeftOut),
    (Bug::OneList, Violation::ProcessLeftOut),
    (Bug::BlindNewborn, Violation::NeverEnds),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Life {
    Unborn,
    /// After a fork or an exec, and without a deputy.
    Starting,
    Running {
        is_woken: bool,
    },
    Forking {
        is_woken: bool,
        child: usize,
    },
    Stopped,
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Step {
    Start(usize),
    Fork(usize, usize),
    Enrol(usize),
    Exec(usize),
    Exit(usize),
    Stop(usize),
    CallCut,
    /// The two halves of making a list.
    BeginList,
    EndList,
    Hear(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Job {
    lives: Vec<Life>,
    execs_left: u8,
    unread: BTreeSet<usize>,
    register: BTreeSet<usize>,
    heard: BTreeSet<usize>,
    is_called: bool,
    is_listing: bool,
    lists: u8,
    roll_call: RollCall<usize>,
    bug: Option<Bug>,
}

impl Job {
    fn new(processes: usize, execs_left: u8, bug: Option<Bug>) -> Self {
        let mut lives = vec![Life::Unborn; processes];
        lives[0] = Life::Starting;
        let (register, heard, is_called, is_listing, lists, roll_call) = Default::default();
        Self { lives, execs_left, unread: [0].into(), register, heard, is_called, is_listing, lists, roll_call, bug }
    }

    fn need(&self) -> Need {
        let need = self.roll_call.poll_need();
        if self.bug == Some(Bug::OneList) && need == Need::List && self.lists > 0 { Need::Nothing } else { need }
    }

    fn prepare_list(&mut self, forgets: bool) {
        match forgets {
            true => self.register.retain(|process| self.lives[*process] != Life::Ended),
            false => self.register.append(&mut self.unread),
        }
    }
}

impl World for Job {
    type Step = Step;
    type Violation = Violation;

    fn steps(&self) -> Vec<Step> {
        let mut steps = match self.need() {
            Need::Nothing => return Vec::new(),
            _ if !self.is_called => vec![Step::CallCut],
            _ if self.is_listing => vec![Step::EndList],
            Need::List => vec![Step::BeginList],
            Need::Answers => {
                let has_answer = |process: &usize| match self.lives[*process] {
                    Life::Stopped => !self.heard.contains(process),
                    Life::Ended => self.roll_call.awaited().any(|awaited| awaited == *process),
                    _ => false,
                };
                (0..self.lives.len()).filter(has_answer).map(Step::Hear).collect()
            }
        };
        for (process, life) in self.lives.iter().enumerate() {
            match life {
                Life::Starting => steps.push(Step::Start(process)),
                Life::Forking { .. } => steps.push(Step::Enrol(process)),
                Life::Running { is_woken } => {
                    steps
                        .extend(self.lives.iter().position(|it| *it == Life::Unborn).map(|it| Step::Fork(process, it)));
                    steps.extend((self.execs_left > 0).then_some(Step::Exec(process)));
                    steps.extend(is_woken.then_some(Step::Stop(process)));
                    // The youngest runs for good, so that a saver who cannot stop it waits for ever.
                    steps.extend((process + 1 < self.lives.len()).then_some(Step::Exit(process)));
                }
                _ => {}
            }
        }
        steps
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Start(process) => {
                self.unread.insert(process);
                self.lives[process] = Life::Running { is_woken: self.is_called && self.bug != Some(Bug::BlindNewborn) };
            }
            Step::Fork(parent, child) => {
                let is_woken = self.lives[parent] == Life::Running { is_woken: true };
                (self.lives[parent], self.lives[child]) = (Life::Forking { is_woken, child }, Life::Starting);
            }
            Step::Enrol(parent) => {
                let Life::Forking { is_woken, child } = self.lives[parent] else { unreachable!() };
                self.unread.extend((self.bug != Some(Bug::LateEnrolment)).then_some(child));
                self.lives[parent] = Life::Running { is_woken };
            }
            Step::Exec(process) => (self.lives[process], self.execs_left) = (Life::Starting, self.execs_left - 1),
            Step::Exit(process) => self.lives[process] = Life::Ended,
            Step::Stop(process) => self.lives[process] = Life::Stopped,
            Step::CallCut => {
                self.is_called = true;
                for life in &mut self.lives {
                    if let Life::Running { is_woken } | Life::Forking { is_woken, .. } = life {
                        *is_woken = true;
                    }
                }
            }
            Step::BeginList => {
                self.is_listing = true;
                self.prepare_list(self.bug != Some(Bug::LateForgetting));
            }
            Step::EndList => {
                (self.is_listing, self.lists) = (false, 1);
                self.prepare_list(self.bug == Some(Bug::LateForgetting));
                self.roll_call.handle_list(self.register.iter().copied());
            }
            Step::Hear(process) => {
                self.heard.insert(process);
                self.roll_call.handle_answer(process);
            }
        }
    }

    fn violation(&self) -> Option<Violation> {
        let is_left_out = |(process, life): (usize, &Life)| match life {
            Life::Unborn | Life::Ended => false,
            life => *life != Life::Stopped || !self.heard.contains(&process),
        };
        match self.need() {
            Need::Nothing => self.lives.iter().enumerate().any(is_left_out).then_some(Violation::ProcessLeftOut),
            _ => self.steps().is_empty().then_some(Violation::NeverEnds),
        }
    }
}

fn simulate(seed: u64, bug: Option<Bug>) -> Option<Violation> {
    let mut random = SmallRng::seed_from_u64(seed);
    Job::new(random.random_range(2..10), random.random_range(0..6), bug)
        .run(|job| job.steps().choose(&mut random).copied())
}

#[test]
fn random_orders_leave_no_process_out() {
    assert_no_seed_fails(|seed| simulate(seed, None));
}

#[test]
fn random_orders_expose_planted_bugs() {
    assert_seeds_expose(&PLANTED, simulate);
}

#[test]
fn no_order_leaves_a_process_out() {
    assert_eq!(Job::new(4, 2, None).search(None), None);
}

#[test]
fn the_search_exposes_planted_bugs() {
    for (bug, violation) in PLANTED {
        assert_eq!(Job::new(4, 2, Some(bug)).search(Some(violation)), Some(violation), "{bug:?}");
    }
}
