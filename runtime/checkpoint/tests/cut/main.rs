//! The protocol under every order of events in a small world, and under random orders in larger ones.

mod world;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use stateright::{Checker, Model, Property};
use world::{Bug, Step, Violation, World};

const SEEDS: u64 = 20_000;
const PLANTED: [(Bug, Violation); 5] = [
    (Bug::EarlyExit, Violation::EffectDuringCut),
    (Bug::EarlyReport, Violation::WrongReport),
    (Bug::LateBirth, Violation::ThreadLeftOut),
    (Bug::BlindNewborn, Violation::NeverEnds),
    (Bug::NoAbandoning, Violation::NeverEnds),
];

fn simulate(seed: u64, bug: Option<Bug>) -> Option<Violation> {
    let mut random = SmallRng::seed_from_u64(seed);
    let mut world =
        World::new(random.random_range(2..10), random.random_range(1..6), 6, random.random_range(0..3), bug);
    while world.violation().is_none() {
        world.take(*world.steps().choose(&mut random)?);
    }
    world.violation()
}

#[test]
fn random_orders_give_consistent_cuts() {
    for seed in 0..SEEDS {
        assert_eq!(simulate(seed, None), None, "seed {seed}");
    }
}

#[test]
fn random_orders_expose_planted_bugs() {
    for (bug, violation) in PLANTED {
        assert!((0..SEEDS).any(|seed| simulate(seed, Some(bug)) == Some(violation)), "{bug:?} went unnoticed");
    }
}

/// Three threads with two deeds each, and two cuts of which one may be given up.
struct Small(Option<Bug>);

impl Model for Small {
    type State = World;
    type Action = Step;

    fn init_states(&self) -> Vec<World> {
        vec![World::new(3, 2, 2, 1, self.0)]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Step>) {
        actions.extend(world.steps());
    }

    fn next_state(&self, world: &World, step: Step) -> Option<World> {
        let mut next = world.clone();
        next.take(step);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always("sound", |_, world: &World| world.violation().is_none())]
    }
}

#[test]
fn every_order_gives_a_consistent_cut() {
    Small(None).checker().spawn_bfs().join().assert_properties();
}

#[test]
fn the_search_exposes_planted_bugs() {
    for (bug, _) in PLANTED {
        assert!(Small(Some(bug)).checker().spawn_bfs().join().discovery("sound").is_some(), "{bug:?} went unnoticed");
    }
}
