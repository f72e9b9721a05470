//! The rule, for whole jobs: seeded histories of a program and its children, checkpoints, kills and a bystander.

#[allow(dead_code, reason = "the library's own test uses the rest")]
#[path = "../../../runtime/checkpoint/tests/undo/tree.rs"]
mod tree;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::{ON_SIGNALS, Site};
use crate::job::{End, Job, timeout};
use crate::process::within;
use crate::setting;
use crate::stage::Stage;
use tree::{Tree, WORD, paths};

crate::tests![every_history_ends_as_an_unbroken_run_or_in_a_refusal];

/// As in guests/fixtures/file_changes.c.
const STEPS: u64 = 240;
const BYSTANDERS_WORD: &[u8; WORD as usize] = b"bystander's own\n";

#[derive(Debug, Default)]
struct Tally {
    kills: u64,
    of_the_recorder_too: u64,
    while_resuming: u64,
    from_a_checkpoint: u64,
    refusals: u64,
    beside_a_bystander: u64,
}

struct History<'a> {
    site: Site<'a>,
    seed: u64,
    random: SmallRng,
    tally: &'a mut Tally,
}

/// A word that has been added to a file, with what it takes to put that back as it was.
struct Addition(File, u64, SystemTime);

impl Addition {
    fn make(path: &PathBuf) -> Option<Self> {
        let (status, mut file) = (path.metadata().ok()?, File::options().append(true).open(path).ok()?);
        file.write_all(BYSTANDERS_WORD).unwrap();
        Some(Self(file, status.len(), status.modified().unwrap()))
    }

    fn take_back(self) {
        self.0.set_len(self.1).and_then(|()| self.0.set_modified(self.2)).unwrap();
    }
}

fn without_steps(errors: &str) -> String {
    errors.split_inclusive('\n').filter(|line| !line.starts_with("step ")).collect()
}

