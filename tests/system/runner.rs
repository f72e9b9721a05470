//! Turning functions into trials, and running them.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Arc;

use libtest_mimic::{Arguments, Trial};

use crate::stage::Stage;

/// A test that is a plain function, with its name.
pub type Test = (&'static str, fn(&Stage));

macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: &[crate::Test] = &[$((stringify!($test), $test)),*];
    };
}
pub(crate) use tests;

thread_local! {
    /// Tests run side by side, so a panic's text is kept for the report and not printed at once.
    pub static LAST_PANIC: RefCell<String> = const { RefCell::new(String::new()) };
}

pub fn trial(name: String, stage: &Arc<Stage>, test: impl FnOnce(&Stage) + Send + 'static) -> Trial {
    let stage = Arc::clone(stage);
    Trial::test(name, move || {
        panic::catch_unwind(AssertUnwindSafe(|| test(&stage))).map_err(|_| LAST_PANIC.take().into())
    })
}

/// A whole number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

pub fn run(arguments: &Arguments, trials: Vec<Trial>) -> ExitCode {
    panic::set_hook(Box::new(|panic| LAST_PANIC.set(panic.to_string())));
    libtest_mimic::run(arguments, trials).exit_code()
}
