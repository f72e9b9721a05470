//! What a trace holds, however the job ends.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};

use dex_trace::file::{Reader, Writer, write_header};
use dex_trace::{Event, Record, Right};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::{SPREAD, dextrace, events};
use crate::job::{End, Job, timeout};
use crate::process::within;
use crate::stage::Stage;
use crate::stats::{NodeStats, Stats};

crate::tests![
    messages_agree_with_the_statistics_and_precede_their_receipts,
    only_the_chosen_categories_are_recorded,
    one_file_covers_every_exec,
    a_replay_through_the_planner_foretells_a_real_run,
    the_program_cannot_see_the_file,
    a_killed_job_leaves_a_readable_trace,
    a_dead_node_is_named,
    a_planted_second_writer_fails_the_check,
    bad_options_are_refused_before_the_program_starts,
    a_full_disk_ends_the_trace_and_not_the_program,
];

fn types(events: &[Value]) -> BTreeSet<&str> {
    events.iter().map(|event| event["type"].as_str().unwrap()).collect()
}

fn messages_agree_with_the_statistics_and_precede_their_receipts(stage: &Stage) {
    let run = stage.dexrun(&format!("{SPREAD} --stats stats.json"), &stage.fixture("run_eight_threads")).run();
    let run = run.expect_success();
    let (mut in_flight, mut thread_moves, mut moved_bytes) = (BTreeMap::new(), 0, 0);
    for event in events(stage, "--type message,receipt", &run) {
        let is_sent = event["type"] == "message";
        let [from, to] = if is_sent { ["node", "to"] } else { ["from", "node"] };
        let key = [from, to, "name", "reply"].map(|field| event[field].to_string());
        let count = in_flight.entry(key).or_insert(0);
        *count += if is_sent { 1 } else { -1 };
        assert!(*count >= 0, "{event} comes before its message");
        if is_sent && event["name"] == "thread_move" {
            (thread_moves, moved_bytes) = (thread_moves + 1, moved_bytes + event["bytes"].as_u64().unwrap());
        }
    }
    let stats: Value = serde_json::from_slice(&fs::read(run.home().join("stats.json")).unwrap()).unwrap();
    assert_eq!(stats["messages"]["thread_move"], serde_json::json!({"count": thread_moves, "bytes": moved_bytes}));
}

fn only_the_chosen_categories_are_recorded(stage: &Stage) {
    let mut launch = stage.dexrun(&format!("{SPREAD} --trace-events faults"), &stage.fixture("run_eight_threads"));
    // What the log needs must not leak into the file.
    launch.command.env("DEX_LOG", "comm=debug");
    let run = launch.run().expect_success();
    let expected = [
        "allocation",
        "callers",
        "closed",
        "exec",
        "fault",
        "fetched_ahead",
        "thread_arrive",
        "thread_exit",
        "thread_start",
        "topology",
    ];
    assert_eq!(types(&events(stage, "", &run)), expected.into());
    let refused = dextrace(stage, "check", &run).run().expect(End::Status(2));
    assert!(refused.stderr.contains("no ownership events"), "{}", refused.stderr);
}

fn one_file_covers_every_exec(stage: &Stage) {
    let run = stage.dexrun(SPREAD, &stage.fixture("run_threads_before_and_after_exec")).run().expect_success();
    assert_eq!(events(stage, "--type exec", &run).len(), 2);
    assert_eq!(events(stage, "--type thread_start --node 3", &run).len(), 4);
    assert_eq!(dextrace(stage, "check", &run).run().expect_success().stderr, "");
}

fn the_program_cannot_see_the_file(stage: &Stage) {
    let words = ["sh", "-c", "ls /proc/self/fd; exec ls /proc/self/fd"];
    assert_eq!(stage.dexrun(SPREAD, &words).run().expect_success().text(), stage.native(&words).run().text());
}

/// Returns once the file has the start of all five threads.
fn start_echo(stage: &Stage) -> Job {
    let mut job = stage.dexrun(SPREAD, &stage.fixture("echo")).start();
    job.await_output("ready");
    let path = format!("/proc/{}/cwd/run.trace", job.pid());
    let has_all_threads = || {
        let mut reader = Reader::new(File::open(&path).unwrap()).unwrap();
        let records = std::iter::from_fn(|| reader.read().ok()?);
        records.filter(|record| matches!(record.event, Event::ThreadArrive { .. })).nth(4)
    };
    assert!(within(timeout(), has_all_threads).is_some(), "the trace is not written while the job runs");
    job
}

