//! What the tests of the pure protocols share. Each builds a [`World`] around its machines, and runs it under seeded
//! random orders of events and under every order.

use std::fmt::Debug;
use std::hash::Hash;

use stateright::{Checker, Model, Property};

const SEEDS: u64 = 20_000;

/// Some machines, what stands in for their shells, and a judge.
pub trait World: Clone + Debug + Hash + PartialEq + Send + Sync + 'static {
    type Step: Copy + Debug + PartialEq + Send + Sync;
    type Violation: Copy + Debug + PartialEq + Send + Sync;

    /// All that can happen next.
    fn steps(&self) -> Vec<Self::Step>;
    fn take(&mut self, step: Self::Step);
    fn violation(&self) -> Option<Self::Violation>;

    /// Takes the steps that `choose` gives until it gives none, or a promise is broken.
    fn run(mut self, mut choose: impl FnMut(&Self) -> Option<Self::Step>) -> Option<Self::Violation> {
        while self.violation().is_none() {
            let step = choose(&self)?;
            self.take(step);
        }
        self.violation()
    }

    /// Tries every order, until one breaks the `sought` promise, or any if that is `None`.
    fn search(self, sought: Option<Self::Violation>) -> Option<Self::Violation> {
        let checker = Search { start: self, sought }.checker().spawn_dfs().join();
        println!("{} states", checker.unique_state_count());
        let path = checker.discovery(PROPERTY)?;
        let violation = path.last_state().violation();
        println!("{violation:?} after {:?}", path.into_actions());
        violation
    }
}

/// `simulate` is given a seed.
#[track_caller]
pub fn assert_no_seed_fails<V: Debug>(simulate: impl Fn(u64) -> Option<V>) {
    let failure = (0..SEEDS).find_map(|seed| Some((seed, simulate(seed)?)));
    assert!(failure.is_none(), "seed and violation: {failure:?}");
}

#[track_caller]
pub fn assert_seeds_expose<B: Copy + Debug, V: Copy + PartialEq>(
    planted: &[(B, V)],
    simulate: impl Fn(u64, Option<B>) -> Option<V>,
) {
    for &(bug, violation) in planted {
        assert!((0..SEEDS).any(|seed| simulate(seed, Some(bug)) == Some(violation)), "{bug:?} went unnoticed");
    }
}

const PROPERTY: &str = "keeps its promises";

struct Search<W: World> {
    start: W,
    sought: Option<W::Violation>,
}

impl<W: World> Model for Search<W> {
    type State = W;
    type Action = W::Step;

    fn init_states(&self) -> Vec<W> {
        vec![self.start.clone()]
    }

    fn actions(&self, world: &W, steps: &mut Vec<W::Step>) {
        if world.violation().is_none() {
            steps.extend(world.steps());
        }
    }

    fn next_state(&self, world: &W, step: W::Step) -> Option<W> {
        let mut next = world.clone();
        next.take(step);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always(PROPERTY, |search: &Self, world: &W| {
            world.violation().is_none_or(|found| search.sought.is_some_and(|sought| sought != found))
        })]
    }
}
