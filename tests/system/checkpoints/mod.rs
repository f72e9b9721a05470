//! `--checkpoint`. The guest cases are also resumed at random calls, in their `@drill` configuration.

pub mod endings;
pub mod files;
pub mod folder;
pub mod histories;
pub mod kills;
pub mod losses;
pub mod pipelines;
pub mod programs;
pub mod sites;
pub mod state;
pub mod trees;
pub mod undo;

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::Signal;

use crate::job::{End, Ended, Job, timeout};
use crate::process::within;
use crate::stage::Stage;

const SUSPENDED: End = End::Status(75);
/// SIGUSR1 takes a checkpoint, and SIGHUP also stops the job.
const ON_SIGNALS: &str = "--checkpoint saved --checkpoint-on USR1 --checkpoint-and-stop-on HUP";

/// A folder that outlasts the runs of one job, and a fixture of guests/fixtures/checkpoints.c to run there.
struct Site<'a> {
    stage: &'a Stage,
    keeper: Ended,
    fixture: String,
}

impl<'a> Site<'a> {
    fn new(stage: &'a Stage, fixture: &str) -> Self {
        Self { stage, keeper: stage.native(&["true"]).run(), fixture: stage.fixture(fixture).join(" ") }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.keeper.home().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// `$DEXRUN` and `$FIXTURE` are set for it.
    fn start_script(&self, script: &str) -> Job {
        let mut launch = self.stage.native(&["bash", "-c", &format!("cd \"$SITE\"; {script}")]);
        launch
            .command
            .env("SITE", self.keeper.home())
            .env("DEXRUN", self.stage.dexrun_path())
            .env("FIXTURE", &self.fixture);
        let mut job = launch.start();
        job.close_input();
        job
    }

    #[track_caller]
    fn shell(&self, script: &str) {
        self.start_script(script).wait().expect_success();
    }

    /// Its output is added to the file `out`.
    fn start(&self, options: &str) -> Job {
        self.start_script(&format!("exec $DEXRUN --quiet {ON_SIGNALS} {options} $FIXTURE >>out"))
    }

    #[track_caller]
    fn await_gate(&self, job: &Job, number: usize) {
        let is_there = within(timeout(), || self.path(&format!("at-{number}")).symlink_metadata().ok());
        assert!(is_there.is_some(), "gate {number} was not reached: {}", job.errors_so_far());
    }

    fn open_gates(&self, numbers: impl IntoIterator<Item = usize>) {
        numbers.into_iter().for_each(|number| fs::write(self.path(&format!("go-{number}")), "").unwrap());
    }

    #[track_caller]
    fn stop_at(&self, job: Job, gate: usize) -> Ended {
        self.await_gate(&job, gate);
        job.signal(Signal::SIGHUP);
        job.wait().expect(SUSPENDED)
    }

    #[track_caller]
    fn checkpoint_at(&self, job: &Job, gate: usize) {
        self.await_gate(job, gate);
        let count = || job.errors_so_far().matches("took checkpoint").count();
        let before = count();
        job.signal(Signal::SIGUSR1);
        assert!(within(timeout(), || (count() > before).then_some(())).is_some(), "{}", job.errors_so_far());
    }

    #[track_caller]
    fn kill_at(&self, job: Job, gate: usize) {
        self.await_gate(&job, gate);
        job.signal(Signal::SIGKILL);
        job.wait().expect(End::Signal(libc::SIGKILL));
    }

    /// The job is a shell that runs `steps`, in which `gate N` is that of the fixtures. Later runs
    /// have the steps of the first.
    fn start_steps(&self, options: &str, steps: &str) -> Job {
        let script = format!("gate() {{ : >at-$1; until [ -e go-$1 ]; do :; done; }}\n{steps}\n");
        if !self.path("steps").exists() {
            std::fs::write(self.path("steps"), script).unwrap();
        }
        self.start_script(&format!("exec $DEXRUN -q {ON_SIGNALS} {options} bash steps >>out"))
    }

    /// It takes a checkpoint at the first gate, and is killed at the second.
    fn interrupt(&self, job: Job) {
        self.checkpoint_at(&job, 1);
        self.open_gates([1]);
        self.kill_at(job, 2);
        self.shell("rm go-1");
    }

    fn saved_files(&self) -> usize {
        fs::read_dir(self.path("saved")).unwrap().count()
    }

    /// The same fixture's site after a native run, with `prefix` before its command.
    fn native(&self, prefix: &str) -> Self {
        let site = Self { fixture: self.fixture.clone(), ..Self::new(self.stage, "") };
        site.open_gates(0..5);
        site.shell(&format!("{prefix} $FIXTURE >out"));
        site
    }
}

#[track_caller]
fn await_line(job: &Job, text: &str) {
    let is_said = within(timeout(), || job.errors_so_far().contains(text).then_some(()));
    assert!(is_said.is_some(), "{text:?} was not said: {}", job.errors_so_far());
}
