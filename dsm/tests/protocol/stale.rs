//! Litmus programs in every order of events, where any access to an absent page may be delegated and leave a stale copy.
//! The outcomes must be exactly those of some interleaving of the threads.
//!
//! Each variable has its own page and is written once, so a frame's value is whether it is the latest of a written page.

use std::collections::BTreeSet;
use std::sync::Mutex;

use dex_comm::{NodeId, NodeSet};
use dex_dsm::coherence::{Fill, Lease, Staleness, Ticket, Time, Want};
use dex_dsm::{Access, PageNumber};
use stateright::{Checker, Model, Property};

use crate::world::World;

/// In two chunks with different homes.
const X: PageNumber = PageNumber(0);
const Y: PageNumber = PageNumber(64);
const fn load(page: PageNumber) -> Instruction {
    (page, Access::Read)
}
const fn store(page: PageNumber) -> Instruction {
    (page, Access::Write)
}

const MOST_STATES: usize = 20_000_000;

type Instruction = (PageNumber, Access);
/// What each thread has loaded.
type Outcome = Vec<Vec<bool>>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    GainIsNoAcquire,
    DelegationIsNoAcquire,
    LateCopyIsMapped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Ready,
    Faulting,
    Delegating(Ticket, NodeId),
    /// With the value in the copy, unless the holder refused.
    Answered(Ticket, Option<bool>),
}

/// A node and its one thread.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    done: usize,
    loaded: Vec<bool>,
    phase: Phase,
    /// A thread whose delegation has failed fetches the page.
    may_delegate: bool,
    may_prefetch: bool,
    staleness: Staleness,
    copy: Option<(PageNumber, bool)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    world: World,
    nodes: Vec<Node>,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Run(usize),
    Delegate(usize, NodeId),
    /// Another thread of the node asks for the page that this one will need next.
    Prefetch(usize),
    Deliver(usize),
}

struct Litmus {
    threads: &'static [&'static [Instruction]],
    bug: Option<Bug>,
    outcomes: Mutex<BTreeSet<Outcome>>,
}

impl Node {
    fn note_acquire(&mut self) {
        assert_eq!(self.staleness.handle_acquire(), self.copy.take().map(|(page, _)| page));
    }

    fn retire(&mut self, loaded: Option<bool>) {
        self.loaded.extend(loaded);
        (self.done, self.may_delegate) = (self.done + 1, true);
    }
}

impl Litmus {
    fn run(&self, State { world, nodes }: &mut State, index: usize) -> Option<()> {
        let (id, (page, access)) = (NodeId::new(index), self.threads[index][nodes[index].done]);
        let node = &mut nodes[index];
        match node.phase {
            Phase::Ready if world.allows(id, page, access) => {
                world.access(id, page, access);
                node.retire((access == Access::Read).then(|| world.written.contains(&page)));
            }
            Phase::Ready if access == Access::Read && node.copy.is_some_and(|(copied, _)| copied == page) => {
                node.retire(node.copy.map(|(_, value)| value));
            }
            Phase::Ready => {
                node.phase = Phase::Faulting;
                let want = Want { need: page, along: page.mask(), access, fill: Fill::Zeros };
                world.drive(id, |machine| machine.handle_fault(Time::ZERO, index, want, Time::MAX));
            }
            Phase::Faulting => {
                world.woken.remove(world.woken.iter().position(|(thread, _)| *thread == index)?);
                if world.allows(id, page, access) {
                    world.access(id, page, access);
                    node.retire((access == Access::Read).then(|| world.written.contains(&page)));
                }
                node.phase = Phase::Ready;
                world.drive(id, |machine| machine.lease(Time::ZERO, &index, page, Lease::OVER));
            }
            Phase::Delegating(ticket, holder) => {
                let is_served = world.allows(holder, page, Access::Write);
                if is_served {
                    world.access(holder, page, access);
                }
                node.phase = Phase::Answered(ticket, is_served.then(|| world.written.contains(&page)));
                if self.bug != Some(Bug::DelegationIsNoAcquire) {
                    nodes[holder.index()].note_acquire();
                }
            }
            Phase::Answered(mut ticket, value) => {
                if self.bug == Some(Bug::LateCopyIsMapped) {
                    let _ = node.staleness.handle_reply(ticket, None);
                    ticket = node.staleness.take_ticket();
                }
                let offered = value.filter(|_| !world.allows(id, page, Access::Read)).map(|_| (page, Time::MAX));
                let (_, may_map) = node.staleness.handle_reply(ticket, offered);
                node.copy = value.filter(|_| may_map).map(|value| (page, value));
                (node.phase, node.may_delegate) = (Phase::Ready, false);
                if access == Access::Write && value.is_some() {
                    node.retire(None);
                }
            }
        }
        Some(())
    }

    fn is_finished(&self, state: &State) -> bool {
        state.nodes.iter().zip(self.threads).all(|(node, program)| node.done == program.len())
    }
}

impl Model for Litmus {
    type State = State;
    type Action = Step;