fn a_killed_job_leaves_a_readable_trace(stage: &Stage) {
    let job = start_echo(stage);
    job.signal(Signal::SIGKILL);
    let run = job.wait().expect(End::Signal(libc::SIGKILL));
    let report = dextrace(stage, "report", &run).run().expect_success();
    assert!(report.stderr.contains("cut short") && report.text().contains("on 4 nodes"), "{}", report.stderr);
    dextrace(stage, "check", &run).run().expect_success();
}

fn a_dead_node_is_named(stage: &Stage) {
    let job = start_echo(stage);
    job.processes().iter().find(|process| process.name == "dexrun-node-2").unwrap().signal(Signal::SIGKILL);
    let checked = dextrace(stage, "check", &job.wait().expect(End::Status(125))).run().expect_success();
    assert!(checked.stderr.contains("the last events of node 2 are missing"), "{}", checked.stderr);
}

fn a_planted_second_writer_fails_the_check(stage: &Stage) {
    let run = stage.dexrun(SPREAD, &stage.fixture("run_eight_threads")).run().expect_success();
    let path = run.home().join("run.trace");
    let (original, mut planted) = (fs::read(&path).unwrap(), Vec::new());
    let mut reader = Reader::new(&original[..]).unwrap();
    write_header(&mut planted, reader.header).unwrap();
    let mut writer = Writer::new(&mut planted);
    while let Some(record) = reader.read().unwrap() {
        writer.write(&record).unwrap();
        if let Record { node: 2, event: Event::Ownership { right: Right::Write, .. }, .. } = record {
            writer.write(&Record { node: 3, ..record }).unwrap();
        }
    }
    writer.flush().unwrap();
    fs::write(path, planted).unwrap();
    let checked = dextrace(stage, "check", &run).run().expect(End::Status(1));
    let verdict = checked.text();
    assert!(verdict.contains("node 3 may write page") && verdict.contains("while node 2 may write it"), "{verdict}");
}

fn bad_options_are_refused_before_the_program_starts(stage: &Stage) {
    for (options, cause) in [
        ("--trace /no/such/folder", "cannot write --trace file"),
        ("--trace /dev/full", "No space left"),
        ("--trace run.trace --trace-events pages", "is no category"),
    ] {
        let run = stage.dexrun(options, &["echo", "started"]).run();
        assert_eq!(run.text(), "");
        run.expect_complaint(125, cause);
    }
}

fn a_full_disk_ends_the_trace_and_not_the_program(stage: &Stage) {
    let [program, case] = stage.fixture("run_eight_threads");
    let script = format!("ulimit -S -f 1; exec {} {SPREAD} {program} {case}", stage.dexrun_path());
    let run = stage.native(&["sh", "-c", &script]).run().expect_success();
    assert!(run.stderr.contains("the --trace file ends early"), "{}", run.stderr);
    assert!(dextrace(stage, "show", &run).run().expect_success().stderr.contains("cut short"));
}

fn a_replay_through_the_planner_foretells_a_real_run(stage: &Stage) {
    let run = |options: &str| {
        let options = format!("-n 2 --cpus-per-node 1 --stats stats.json {options}");
        stage.dexrun(&options, &stage.fixture("hand_an_array_to_and_fro")).run().expect_success()
    };
    let sum = |ended, count: fn(&NodeStats) -> u64| Stats::of(ended).nodes.iter().map(count).sum::<u64>();
    let (recorded, real) = (run("--no-prefetch --trace trace --trace-events faults,mappings"), run(""));
    let trace = recorded.home().join("trace").display().to_string();
    let replay = stage.native(&[stage.path("dexbench").as_str(), "plan", "--json", &trace]).run().expect_success();
    let counts: serde_json::Value = serde_json::from_str(replay.text()).unwrap();
    let count = |name: &str| counts[name].as_u64().unwrap();
    assert!(
        count("recorded_faults") > 10 * count("faults") && count("faults") < 2 * sum(&real, |node| node.faults),
        "{counts}"
    );
    let (needed, fetched) = (count("pages_fetched") - count("pages_fetched_in_vain"), sum(&real, |node| node.pages_in));
    assert!(needed.abs_diff(sum(&recorded, |node| node.pages_in)) < needed / 20, "{counts}");
    assert!(count("pages_fetched").abs_diff(fetched) < fetched / 10, "{counts}, and really {fetched}");
}