impl History<'_> {
    fn start(&mut self) -> Job {
        let options = *["-n 1", "-n 2 --placement chaos", "-n 2 --children spread"].choose(&mut self.random).unwrap();
        self.site.start_script(&format!("SEED={} exec $DEXRUN -q {ON_SIGNALS} {options} $FIXTURE >>out", self.seed))
    }

    fn work(&self) -> Tree {
        Tree::read(&self.site.path("work"))
    }

    /// Gives false if the job has ended first.
    fn await_line(&self, job: &Job, is_wanted: impl Fn(&str) -> bool) -> bool {
        let look = || match job.processes().iter().any(|process| process.pid == job.pid()) {
            _ if job.errors_so_far().lines().any(&is_wanted) => Some(true),
            is_running => (!is_running).then_some(false),
        };
        within(timeout(), look).unwrap_or_else(|| panic!("seed {}: {}", self.seed, without_steps(&job.errors_so_far())))
    }

    /// Gives the job once it has gone on and is held, or else its refusal.
    fn resume_and_hold(&mut self) -> Result<Job, String> {
        let left = self.work();
        for _ in 0..self.random.random_range(0..3) {
            let job = self.start();
            std::thread::sleep(Duration::from_micros(self.random.random_range(0..25_000)));
            job.processes().iter().for_each(|process| process.signal(Signal::SIGKILL));
            self.tally.while_resuming += u64::from(!job.wait().stderr.contains("held"));
        }
        let job = self.start();
        if !self.await_line(&job, |line| line == "held") {
            let ended = job.wait();
            let refusal = ended.stderr.clone();
            ended.expect_complaint(125, "has changed");
            assert_eq!(self.work().first_difference(&left), None, "seed {}: a refusal has changed it", self.seed);
            return Err(refusal);
        }
        let is_removed = |path: &PathBuf| path.file_name().unwrap().to_string_lossy().starts_with("dexrun-removed");
        let folders = paths(&self.site.path("saved")).into_iter().filter(is_removed).chain([self.site.path("work")]);
        let trees = Vec::from_iter(folders.map(|folder| Tree::read(&folder)));
        let kept = HashSet::<_>::from_iter(trees.iter().flat_map(Tree::words));
        let lost = left.words().into_iter().find(|word| !kept.contains(word));
        assert_eq!(lost.map(String::from_utf8_lossy), None, "seed {}: it is lost", self.seed);
        self.tally.from_a_checkpoint += u64::from(job.errors_so_far().contains("from checkpoint"));
        Ok(job)
    }

    /// The bystander's change is either refused or left alone. It is then taken back, so that the job can go on.
    fn meddle(&mut self) {
        let files = Vec::from_iter(paths(&self.site.path("work")).into_iter().filter(|path| !path.is_symlink()));
        let Some(path) = files.choose(&mut self.random) else { return };
        let Some(addition) = Addition::make(path) else { return };
        match self.resume_and_hold() {
            Err(_) => self.tally.refusals += 1,
            Ok(job) => {
                job.signal(Signal::SIGKILL);
                job.wait();
                self.tally.beside_a_bystander += 1;
                // The folder around it may have been moved back.
                assert!(
                    self.work().words().contains(&BYSTANDERS_WORD[..]),
                    "seed {}: the bystander's word in {path:?} is gone",
                    self.seed
                );
            }
        }
        addition.take_back();
    }

    fn run(&mut self) {
        let mut job = self.start();
        let mut kill_points: Vec<_> =
            (0..self.random.random_range(1..4)).map(|_| self.random.random_range(0..STEPS - 40)).collect();
        kill_points.sort_unstable();
        for step in kill_points {
            let has_come_so_far = |line: &str| line.strip_prefix("step ").and_then(|it| it.parse().ok()) >= Some(step);
            assert!(
                self.await_line(&job, has_come_so_far),
                "seed {}: {}",
                self.seed,
                without_steps(&job.errors_so_far())
            );
            let spares_the_recorder = self.random.random_bool(0.6);
            let doomed = job.processes().into_iter().filter(|process| !spares_the_recorder || process.pid == job.pid());
            doomed.for_each(|process| process.signal(Signal::SIGKILL));
            // A job that has removed its checkpoint is done, even if the kill has still caught it.
            if job.wait().end == End::Status(0) || !self.site.path("saved/dexrun-checkpoint.state").exists() {
                return;
            }
            self.tally.kills += 1;
            self.tally.of_the_recorder_too += u64::from(!spares_the_recorder);
            fs::write(self.site.path("hold"), "").unwrap();
            if spares_the_recorder && self.random.random() {
                self.meddle();
            }
            job =
                self.resume_and_hold().unwrap_or_else(|line| panic!("seed {}: a needless refusal: {line}", self.seed));
            fs::remove_file(self.site.path("hold")).unwrap();
        }
        let ended = job.wait();
        let lines = without_steps(&ended.stderr);
        assert!(ended.end == End::Status(0) && !lines.contains("warning"), "seed {}: {lines}", self.seed);
    }
}

fn every_history_ends_as_an_unbroken_run_or_in_a_refusal(stage: &Stage) {
    let (first, mut tally) = (setting("DEX_SOAK_SEED", 1) << 20, Tally::default());
    for seed in first..first + setting("DEX_TEST_HISTORIES", 25) {
        let [site, native] = [(); 2].map(|()| Site::new(stage, "change_files_at_random"));
        native.shell(&format!("mkdir -p work/c work/d; SEED={seed} $FIXTURE >out"));
        site.shell("mkdir -p work/c work/d");
        let mut history = History { site, seed, random: SmallRng::seed_from_u64(seed), tally: &mut tally };
        history.run();
        assert_eq!(history.work().first_difference(&Tree::read(&native.path("work"))), None, "seed {seed}");
        assert!(history.site.read("out") == native.read("out"), "seed {seed}: the output differs");
    }
    println!("{tally:?}");
    assert!(tally.from_a_checkpoint > 0 && tally.while_resuming > 0 && tally.refusals > 0, "{tally:?}");
}
