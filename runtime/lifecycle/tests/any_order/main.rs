//! The life cycle under every order of a few mishaps, and under random orders of many.

mod world;

use dex_lifecycle::{Checkpoints, Role, Setup};
use dex_model_check::{World as _, assert_no_seed_fails, assert_seeds_expose};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use world::{Bug, MOST_LOSSES, Step, Violation, World};

const PLANTED: [(Bug, Violation); 9] = [
    (Bug::NoWatch, Violation::NeverEnds),
    (Bug::NodesEndBeforeWriteBack, Violation::NodesEndedFirst),
    (Bug::LostTurnGoesOn, Violation::EndsTwice),
    (Bug::TurnForgotten, Violation::NeverEnds),
    (Bug::LossIgnored, Violation::WrongStatus),
    (Bug::EndedChildHidden, Violation::WrongStatus),
    (Bug::SignalForgotten, Violation::CheckpointDropped),
    (Bug::LossesUncounted, Violation::WrongRollback),
    (Bug::KillLooksLikeExit, Violation::WrongRollback),
];

/// Every kind of process. Only the program takes checkpoints.
fn setups() -> Vec<Setup> {
    let saving = |resumed_from: Option<u64>| {
        Some(Checkpoints { losses_left: MOST_LOSSES, resumed_from, is_resuming: resumed_from.is_some() })
    };
    let mut setups = Vec::new();
    for role in [Role::Program, Role::Parent, Role::SpreadChild, Role::ConfinedChild] {
        for checkpoints in [None, saving(None), saving(Some(1))].into_iter().take(if role.is_child() { 1 } else { 3 }) {
            setups.extend([false, true].map(|has_agents| Setup { role, has_agents, checkpoints }));
        }
    }
    setups
}

fn simulate(seed: u64, bug: Option<Bug>) -> Option<Violation> {
    let mut random = SmallRng::seed_from_u64(seed);
    let world = World::new(*setups().choose(&mut random)?, random.random_range(0..12), bug);
    // Uniform choice would end most jobs by a request or a panic before anything else has happened.
    let calm = random.random_range(0.0..1.0);
    world.run(|world| {
        let (all, is_calm) = (world.steps(), random.random_bool(calm));
        let is_sudden = |step: &Step| matches!(step, Step::Request(..) | Step::Panic(_));
        let likely = Vec::from_iter(all.iter().copied().filter(|step| !is_calm || !is_sudden(step)));
        likely.choose(&mut random).or_else(|| all.choose(&mut random)).copied()
    })
}

#[test]
fn random_orders_keep_every_promise() {
    assert_no_seed_fails(|seed| simulate(seed, None));
}

#[test]
fn random_orders_expose_planted_bugs() {
    assert_seeds_expose(&PLANTED, simulate);
}

#[test]
fn every_order_keeps_every_promise() {
    for setup in setups() {
        assert_eq!(World::new(setup, 3, None).search(None), None, "{setup:?}");
    }
}

#[test]
fn the_search_exposes_planted_bugs() {
    for (bug, violation) in PLANTED {
        let exposes = |setup| World::new(setup, 2, Some(bug)).search(Some(violation)).is_some();
        assert!(setups().into_iter().any(exposes), "{bug:?} went unnoticed");
    }
}
