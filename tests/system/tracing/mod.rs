//! `--trace` and `dextrace` on real runs.

pub mod live;
pub mod recording;
pub mod report;

use serde_json::Value;

use crate::job::{End, Ended, Launch};
use crate::stage::Stage;

const SPREAD: &str = "-n 4 --placement spread --trace run.trace";

/// `dextrace COMMAND run.trace`, for the trace that a run has left in its folder.
pub fn dextrace(stage: &Stage, command: &str, run: &Ended) -> Launch {
    let (dextrace, trace) = (stage.path("dextrace"), format!("{}/run.trace", run.home().display()));
    stage.native(&Vec::from_iter([&*dextrace].into_iter().chain(command.split(' ')).chain([&*trace])))
}

fn events(stage: &Stage, filter: &str, run: &Ended) -> Vec<Value> {
    let shown = dextrace(stage, format!("show --json {filter}").trim(), run).run().expect_success();
    shown.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A guest case ends as it should while it is traced, and its whole trace keeps the invariants.
pub fn passes_the_check(stage: &Stage, words: &[String], end: End, turn: usize) {
    let options = ["-n 4 --placement spread", "-n 3 --placement chaos --transport tcp"][turn % 2];
    // The trace is not in the program's own folder, which some cases list.
    let elsewhere = stage.native(&["true"]).run();
    let options = format!("{options} --cpus-per-node 1 --trace {}/run.trace --", elsewhere.home().display());
    // A limit that the program sets on the size of its files also ends the trace.
    let is_limited = stage.dexrun(&options, words).run().expect(end).stderr.contains("ends early: File too large");
    let checked = dextrace(stage, "check", &elsewhere).run();
    assert!(
        checked.end == End::Status(0) && checked.stderr.is_empty() != is_limited,
        "{}{}",
        checked.text(),
        checked.stderr
    );
    assert!(is_limited || !checked.text().contains(" 0 "), "nothing was checked: {}", checked.text());
}
