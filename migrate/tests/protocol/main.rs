//! The migration protocol under every order of a few events on three nodes, and under random orders of many.

mod world;

use dex_comm::NodeId;
use dex_migrate::MigrationReason::{Policy, Program};
use dex_model_check::{World as _, assert_no_seed_fails, assert_seeds_expose};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use world::{Bug, Event, Step, VISIT, Violation, World};

/// Many times the longest correct run.
const STEP_LIMIT: usize = 10_000;

const PLANTED: [(Bug, Violation); 7] = [
    (Bug::DispatchForgetsSignal, Violation::SignalLost),
    (Bug::NoticeOvertakesThread, Violation::SignalLost),
    (Bug::NoticeOvertakesThread, Violation::MoveNeverEnds),
    (Bug::NoticeClearedLate, Violation::MoveNeverEnds),
    (Bug::HandlerWithoutAsking, Violation::SignalDeliveredTwice),
    (Bug::ResendOnNewPlacement, Violation::NotInOnePlace),
    (Bug::AnswerAfterExec, Violation::SignalDeliveredAfterExec),
];

fn random_event(random: &mut SmallRng, nodes: usize) -> Event {
    let node = NodeId::new(random.random_range(0..nodes));
    match random.random_range(0..40) {
        0 => Event::Exec,
        1 => Event::Exit,
        2..14 => Event::Signal,
        14..22 => Event::Move(Policy(node)),
        22..25 => Event::Move(Program(node)),
        25..28 => Event::SetAffinity(node),
        28..32 => Event::Call,
        32..35 => Event::Leave(VISIT),
        35..38 => Event::Leave(Policy(node)),
        _ => Event::Leave(Program(node)),
    }
}

fn simulate(seed: u64, bug: Option<Bug>) -> Option<Violation> {
    let mut random = SmallRng::seed_from_u64(seed);
    let nodes = random.random_range(2..=8);
    let events: Vec<_> = (0..random.random_range(1..20)).map(|_| random_event(&mut random, nodes)).collect();
    let mut world = World::new(nodes, &events, bug);
    // Uniform choice would spend most events before the thread has even started.
    let calm = random.random_range(0.0..0.9);
    for _ in 0..STEP_LIMIT {
        let mut steps = world.steps();
        if random.random_bool(calm) && steps.iter().any(|step| !matches!(step, Step::Happen(_))) {
            steps.retain(|step| !matches!(step, Step::Happen(_)));
        }
        world.take(*steps.choose(&mut random)?);
        if let Some(violation) = world.violation() {
            return Some(violation);
        }
    }
    Some(Violation::MoveNeverEnds)
}

#[test]
fn random_orders_keep_every_promise() {
    assert_no_seed_fails(|seed| simulate(seed, None));
}

#[test]
fn random_orders_expose_planted_bugs() {
    assert_seeds_expose(&PLANTED, simulate);
}

fn check_exhaustively(bug: Option<Bug>, sought: Option<Violation>) -> Option<Violation> {
    let [origin, second, third] = [0, 1, 2].map(NodeId::new);
    let moves = [Event::Move(Policy(third)), Event::SetAffinity(origin), Event::Leave(Program(second))];
    let rest = [Event::Signal, Event::Signal, Event::Call, Event::Leave(VISIT), Event::Exit, Event::Exec];
    World::new(3, &[&moves[..], &rest].concat(), bug).search(sought)
}

#[test]
fn every_order_keeps_every_promise() {
    assert_eq!(check_exhaustively(None, None), None);
}

#[test]
fn exhaustive_check_exposes_planted_bugs() {
    for (bug, violation) in PLANTED {
        assert_eq!(check_exhaustively(Some(bug), Some(violation)), Some(violation), "{bug:?}");
    }
}
