//! The protocol under every delivery order of a small world, and under random orders of larger ones.

mod world;

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use stateright::{Checker, Model, Property};
use world::{Bug, Role, Step, Violation, World};

const SEEDS: u64 = 20_000;
/// Hundreds of times the longest correct run.
const STEP_LIMIT: usize = 1_000_000;

const PLANTED: [(Bug, Violation); 4] = [
    (Bug::ReadBeforeEnqueue, Violation::LostWakeUp),
    (Bug::WakeBeforeTransfer, Violation::LostWakeUp),
    (Bug::SilentMove, Violation::RequestNeverEnds),
    (Bug::WithdrawalBeatsWake, Violation::WrongWakeCount),
];

fn random_world(random: &mut SmallRng, bug: Option<Bug>) -> World {
    let nodes = random.random_range(1..=6);
    let homes = [(); 2].map(|()| random.random_range(0..nodes));
    let mut world = World::new(nodes, homes, random.random_range(0..6), bug);
    let rounds = random.random_range(1..=4);
    let announcers = [Role::Broadcaster, Role::Requeuer, Role::Requeuer];
    world.spawn(random.random_range(0..nodes), *announcers.choose(random).unwrap(), rounds);
    for _ in 0..random.random_range(1..8) {
        let role = [Role::Listener, Role::Listener, Role::Listener, Role::Locker, Role::Requeuer].choose(random);
        world.spawn(random.random_range(0..nodes), *role.unwrap(), rounds);
    }
    world
}

fn simulate(seed: u64, bug: Option<Bug>) -> Option<Violation> {
    let mut random = SmallRng::seed_from_u64(seed);
    let mut world = random_world(&mut random, bug);
    // Always passing over the same end of the list starves a thread or a message for long, as uniform choice never does.
    let unfairness = random.random_range(0.0..0.9);
    let favours_threads = random.random();
    for _ in 0..STEP_LIMIT {
        let step = match (random.random_bool(unfairness), favours_threads) {
            (true, true) => world.steps().next(),
            (true, false) => world.steps().last(),
            (false, _) => world.steps().choose(&mut random),
        };
        world.take(step?);
        if let Some(violation) = world.violation() {
            return Some(violation);
        }
    }
    Some(Violation::RequestNeverEnds)
}

#[test]
fn random_orders_keep_every_promise() {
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

/// Three nodes and two addresses: two listeners, one requeuer and one timeout.
struct SmallWorld {
    homes: [usize; 2],
    bug: Option<Bug>,
}

impl Model for SmallWorld {
    type State = World;
    type Action = Step;

    fn init_states(&self) -> Vec<World> {
        let mut world = World::new(3, self.homes, 1, self.bug);
        for (node, role) in [Role::Listener, Role::Listener, Role::Requeuer].into_iter().enumerate() {
            world.spawn(node, role, 1);
        }
        // Both listeners have been through the mutex and are about to wait. Starting earlier multiplies the states
        // with orders of plain locking, which the end of the run covers again.
        for listener in [0, 0, 1, 1] {
            world.take(Step::Run(listener));
        }
        vec![world]
    }

    fn actions(&self, world: &World, steps: &mut Vec<Step>) {
        steps.extend(world.steps());
    }

    fn next_state(&self, world: &World, step: Step) -> Option<World> {
        let mut next = world.clone();
        next.take(step);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always("correct", |_, world: &World| world.violation().is_none())]
    }
}

fn check_exhaustively(homes: [usize; 2], bug: Option<Bug>) -> Option<Violation> {
    let checker = SmallWorld { homes, bug }.checker().spawn_dfs().join();
    println!("homes {homes:?}, {bug:?}: {} states", checker.unique_state_count());
    checker.discovery("correct").and_then(|path| path.last_state().violation())
}

#[test]
fn every_order_keeps_every_promise() {
    for homes in [[0, 2], [2, 2]] {
        assert_eq!(check_exhaustively(homes, None), None, "homes {homes:?}");
    }
}

#[test]
fn exhaustive_check_exposes_planted_bugs() {
    for (bug, violation) in PLANTED {
        assert_eq!(check_exhaustively([0, 2], Some(bug)), Some(violation), "{bug:?}");
    }
}
