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

mod bad_input;
mod guests;
mod job;
mod kmeans;
mod life_cycle;
mod matrix;
mod packaged;
mod process;
mod stage;
mod stats;
mod terminal;

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Arc;

use libtest_mimic::{Arguments, Trial};

use crate::stage::Stage;

/// A test that is a plain function, with its name.
type Test = (&'static str, fn(&Stage));

macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: &[crate::Test] = &[$((stringify!($test), $test)),*];
    };
}
use tests;

thread_local! {
    /// Tests run side by side, so a panic's text is kept for the report and not printed at once.
    static LAST_PANIC: RefCell<String> = const { RefCell::new(String::new()) };
}

fn trial(name: String, stage: &Arc<Stage>, test: impl FnOnce(&Stage) + Send + 'static) -> Trial {
    let stage = Arc::clone(stage);
    Trial::test(name, move || {
        panic::catch_unwind(AssertUnwindSafe(|| test(&stage))).map_err(|_| LAST_PANIC.take().into())
    })
}

/// A whole number from the environment.
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    let stage = Arc::new(Stage::prepare());
    let mut trials = Vec::new();
    for (group, tests) in [
        ("bad_input", bad_input::TESTS),
        ("kmeans", kmeans::TESTS),
        ("life_cycle", life_cycle::TESTS),
        ("stats", stats::TESTS),
        ("terminal", terminal::TESTS),
    ] {
        trials.extend(tests.iter().map(|&(name, test)| trial(format!("{group}/{name}"), &stage, test)));
    }
    trials.extend(guests::trials(&stage));
    trials.extend(packaged::trials(&stage));

    panic::set_hook(Box::new(|panic| LAST_PANIC.set(panic.to_string())));
    libtest_mimic::run(&arguments, trials).exit_code()
}
