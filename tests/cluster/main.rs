//! Jobs that span hosts.
//!
//! Groups that need root build their hosts from network namespaces, and still run dexrun as `nobody`. The slow ones
//! run only with `--ignored`, as `make soak` does. The variables of the system tests apply, and:
//!
//! | Variable | Effect |
//! |---|---|
//! | `DEX_TEST_KILLS` | runs in which a node is killed (12) |
//! | `DEX_TEST_SEED` | seed of their moments and victims (1) |

#[allow(dead_code, reason = "the system tests use the rest")]
#[path = "../system"]
mod harness {
    pub mod job;
    pub mod process;
    pub mod runner;
    pub mod stage;
}

mod failures;
mod installing;
mod lab;
mod launching;
mod refusals;
mod schedulers;
mod slurm;
mod ssh;

use std::process::ExitCode;
use std::sync::Arc;

use harness::runner::{self, Test, setting, tests, trial};
use harness::{job, process, stage};
use libtest_mimic::Arguments;
use serde_json::Value;

use crate::job::Ended;
use crate::stage::Stage;

/// One field of every node, from the job's stats.json.
fn of_each_node(ended: &Ended, field: &str) -> Vec<Value> {
    let stats: Value = serde_json::from_slice(&std::fs::read(ended.home().join("stats.json")).unwrap()).unwrap();
    stats["nodes"].as_array().unwrap().iter().map(|node| node[field].clone()).collect()
}

fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    let stage = Arc::new(Stage::prepare());
    let is_root = nix::unistd::Uid::effective().is_root();
    let mut trials = Vec::new();
    for (group, tests, needs_root, is_slow) in [
        ("launching", launching::TESTS, false, false),
        ("refusals", refusals::TESTS, false, false),
        ("schedulers", schedulers::TESTS, false, false),
        ("ssh", ssh::TESTS, true, false),
        ("failures", failures::TESTS, true, false),
        ("slurm", slurm::TESTS, true, false),
        ("installing", installing::TESTS, true, false),
        ("installing", installing::SLOW_TESTS, false, true),
    ] {
        if needs_root && !is_root {
            eprintln!("SKIPPED: {} tests of {group}/, because setting up their hosts needs root", tests.len());
            continue;
        }
        let make = |&(name, test): &Test| trial(format!("{group}/{name}"), &stage, test).with_ignored_flag(is_slow);
        trials.extend(tests.iter().map(make));
    }
    let quick =
        ["launching/slots_are_cpus", "launching/spread_children", "refusals/a_launcher_that_fails", "schedulers/"];
    runner::sample(&mut trials, &quick, 1, &["ssh", "failures", "slurm", "installing"]);
    runner::run(&arguments, trials)
}
