//! Every order of events for three nodes and two pages of one chunk.
//!
//! Each node has one thread, which may fault on either page, for reading or writing, with or without the other page.
//! The number of operations is bounded, so every path ends, and one that ends unsettled is a deadlock.

use dex_comm::{NodeId, NodeSet};
use dex_dsm::coherence::{Fill, Lease, Time, Want};
use dex_dsm::{Access, Chunk, PageMask, PageNumber, Pages};
use stateright::{Checker, Model, Property};

use crate::world::{Bug, World};

const NODES: usize = 3;
const BOTH_PAGES: PageMask = PageMask(0b11);

struct System {
    operations: u8,
    fill: Fill,
    evicts: bool,
    bug: Option<Bug>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    world: World,
    faulting: [Option<Want>; NODES],
    operations_left: u8,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Fault(usize, Want),
    Evict(usize, Option<NodeId>),
    Deliver(usize),
    /// A woken thread makes its access, and its hold ends.
    Resume(usize),
}

impl Model for System {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State { world: World::new(NODES, self.bug), faulting: [None; NODES], operations_left: self.operations }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        steps.extend((0..state.world.network.len()).map(Step::Deliver));
        steps.extend((0..state.world.woken.len()).map(Step::Resume));
        for index in (0..NODES).filter(|_| state.operations_left > 0) {
            let node = NodeId::new(index);
            for (need, access) in
                [0, 1].map(PageNumber).into_iter().flat_map(|page| [(page, Access::Read), (page, Access::Write)])
            {
                if state.faulting[index].is_none() && !state.world.allows(node, need, access) {
                    let want = |along| Want { need, along, access, fill: self.fill };
                    steps.extend([need.mask(), BOTH_PAGES].map(|along| Step::Fault(index, want(along))));
                }
            }
            if self.evicts && state.world.frames.keys().any(|(_, holder)| *holder == node) {
                steps.extend([1, 2].map(|offset| Step::Evict(index, Some(NodeId::new((index + offset) % NODES)))));
            }
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = state.clone();
        let State { world, faulting, operations_left } = &mut next;
        match step {
            Step::Fault(index, want) => {
                (faulting[index], *operations_left) = (Some(want), *operations_left - 1);
                world.drive(NodeId::new(index), |machine| machine.handle_fault(Time::ZERO, index, want, Time::MAX));
            }
            Step::Evict(index, target) => {
                *operations_left -= 1;
                world.drive(NodeId::new(index), |machine| {
                    machine.handle_eviction(Time::ZERO, Pages { chunk: Chunk(0), mask: BOTH_PAGES }, self.fill, target);
                });
            }
            Step::Deliver(index) => {
                let packet = world.network.remove(index);
                world.deliver(Time::ZERO, packet);
            }
            Step::Resume(index) => {
                let (thread, _) = world.woken.remove(index);
                let (node, want) = (NodeId::new(thread), faulting[thread].take()?);
                // Only a page that came for this thread's own request is held for it.
                if !self.evicts || world.allows(node, want.need, want.access) {
                    world.access(node, want.need, want.access);
                }
                world.drive(node, |machine| machine.lease(Time::ZERO, &thread, want.need, Lease::OVER));
            }
        }
        world.gainers = NodeSet::EMPTY;
        world.network.sort();
        world.woken.sort_by_key(|(thread, _)| *thread);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("coherent", |_, state: &State| state.world.violation.is_none()),
            Property::always("every request ends", |_, state: &State| {
                let is_still = state.world.network.is_empty() && state.world.woken.is_empty();
                !is_still || state.world.is_settled() && state.faulting == [None; NODES]
            }),
        ]
    }
}

/// The properties that fail, and the number of states that were looked at.
fn check(system: System) -> (Vec<&'static str>, usize) {
    let stop = stateright::HasDiscoveries::Any;
    let checker = system.checker().finish_when(stop).threads(2).spawn_dfs().join();
    (checker.discoveries().into_keys().collect(), checker.unique_state_count())
}

fn assert_sound(system: System) {
    let (failures, states) = check(system);
    println!("{states} states");
    assert_eq!(failures, [""; 0]);
    assert!(states > 100_000, "only {states} states were reached");
}

#[test]
fn anonymous_pages_are_coherent_in_every_order() {
    assert_sound(System { operations: 4, fill: Fill::Zeros, evicts: false, bug: None });
}

#[test]
fn file_pages_and_evictions_are_coherent_in_every_order() {
    assert_sound(System { operations: 4, fill: Fill::File, evicts: true, bug: None });
}

#[test]
fn planted_bugs_are_found() {
    for (bug, property) in [
        (Bug::WriterDoesNotWait, "coherent"),
        (Bug::SharedWithoutProtection, "coherent"),
        (Bug::LostDone, "every request ends"),
        (Bug::TargetForgotten, "coherent"),
        (Bug::UpgradeOvertaken, "coherent"),
    ] {
        let (operations, evicts) = if bug == Bug::UpgradeOvertaken { (4, false) } else { (3, true) };
        let (failures, _) = check(System { operations, fill: Fill::Zeros, evicts, bug: Some(bug) });
        assert!(failures.contains(&property), "{bug:?} gave {failures:?}");
    }
}
