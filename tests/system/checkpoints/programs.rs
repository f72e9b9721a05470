//! Other people's programs that delete, rename and overwrite files, killed at random and resumed.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{ON_SIGNALS, Site};
use crate::job::End;
use crate::setting;
use crate::stage::Stage;

crate::tests![
    xz_on_many_files,
    sort_with_spills,
    sqlite_with_a_journal,
    sqlite_with_a_write_ahead_log,
    git_commit_in_a_loop
];

/// `prepare` makes the inputs, and `inspect` prints what counts of the result.
fn torment(stage: &Stage, prepare: &str, command: &str, inspect: &str) {
    let result = |site: &Site| site.start_script(&format!("set -e; cat out; {inspect}")).wait().expect_success().stdout;
    let native = Site::new(stage, "");
    native.shell(prepare);
    let started = Instant::now();
    native.shell(&format!("{command} >>out"));
    let (lifetime, expected) = (started.elapsed().min(Duration::from_secs(1)), result(&native));

    let mut random = SmallRng::seed_from_u64(setting("DEX_SOAK_SEED", 1));
    let (mut kills, mut set_back, mut resumed) = (0, 0, 0);
    while kills < setting("DEX_TEST_KILLS", 18) / 6 || set_back == 0 || resumed == 0 {
        assert!(kills < 100 || set_back > 0 && resumed > 0, "{kills} kills, {set_back} set back, {resumed} resumed");
        let site = Site::new(stage, "");
        site.shell(prepare);
        for turn in 0.. {
            let job = site
                .start_script(&format!("exec $DEXRUN -q {ON_SIGNALS} -n 2 --checkpoint-every 60ms {command} >>out"));
            if turn < 4 {
                std::thread::sleep(Duration::from_millis(60) + lifetime.mul_f64(random.random_range(0.0..0.6)));
                job.processes().iter().for_each(|process| process.signal(Signal::SIGKILL));
            }
            let ended = job.wait();
            set_back += ended.stderr.matches("files are set back").count();
            resumed += ended.stderr.matches("resuming from checkpoint").count();
            assert!(!ended.stderr.contains("cannot"), "{}", ended.stderr);
            // A job that has removed its checkpoint is done, even if the kill has still caught it.
            if ended.end == End::Status(0)
                || resumed > 0 && !site.path("saved/dexrun-checkpoint.state").exists() && turn > 0
            {
                break;
            }
            assert!(turn < 4, "{:?}: {}", ended.end, ended.stderr);
            kills += 1;
        }
        assert!(result(&site) == expected, "the result differs after {kills} kills");
    }
    println!("{kills} kills, {resumed} resumptions from a checkpoint, and {set_back} that took something out");
}

fn xz_on_many_files(stage: &Stage) {
    torment(
        stage,
        "mkdir in; for i in $(seq 60); do seq $i 3 40000 >in/$i; done",
        "xz -T2 -3 in/{1..60}",
        "md5sum in/*",
    );
}

fn sort_with_spills(stage: &Stage) {
    let command = "sort --parallel=2 -S 1M --batch-size=4 -T scratch -o lines lines";
    torment(stage, "mkdir scratch; seq 700000 | rev >lines", command, "md5sum lines; ls scratch");
}

fn sqlite(stage: &Stage, mode: &str) {
    let prepare = format!(
        "sqlite3 db 'pragma journal_mode={mode}; create table t(id integer primary key, x);
                     insert into t select value, value from generate_series(1, 20000)'
         for i in $(seq 120); do
             echo \"begin; update t set x = (x * 31 + $i) % 100003 where id % 5 = $i % 5; insert into t(x) select sum(x) % 997 from t;\"
             echo 'commit; select max(id), sum(x) from t;'
         done >script"
    );
    torment(stage, &prepare, "sqlite3 db '.read script'", "ls db*; sqlite3 db 'pragma integrity_check' .dump | md5sum");
}

fn sqlite_with_a_journal(stage: &Stage) {
    sqlite(stage, "delete");
}

fn sqlite_with_a_write_ahead_log(stage: &Stage) {
    sqlite(stage, "wal");
}

fn git_commit_in_a_loop(stage: &Stage) {
    let prepare = r#"git init -q repo; cat >loop <<'END'
        export GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@localhost,DATE=2020-01-01T00:00:00Z}
        cd repo
        for i in {1..20}; do
            echo $i >>file-$((i % 3)); git add . && git commit -q -m $i && git rev-parse HEAD || exit 1
        done
END"#;
    torment(
        stage,
        prepare,
        "bash loop",
        "cd repo; git fsck --strict; git status --short; git log --format=%H; cat file-*",
    );
}
