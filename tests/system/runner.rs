//! Turning functions into trials, and running them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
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

/// With `DEX_TEST_QUICK`, keeps only the `named` trials, and every `step`-th guest case. Each group must have one, so that a new
/// feature gets into the sample, unless it `needs_more` than the build does.
pub fn sample(trials: &mut Vec<Trial>, named: &[&str], step: usize, needs_more: &[&str]) {
    if std::env::var_os("DEX_TEST_QUICK").is_none() {
        return;
    }
    let group = |trial: &Trial| trial.name().split('/').next().unwrap().to_owned();
    trials.retain(|trial| !needs_more.contains(&group(trial).as_str()));
    let (groups, mut seen) = (BTreeSet::from_iter(trials.iter().map(group)), BTreeMap::<_, usize>::new());
    trials.retain(|trial| {
        let turn = seen.entry(group(trial)).or_default();
        *turn += 1;
        named.iter().any(|name| trial.name().starts_with(name)) || trial.name().contains('@') && *turn % step == 1
    });
    assert_eq!(BTreeSet::from_iter(trials.iter().map(group)), groups, "each group needs a test in the quick sample");
    let unknown = named.iter().find(|name| !trials.iter().any(|trial| trial.name().starts_with(*name)));
    assert_eq!(unknown, None, "the quick sample names a test that does not exist");
}

pub fn run(arguments: &Arguments, trials: Vec<Trial>) -> ExitCode {
    panic::set_hook(Box::new(|panic| LAST_PANIC.set(panic.to_string())));
    libtest_mimic::run(arguments, trials).exit_code()
}
