//! The rule of the undo log, on real files: seeded histories of a job, a bystander and kills, also while setting back.

mod job;
mod tree;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;

use dex_checkpoint::undo::{Leniency, Recorder, Undo};
use dex_checkpoint::{Error, Folder};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use job::Job;
use tree::{Tree, Words};

const COMMAND: u64 = 7;

#[derive(Debug, Default)]
struct Tally {
    set_back: u64,
    beside_a_bystander: u64,
    refused: u64,
    interrupted: u64,
}

/// The bystander adds a word to a file, or makes one.
fn meddle(job: &mut Job<'_>) {
    let (file, author) = match job.some_file().filter(|_| job.random.random()) {
        Some(path) => (File::options().append(true).open(path), 'b'),
        None => (File::create_new(job.some_name()), 'B'),
    };
    if let Ok(mut file) = file {
        file.write_all(&job.words.next(author, 1)).unwrap();
    }
}

/// Gives the files as they were at the last checkpoint, and whether a bystander has come since.
fn run_until_killed(top: &Path, random: &mut SmallRng, is_copied: bool) -> (Tree, bool) {
    let (home, folder) = (top.join("home"), Folder::open(&top.join("saved")).unwrap().0);
    fs::create_dir(&home).unwrap();
    let recorder = Recorder::new(folder.for_recorder().unwrap().0, &home, None).unwrap();
    let mut job = Job { recorder, home: &home, random, words: &mut Words::default(), dies: None };
    job.recorder.begin(0, COMMAND);
    (0..40).for_each(|_| job.step());
    job.recorder.begin(1, COMMAND);
    let (saved, has_bystander) = (Tree::read(&home), job.random.random_bool(0.4));
    for _ in 0..job.random.random_range(1..30) {
        if has_bystander && job.random.random_bool(0.05) {
            meddle(&mut job);
        }
        job.step();
    }
    job.dies = Some(job.random.random());
    job.step();
    // Unless the recorder outlives the job, the last change is judged by what it could have done.
    if has_bystander || is_copied {
        job.recorder.settle();
    }
    if has_bystander {
        meddle(&mut job);
    }
    (saved, has_bystander)
}

fn check_history(seed: u64, tally: &mut Tally) {
    let (scratch, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(seed));
    let mut top = scratch.path().canonicalize().unwrap().join("first");
    let is_copied = random.random_bool(0.2);
    let (saved, has_bystander) = run_until_killed(&top, &mut random, is_copied);
    if is_copied {
        assert!(Command::new("cp").arg("-a").arg(&top).arg(top.with_file_name("copy")).status().unwrap().success());
        top.set_file_name("copy");
    }
    let (home, folder) = (top.join("home"), Folder::open(&top.join("saved")).unwrap().0);
    let (left, mut leniency) = (Tree::read(&home), Leniency::default());
    loop {
        let before = Tree::read(&home);
        let undo = match Undo::plan(&folder, &home, (1, COMMAND), &leniency) {
            Err(Error::Conflict(conflict)) => {
                assert!(has_bystander && !leniency.overrides, "seed {seed}: {conflict}");
                assert!(before == left && Tree::read(&home) == left, "seed {seed}: {conflict}, but files have changed");
                tally.refused += 1;
                leniency.overrides = true;
                continue;
            }
            planned => planned.unwrap().unwrap(),
        };
        let mut moments = 0..random.random_range(0..60);
        match undo.carry_out(&mut || moments.next().map(drop).ok_or(io::ErrorKind::Interrupted.into())) {
            Ok(_) => break,
            Err(Error::Io(error) | Error::SetBack(_, error)) if error.kind() == io::ErrorKind::Interrupted => {
                tally.interrupted += 1;
            }
            Err(error) => panic!("seed {seed}: {error}"),
        }
    }
    let (now, removed) = (Tree::read(&home), Tree::read(&top.join("saved/dexrun-removed")));
    let (in_place, taken_out) = (now.words(), removed.words());
    for word in left.words() {
        let may_be_taken_out = word[0] == b'j' || leniency.overrides;
        let is_safe = in_place.contains(word) || may_be_taken_out && taken_out.contains(word);
        assert!(is_safe, "seed {seed}: {} is lost", String::from_utf8_lossy(word));
    }
    if !leniency.overrides {
        assert_eq!(now.without_bystander().first_difference(&saved), None, "seed {seed}");
        tally.set_back += 1;
        tally.beside_a_bystander += u64::from(has_bystander);
    }
}

#[test]
fn every_history_is_undone_whole_or_refused_and_loses_nothing() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |value| value.parse().unwrap());
    let (first, mut tally) = (setting("DEX_SOAK_SEED", 1) << 20, Tally::default());
    (first..first + setting("DEX_TEST_HISTORIES", 200)).for_each(|seed| check_history(seed, &mut tally));
    println!("{tally:?}");
    assert!(tally.beside_a_bystander > 0 && tally.refused > 0 && tally.interrupted > 0, "{tally:?}");
}
