//! A test for each case in guests/ and each of its configurations.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use libtest_mimic::Trial;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::job::End;
use crate::matrix::{self, Configuration};
use crate::stage::Stage;
use crate::{setting, tracing, trial};

#[derive(Clone)]
struct Case {
    group: String,
    name: String,
    end: End,
}

/// They look at what a checkpoint does not keep: the node that has a page, and the order of a futex's waiters.
const UNFIT_FOR_DRILLS: [&str; 3] = [
    "a_threads_policy_places_its_pages_and_is_inherited",
    "pages_move_where_they_are_told",
    "wakes_count_and_take_the_oldest",
];

impl Case {
    fn suits(&self, configuration: Configuration) -> bool {
        !configuration.has_drill() || !UNFIT_FOR_DRILLS.contains(&self.name.as_str())
    }

    fn command(&self, stage: &Stage, link: &str) -> [String; 2] {
        [stage.path(&format!("{}.{link}", self.group)), self.name.clone()]
    }
}

fn cases(stage: &Stage) -> Vec<Case> {
    let mut cases = Vec::new();
    for program in stage.files().iter().filter(|file| file.extension().is_some_and(|link| link == "pie")) {
        let group = program.file_stem().unwrap().to_str().unwrap();
        for line in stage.native(&[program.to_str().unwrap()]).run().expect_success().text().lines() {
            let (name, status) = line.split_once(' ').unwrap();
            let status: i32 = status.parse().unwrap();
            let end = if status < 0 { End::Signal(-status) } else { End::Status(status) };
            cases.push(Case { group: group.to_owned(), name: name.to_owned(), end });
        }
    }
    cases
}

pub fn trials(stage: &Arc<Stage>) -> Vec<Trial> {
    let mut trials = Vec::new();
    for (turn, case) in cases(stage).into_iter().enumerate() {
        let name = format!("{}/{}", case.group, case.name);
        for configuration in
            matrix::configurations(turn, case.group == "processes").into_iter().filter(|it| case.suits(*it))
        {
            let (words, end) = (case.command(stage, configuration.link), case.end);
            let test = move |stage: &Stage| configuration.compare(stage, &words, end);
            trials.push(trial(format!("{name}@{}", configuration.name), stage, test));
        }
        let (words, end) = (case.command(stage, "pie"), case.end);
        let traced = move |stage: &Stage| tracing::passes_the_check(stage, &words, end, turn);
        trials.push(trial(format!("{name}@traced"), stage, traced));
        trials.push(trial(format!("{name}@native"), stage, move |stage| is_a_fair_oracle(stage, &case)));
    }
    let minutes = setting("DEX_SOAK_MINUTES", 0);
    trials.push(
        trial("soak/random_configurations".into(), stage, move |stage| soak(stage, minutes))
            .with_ignored_flag(minutes == 0),
    );
    trials
}

/// Runs random cases in random configurations, and reports every one that fails.
fn soak(stage: &Stage, minutes: u64) {
    let (cases, mut rng) = (cases(stage), SmallRng::seed_from_u64(setting("DEX_SOAK_SEED", 1)));
    let (end, mut runs, mut failures) = (Instant::now() + Duration::from_secs(60 * minutes), 0, 0);
    while Instant::now() < end {
        let (case, configuration) = (cases.choose(&mut rng).unwrap(), Configuration::random(&mut rng));
        if !case.suits(configuration) {
            continue;
        }
        let compare = || configuration.compare(stage, &case.command(stage, configuration.link), case.end);
        if catch_unwind(AssertUnwindSafe(compare)).is_err() {
            eprintln!("{}/{} in {configuration:?}: {}", case.group, case.name, crate::runner::LAST_PANIC.take());
            failures += 1;
        }
        runs += 1;
    }
    eprintln!("{runs} runs");
    assert_eq!(failures, 0);
}

/// Natively, the case ends as it says and prints the same each time.
fn is_a_fair_oracle(stage: &Stage, case: &Case) {
    for link in ["pie", "static"] {
        let [first, second] = [(); 2].map(|()| stage.native(&case.command(stage, link)).run().expect(case.end));
        assert_eq!(first.text(), second.text());
    }
}
