//! The protocol under every order of events in a small world, and under random orders in larger ones.

mod world;

use dex_model_check::{World as _, assert_no_seed_fails, assert_seeds_expose};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use world::{Bug, Violation, World};

const PLANTED: [(Bug, Violation); 5] = [
    (Bug::EarlyExit, Violation::EffectDuringCut),
    (Bug::EarlyReport, Violation::WrongReport),
    (Bug::LateBirth, Violation::ThreadLeftOut),
    (Bug::BlindNewborn, Violation::NeverEnds),
    (Bug::NoAbandoning, Violation::NeverEnds),
];

fn simulate(seed: u64, bug: Option<Bug>) -> Option<Violation> {
    let mut random = SmallRng::seed_from_u64(seed);
    World::new(random.random_range(2..10), random.random_range(1..6), 6, random.random_range(0..3), bug)
        .run(|world| world.steps().choose(&mut random).copied())
}

#[test]
fn random_orders_give_consistent_cuts() {
    assert_no_seed_fails(|seed| simulate(seed, None));
}

#[test]
fn random_orders_expose_planted_bugs() {
    assert_seeds_expose(&PLANTED, simulate);
}

/// Three threads with two deeds each, and two cuts of which one may be given up.
fn small_world(bug: Option<Bug>) -> World {
    World::new(3, 2, 2, 1, bug)
}

#[test]
fn every_order_gives_a_consistent_cut() {
    assert_eq!(small_world(None).search(None), None);
}

#[test]
fn the_search_exposes_planted_bugs() {
    for (bug, _) in PLANTED {
        assert!(small_world(Some(bug)).search(None).is_some(), "{bug:?} went unnoticed");
    }
}
