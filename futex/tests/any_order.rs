//! The protocol under every delivery order of a small world, and under random orders of larger ones.

mod world;

use dex_model_check::{World as _, assert_no_seed_fails, assert_seeds_expose};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use world::{Bug, Role, Step, Violation, World};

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
            (true, true) => world.steps().first().copied(),
            (true, false) => world.steps().pop(),
            (false, _) => world.steps().choose(&mut random).copied(),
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
    assert_no_seed_fails(|seed| simulate(seed, None));
}

#[test]
fn random_orders_expose_planted_bugs() {
    assert_seeds_expose(&PLANTED, simulate);
}

/// Three nodes and two addresses: two listeners, one requeuer and one timeout.
fn check_exhaustively(homes: [usize; 2], bug: Option<Bug>) -> Option<Violation> {
    let mut world = World::new(3, homes, 1, bug);
    for (node, role) in [Role::Listener, Role::Listener, Role::Requeuer].into_iter().enumerate() {
        world.spawn(node, role, 1);
    }
    // Both listeners have been through the mutex and are about to wait. Starting earlier multiplies the states
    // with orders of plain locking, which the end of the run covers again.
    for listener in [0, 0, 1, 1] {
        world.take(Step::Run(listener));
    }
    world.search(None)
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
