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
//! | `DEX_TEST_ALL` | when set, every case runs in every configuration |
//! | `DEX_TEST_TIMEOUT` | seconds that one run may take (60) |
//! | `DEX_TEST_MIGRATIONS` | moves in the test for leaks (8000) |
//! | `DEX_TEST_KILLS` | kills of the six programs in `checkpoints/killed_` together, and a sixth of that for each of those that change files (18) |
//! | `DEX_TEST_HISTORIES` | histories in `checkpoints/every_history` (25) |
//! | `DEX_SOAK_MINUTES`, `DEX_SOAK_SEED` | how long `soak/` runs random cases in random configurations (0), and their seed (1) |

mod bad_input;
mod checkpoints;
mod children;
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
mod stage;
mod stats;
mod stopped_nodes;
mod terminal;
mod tracing;

use std::process::ExitCode;
use std::sync::Arc;

use libtest_mimic::Arguments;

use crate::runner::{Test, setting, tests, trial};
use crate::stage::Stage;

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
        ("checkpoints", checkpoints::undo::TESTS),
        ("checkpoints", checkpoints::folder::TESTS),
        ("checkpoints", checkpoints::losses::TESTS),
        ("checkpoints", checkpoints::state::TESTS),
        ("children", children::TESTS),
        ("debugging", debugging::TESTS),
        ("examples", examples::TESTS),
        ("pool", pool::TESTS),
        ("kmeans", kmeans::TESTS),
        ("life_cycle", life_cycle::TESTS),
        ("sharing", sharing::TESTS),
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

    runner::run(&arguments, trials)
}
