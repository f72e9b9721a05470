//! Whole programs that are killed at random moments, and resumed on other numbers of nodes.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use libtest_mimic::Trial;
use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::Site;
use crate::job::{End, timeout};
use crate::stage::Stage;
use crate::{packaged, setting, trial};

/// Names and commands; `@` marks a file of the stage.
const PROGRAMS: [(&str, &str); 6] = [
    ("xz", "xz -T2 -3 --block-size=512KiB -c @text"),
    ("bwa", "bwa mem -v1 -t2 -K 50000 -k 8 @reads.fa @reads.fa"),
    ("numpy", "python3 @matrices.py"),
    ("static_c", "@fixtures.static stir_and_print"),
    ("go", "seqkit sliding -j 2 -s 2 -W 20 @reads.fa @reads.fa @reads.fa @reads.fa @reads.fa @reads.fa"),
    ("java", "java -Xmx128m -cp @ Primes 150"),
];
/// For a moment Java has a socket and a file in /proc. A checkpoint is skipped then.
pub const PASSING: [&str; 2] = ["a socket", "coredump_filter"];
/// Of the runs that are killed, and then of the one that ends.
const NODES: [usize; 4] = [2, 3, 1, 2];

pub fn trials(stage: &Arc<Stage>) -> Vec<Trial> {
    let kills = setting("DEX_TEST_KILLS", 18).div_ceil(PROGRAMS.len() as u64);
    let make = |(name, command)| {
        trial(format!("checkpoints/killed_{name}"), stage, move |stage| torment(stage, command, kills))
    };
    PROGRAMS.into_iter().map(make).collect()
}

fn torment(stage: &Stage, command: &str, wanted_kills: u64) {
    let (words, started) = (packaged::words(stage, command), Instant::now());
    let (native, lifetime) =
        (stage.native(&words).run().expect_success(), started.elapsed().min(Duration::from_secs(1)));
    let mut random = SmallRng::seed_from_u64(setting("DEX_SOAK_SEED", 1));
    let (mut kills, mut torn, mut resumptions) = (0, 0, 0);
    while kills < wanted_kills || resumptions == 0 {
        let site = Site { fixture: words.join(" "), ..Site::new(stage, "") };
        for (turn, nodes) in NODES.into_iter().enumerate() {
            let left_over = changed(&site, "next");
            let is_writing = || changed(&site, "next") > left_over;
            let job = site.start(&format!("-n {nodes} --checkpoint-every 30ms"));
            if turn + 1 < NODES.len() {
                std::thread::sleep(Duration::from_millis(100) + lifetime.mul_f64(random.random_range(0.0..0.5)));
                let (aims_at_a_checkpoint, started) = (random.random_bool(0.3), Instant::now());
                while aims_at_a_checkpoint
                    && !is_writing()
                    && changed(&site, "pages").is_some()
                    && started.elapsed() < timeout()
                {
                    std::thread::sleep(Duration::from_micros(200));
                }
                job.signal(Signal::SIGKILL);
            }
            let ended = job.wait();
            resumptions += ended.stderr.matches("dexrun: resuming").count();
            let is_complaint = |line: &str| line.contains("warning") && !PASSING.iter().any(|it| line.contains(it));
            assert!(!ended.stderr.lines().any(is_complaint), "{}", ended.stderr);
            // A job that has removed its checkpoint is done, even if the kill has still caught it.
            let is_done =
                fs::metadata(site.path("out")).is_ok_and(|it| it.len() > 0) && changed(&site, "state").is_none();
            if ended.end != End::Signal(libc::SIGKILL) {
                ended.expect_success();
                break;
            } else if is_done {
                break;
            }
            kills += 1;
            torn += u64::from(is_writing());
        }
        assert!(fs::read(site.path("out")).unwrap() == native.stdout, "the output differs after {kills} kills");
    }
    println!("{kills} kills, of which {torn} tore a checkpoint, and {resumptions} resumptions");
}

pub(super) fn changed(site: &Site, file: &str) -> Option<SystemTime> {
    fs::metadata(site.path(&format!("saved/dexrun-checkpoint.{file}"))).and_then(|status| status.modified()).ok()
}