    /// Each variable begins writable on any node.
    fn init_states(&self) -> Vec<State> {
        let count = self.threads.len();
        let (staleness, loaded) = (Staleness::default(), Vec::new());
        let node = Node {
            done: 0,
            loaded,
            phase: Phase::Ready,
            may_delegate: true,
            may_prefetch: true,
            staleness,
            copy: None,
        };
        let with_holders = |holders: usize| {
            let mut world = World::new(count, None);
            for (page, holder) in [(X, holders % count), (Y, holders / count)] {
                world.prefetch(NodeId::new(holder), page, Access::Write);
            }
            while let Some(packet) = world.network.pop() {
                world.deliver(Time::ZERO, packet);
            }
            world.gainers = NodeSet::EMPTY;
            State { world, nodes: vec![node.clone(); count] }
        };
        (0..count * count).map(with_holders).collect()
    }

    fn actions(&self, State { world, nodes }: &State, steps: &mut Vec<Step>) {
        steps.extend((0..world.network.len()).map(Step::Deliver));
        for (index, node) in nodes.iter().enumerate() {
            let Some(&(page, _)) = self.threads[index].get(node.done) else { continue };
            steps.push(Step::Run(index));
            if node.phase == Phase::Ready && node.may_delegate && !world.allows(NodeId::new(index), page, Access::Read)
            {
                let holders = (0..nodes.len()).map(NodeId::new).filter(|it| world.allows(*it, page, Access::Write));
                steps.extend(holders.map(|holder| Step::Delegate(index, holder)));
            }
            if node.may_prefetch && matches!(node.phase, Phase::Answered(..)) {
                steps.push(Step::Prefetch(index));
            }
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = state.clone();
        match step {
            Step::Run(index) => self.run(&mut next, index)?,
            Step::Delegate(index, holder) => {
                next.nodes[index].phase = Phase::Delegating(next.nodes[index].staleness.take_ticket(), holder);
            }
            Step::Prefetch(index) => {
                let (page, access) = *self.threads[index].get(next.nodes[index].done + 1)?;
                next.nodes[index].may_prefetch = false;
                next.world.prefetch(NodeId::new(index), page, access);
            }
            Step::Deliver(index) => {
                let packet = next.world.network.remove(index);
                next.world.deliver(Time::ZERO, packet);
            }
        }
        for node in std::mem::replace(&mut next.world.gainers, NodeSet::EMPTY)
            .iter()
            .filter(|_| self.bug != Some(Bug::GainIsNoAcquire))
        {
            next.nodes[node.index()].note_acquire();
        }
        next.world.network.sort();
        if self.is_finished(&next) {
            self.outcomes.lock().unwrap().insert(next.nodes.iter().map(|node| node.loaded.clone()).collect());
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always("coherent", |_, state: &State| state.world.violation.is_none())]
    }
}

fn outcomes(threads: &'static [&'static [Instruction]], bug: Option<Bug>) -> BTreeSet<Outcome> {
    let checker = Litmus { threads, bug, outcomes: Mutex::default() }.checker();
    let checker = checker.target_state_count(MOST_STATES).spawn_dfs().join();
    assert!(checker.state_count() < MOST_STATES, "the search was cut short");
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
    checker.model().outcomes.lock().unwrap().clone()
}

fn interleavings(threads: &[&[Instruction]], written: &[PageNumber], loaded: Outcome) -> BTreeSet<Outcome> {
    let after = |index: usize| {
        let (&(page, access), rest) = threads[index].split_first()?;
        let (mut threads, mut written, mut loaded) = (threads.to_vec(), written.to_vec(), loaded.clone());
        threads[index] = rest;
        match access {
            Access::Read => loaded[index].push(written.contains(&page)),
            Access::Write => written.push(page),
        }
        Some(interleavings(&threads, &written, loaded))
    };
    let all: BTreeSet<_> = (0..threads.len()).filter_map(after).flatten().collect();
    if all.is_empty() { [loaded].into() } else { all }
}

/// Store buffering, message passing, load buffering and write-to-read causality, with loads that can leave a copy first.
const PROGRAMS: [&[&[Instruction]]; 4] = [
    &[&[load(Y), store(X), load(Y)], &[load(X), store(Y), load(X)]],
    &[&[store(X), store(Y)], &[load(X), load(Y), load(X)]],
    &[&[load(Y), store(X)], &[load(X), store(Y)]],
    &[&[store(X)], &[load(X), store(Y)], &[load(X), load(Y), load(X)]],
];

fn is_sequentially_consistent(threads: &'static [&'static [Instruction]], bug: Option<Bug>) -> bool {
    outcomes(threads, bug) == interleavings(threads, &[], vec![Vec::new(); threads.len()])
}

#[test]
fn stale_copies_give_only_the_outcomes_of_some_interleaving() {
    for threads in PROGRAMS {
        assert!(is_sequentially_consistent(threads, None), "{threads:?}");
    }
}

#[test]
fn planted_bugs_are_found() {
    for bug in [Bug::GainIsNoAcquire, Bug::DelegationIsNoAcquire, Bug::LateCopyIsMapped] {
        assert!(PROGRAMS.iter().any(|threads| !is_sequentially_consistent(threads, Some(bug))), "{bug:?}");
    }
}
