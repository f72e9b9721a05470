//! Scripts of other people's programs, killed at random and resumed on other numbers of nodes.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::kills::{PASSING, changed};
use super::{ON_SIGNALS, Site};
use crate::job::End;
use crate::stage::Stage;
use crate::{packaged, setting};

crate::tests![
    bwa_into_samtools,
    make_with_four_jobs,
    a_python_pool,
    a_script_that_starts_java,
    a_loop_of_short_commands
];

const RUNS: [&str; 5] = ["-n 2 --children spread", "-n 3 --children spread", "-n 1", "-n 2 --children spread", "-n 3"];

/// `inspect` prints what counts of the result. In the `script`, `@` marks a file of the stage.
fn torment(stage: &Stage, script: &str, inspect: &str) {
    let script =
        format!("set -e -o pipefail; export TMPDIR=$PWD; {}; echo done", packaged::words(stage, script).join(" "));
    let new_site = || {
        let site = Site::new(stage, "");
        std::fs::write(site.path("job"), &script).unwrap();
        site
    };
    let result = |site: &Site| site.start_script(&format!("set -e; cat out; {inspect}")).wait().expect_success().stdout;
    let (native, started) = (new_site(), Instant::now());
    native.shell("bash job >>out");
    let (lifetime, expected) = (started.elapsed().min(Duration::from_secs(1)), result(&native));

    let mut random = SmallRng::seed_from_u64(setting("DEX_SOAK_SEED", 1));
    let (mut kills, mut torn, mut in_forks, mut resumed) = (0, 0, 0, 0);
    while kills < setting("DEX_TEST_KILLS", 18) / 6 || resumed == 0 {
        assert!(kills < 100 || resumed > 0, "no checkpoint in {kills} runs");
        let site = new_site();
        for (turn, options) in RUNS.into_iter().enumerate() {
            let left_over = changed(&site, "next");
            let is_writing = || changed(&site, "next") > left_over;
            let job = site.start_script(&format!(
                "exec $DEXRUN -q {ON_SIGNALS} {options} --checkpoint-every 60ms bash job >>out"
            ));
            if turn + 1 < RUNS.len() {
                std::thread::sleep(Duration::from_millis(150) + lifetime.mul_f64(random.random_range(0.0..0.5)));
                // A process that has one thread is between its fork and its first instruction.
                let is_forking = || job.processes().iter().any(|it| it.threads == 1 && !it.name.starts_with("dexrun-"));
                let (aim, aimed) = (random.random_range(0..3), Instant::now());
                let is_hit = || aim == 0 || aim == 1 && is_writing() || aim == 2 && is_forking();
                let has_hit = std::iter::repeat_with(is_hit).find(|is_hit| *is_hit || aimed.elapsed() > lifetime);
                in_forks += u64::from(aim == 2 && has_hit == Some(true));
                // The program first, or it might see a child die and give up.
                job.signal(Signal::SIGKILL);
                while let processes @ [_, ..] = &job.processes()[..] {
                    processes.iter().for_each(|process| process.signal(Signal::SIGKILL));
                }
            }
            let ended = job.wait();
            resumed += ended.stderr.matches("resuming from checkpoint").count();
            let is_complaint = |line: &str| line.contains("warning") && !PASSING.iter().any(|it| line.contains(it));
            assert!(!ended.stderr.lines().any(is_complaint), "{}", ended.stderr);
            // A job that has removed its checkpoint is done, even if the kill has still caught it.
            if ended.end == End::Status(0) || site.read("out").ends_with("done\n") && changed(&site, "state").is_none()
            {
                break;
            }
            assert!(ended.end == End::Signal(libc::SIGKILL), "{:?}: {}", ended.end, ended.stderr);
            (kills, torn) = (kills + 1, torn + u64::from(is_writing()));
        }
        assert!(result(&site) == expected, "the result differs after {kills} kills");
    }
    println!("{kills} kills, {torn} in a checkpoint and {in_forks} in a fork, and {resumed} resumptions");
}

fn bwa_into_samtools(stage: &Stage) {
    let script = "bwa mem -v1 -t2 -K 50000 -k 8 @reads.fa @reads.fa 2>/dev/null | samtools sort -m 1M -o sorted.bam --no-PG 2>/dev/null";
    torment(stage, script, "md5sum sorted.bam; ls sorted*");
}

fn make_with_four_jobs(stage: &Stage) {
    let rule = "%.o: ; cc -O2 -DNAME=f$* -c source.c -o $@\\nall.a: 1.o 2.o 3.o 4.o 5.o 6.o 7.o 8.o; ar rcD $@ $^\\n";
    let source =
        "#include <stdio.h>\\nint NAME(int n) { return n < 2 ? puts(__func__) : NAME(n - 1) + NAME(n - 2); }\\n";
    let script = format!("printf '%b' '{rule}' >Makefile; printf '%b' '{source}' >source.c; make -s -j4");
    torment(stage, &script, "md5sum *.o all.a");
}

fn a_python_pool(stage: &Stage) {
    let task = "def task(n): return sum(i * i % 7 for i in range(n))";
    let script = format!(
        "python3 -c 'import multiprocessing\n{task}\nprint(multiprocessing.Pool(3).map(task, range(400000, 400024)))'"
    );
    torment(stage, &script, "");
}

fn a_script_that_starts_java(stage: &Stage) {
    torment(stage, "java -Xmx128m -cp @ Primes 150 | tee copy", "cat copy");
}

/// Most kills and checkpoints meet a fork, an exec or an exit.
fn a_loop_of_short_commands(stage: &Stage) {
    torment(
        stage,
        "for n in $(seq 100); do echo $n $(expr $n + 1 | rev) >>sums & (echo $n); wait $!; done",
        "cat sums",
    );
}
