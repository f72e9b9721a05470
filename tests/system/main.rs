//! Whole-system tests. A native run is the oracle: under dexrun a program must print the same and end the same way.
//!
//! ```text
//! cargo build --release --workspace                    the tests use target/release/dexrun as it is
//! cargo test --release -p dex-tests -- signals/        one group; names are GROUP/CASE@CONFIGURATION
//! cargo test --release -p dex-tests -- @native         the cases themselves, without dexrun
//! ```
//!
//! | Variable | Effect |
//! |---|---|
//! | `DEXRUN` | the binary to test |
//! | `DEX_TEST_QUICK` | when set, only the sample of `make check` runs |
//! | `DEX_TEST_ALL` | when set, every case runs in every configuration |
//! | `DEX_TEST_TIMEOUT` | seconds that one run may take (60) |
//! | `DEX_TEST_MIGRATIONS` | moves in the test for leaks (8000) |
//! | `DEX_TEST_KILLS` | kills of the six programs in `checkpoints/killed_` together, and a sixth of that for each of those that change files and for each pipeline (18) |
//! | `DEX_TEST_HISTORIES` | histories in `checkpoints/every_history` (25) |
//! | `DEX_SOAK_MINUTES`, `DEX_SOAK_SEED` | how long `soak/` runs random cases in random configurations (0), and their seed (1) |

mod bad_input;
mod checkpoints;
mod children;
mod containers;
mod debugging;
mod examples;
mod guests;
mod job;
mod kmeans;
mod life_cycle;
mod matrix;
mod ordering;
mod packaged;
mod pool;
mod process;
mod runner;
mod sharing;
mod sites;
mod spinning;
mod stage;
mod stats;
mod stopped_nodes;
mod terminal;
mod tracing;
mod verdicts;

use std::process::ExitCode;
use std::sync::Arc;

use libtest_mimic::Arguments;

use crate::runner::{Test, setting, tests, trial};
use crate::stage::Stage;

/// For `make check`: how the names of a few tests of each feature begin.
const QUICK: &[&str] = &[
    "bad_input/bad_option_values",
    "bad_input/a_missing_program",
    "checkpoints/what_is_taken_out",
    "checkpoints/a_job_goes_on_and_repeats",
    "checkpoints/descriptors_signals",
    "checkpoints/a_checkpoint_of_format",
    "checkpoints/output_to_a_pipe",
    "checkpoints/trees/every_process",
    "children/shared_memory_stays",
    "children/a_childs_lost_node",
    "children/a_child_that_needs",
    "containers/signals_and_status",
    "debugging/a_crash_is_told",
    "debugging/status_names",
    "debugging/a_core_has",
    "examples/in_c",
    "kmeans/works_on_all",
    "life_cycle/arguments_input",
    "life_cycle/a_dead_node",
    "life_cycle/shared_mappings",
    "ordering/",
    "pool/one_thread_uses",
    "sharing/a_work_counter",
    "sharing/blocks_for_workers",
    "sites/variables_show",
    "sites/generated_code",
    "stats/cover_every_exec",
    "stopped_nodes/while_running",
    "terminal/ctrl_z",
    "tracing/false_sharing",
    "tracing/a_planted_second",
    "tracing/a_replay",
    "verdicts/come_early_for_gathered",
];
/// A prime, so that all configurations take turns.
const QUICK_CASE_STEP: usize = 19;

fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    let stage = Arc::new(Stage::prepare());
    let mut trials = Vec::new();
    for (group, tests) in [
        ("bad_input", bad_input::TESTS),
        ("checkpoints", checkpoints::endings::TESTS),
        ("checkpoints", checkpoints::files::TESTS),
        ("checkpoints", checkpoints::histories::TESTS),
        ("checkpoints/programs", checkpoints::programs::TESTS),
        ("checkpoints/pipelines", checkpoints::pipelines::TESTS),
        ("checkpoints/trees", checkpoints::trees::TESTS),
        ("checkpoints", checkpoints::undo::TESTS),
        ("checkpoints", checkpoints::folder::TESTS),
        ("checkpoints", checkpoints::losses::TESTS),
        ("checkpoints", checkpoints::sites::TESTS),
        ("checkpoints", checkpoints::state::TESTS),
        ("children", children::TESTS),
        ("containers", containers::TESTS),
        ("debugging", debugging::TESTS),
        ("verdicts", verdicts::TESTS),
        ("examples", examples::TESTS),
        ("pool", pool::TESTS),
        ("kmeans", kmeans::TESTS),
        ("life_cycle", life_cycle::TESTS),
        ("sharing", sharing::TESTS),
        ("sites", sites::TESTS),
        ("spinning", spinning::TESTS),
        ("stats", stats::TESTS),
        ("stopped_nodes", stopped_nodes::TESTS),
        ("ordering", ordering::TESTS),
        ("terminal", terminal::TESTS),
        ("tracing", tracing::live::TESTS),
        ("tracing", tracing::recording::TESTS),
        ("tracing", tracing::report::TESTS),
    ] {
        trials.extend(tests.iter().map(|&(name, test)| trial(format!("{group}/{name}"), &stage, test)));
    }
    trials.extend(checkpoints::kills::trials(&stage));
    trials.extend(guests::trials(&stage));
    trials.extend(packaged::trials(&stage));

    runner::sample(&mut trials, QUICK, QUICK_CASE_STEP, &["packaged", "soak"]);
    runner::run(&arguments, trials)
}
