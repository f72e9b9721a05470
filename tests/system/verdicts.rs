//! What dexrun says of a job that wastes its nodes.

use std::fs;

use serde_json::Value;

use crate::job::{Job, timeout};
use crate::process::within;
use crate::stage::Stage;

crate::tests![
    come_at_the_end_and_in_the_statistics,
    come_early_for_gathered_threads,
    come_early_for_a_gathered_child,
    come_early_for_native_children,
    come_early_for_pinned_threads,
    come_early_for_anchored_memory,
    come_again_when_waiting_turns_into_work,
    spare_a_job_that_gains,
];

const TWO_NODES: &str = "-n 2 --cpus-per-node 1 --stats stats.json";

fn come_at_the_end_and_in_the_statistics(stage: &Stage) {
    let [busy, sharing] = ["keep_one_thread_busy", "share_everything"].map(|name| stage.fixture(name).join(" "));
    for (options, script, verdict, words) in [
        ("", format!("for _ in 1 2; do {busy} & done; wait"), "child_processes", "give --children spread"),
        ("", format!("exec {busy}"), "one_busy_thread", "one busy thread"),
        ("-x OMP_NUM_THREADS=1", format!("exec {busy}"), "few_cpus", "because of OMP_NUM_THREADS=1"),
        ("", format!("exec {sharing}"), "gathered", "share too much"),
        ("--children spread", format!("{sharing}; true"), "gathered", "ask for one node and 1 thread"),
        ("--quiet", "exec sleep 3.2".into(), "waiting_for_io", ""),
    ] {
        let ended = stage.dexrun(&format!("{TWO_NODES} {options}"), &["sh", "-c", &script]).run().expect_success();
        let stats: Value = serde_json::from_slice(&fs::read(ended.home().join("stats.json")).unwrap()).unwrap();
        assert!(stats["verdict"] == verdict && ended.stderr.contains(words), "{script}: {stats} {}", ended.stderr);
        assert_eq!(ended.stderr.lines().count(), usize::from(!words.is_empty()));
        assert_eq!(stats["gathered_seconds"].as_f64() > Some(1.0), verdict == "gathered");
    }
}

/// The stage works until its input ends. `prefix` and `suffix` go round it in a script.
fn start(stage: &Stage, options: &str, [prefix, name, suffix]: [&str; 3]) -> Job {
    let script = format!("{prefix} {} {suffix}", stage.fixture(name).join(" "));
    let mut launch = stage.dexrun(&format!("{TWO_NODES} {options}"), &["sh", "-c", &script]);
    launch.command.env("DEX_VERDICT_SECONDS", "2");
    launch.start()
}

fn await_verdict(job: &Job, words: &str) {
    let is_told = |line: &str| line.starts_with("dexrun: in the last 2 s, ") && line.contains(words);
    let told = within(timeout(), || job.errors_so_far().lines().any(is_told).then_some(()));
    assert!(told.is_some(), "no {words:?} in {:?}", job.errors_so_far());
}

fn finish(mut job: Job) -> String {
    job.close_input();
    job.wait().expect_success().stderr.clone()
}

fn tells_once(job: Job, words: &str) {
    await_verdict(&job, words);
    let errors = finish(job);
    assert_eq!(errors.matches(words).count(), 1, "{errors}");
}

fn come_early_for_gathered_threads(stage: &Stage) {
    tells_once(start(stage, "", ["exec", "share_until_input_ends", ""]), "were gathered");
}

fn come_early_for_a_gathered_child(stage: &Stage) {
    tells_once(start(stage, "--children spread", ["", "share_until_input_ends", "; true"]), "were gathered");
}

fn come_early_for_native_children(stage: &Stage) {
    tells_once(start(stage, "", ["", "compute_until_input_ends", "; true"]), "give --children spread");
}

fn come_early_for_pinned_threads(stage: &Stage) {
    let script = ["exec", "share_pinned_until_input_ends", ""];
    tells_once(start(stage, "", script), "give --affinity loose");
    tells_once(start(stage, "--affinity loose", script), "were gathered");
}

fn come_early_for_anchored_memory(stage: &Stage) {
    tells_once(start(stage, "", ["exec", "use_anchored_memory_until_input_ends", ""]), "other processes can see");
}

fn come_again_when_waiting_turns_into_work(stage: &Stage) {
    let mut job = start(stage, "", ["exec", "await_a_line_and_then_compute_alone", ""]);
    await_verdict(&job, "waiting for I/O");
    job.send_line("go");
    tells_once(job, "one busy thread");
}

fn spare_a_job_that_gains(stage: &Stage) {
    for (options, name) in [("", "compute_until_input_ends"), ("--quiet", "share_until_input_ends")] {
        let job = start(stage, options, ["exec", name, ""]);
        std::thread::sleep(std::time::Duration::from_secs(4));
        assert_eq!(finish(job), "");
    }
}
