//! The file that `--stats` writes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use serde::Deserialize;

use crate::job::{End, Ended};
use crate::stage::Stage;

#[derive(Debug, Deserialize)]
pub struct Stats {
    pub transport: String,
    pub nodes: Vec<NodeStats>,
    messages: BTreeMap<String, Traffic>,
    #[serde(default)]
    pub child_processes: u64,
}

#[derive(Debug, Deserialize)]
pub struct NodeStats {
    node: usize,
    host: String,
    pid: i32,
    pub threads_run: u64,
    pub cpu_seconds: f64,
    pub faults: u64,
    pub pages_in: u64,
    pub pages_out: u64,
    pub migrations_in: u64,
    pub peak_resident_bytes: u64,
    pub pages_evicted: u64,
    #[serde(default)]
    pages_ahead: u64,
    #[serde(default)]
    pub traps_avoided: u64,
    #[serde(default)]
    pub lost: bool,
}

#[derive(Debug, Deserialize)]
struct Traffic {
    count: u64,
    bytes: u64,
}

impl Stats {
    pub fn read(path: impl AsRef<Path>) -> Self {
        let text = fs::read_to_string(path).expect("--stats wrote no file");
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("bad statistics ({error}): {text}"))
    }

    /// The statistics of a run with `--stats stats.json`.
    pub fn of(ended: &Ended) -> Self {
        Self::read(ended.home().join("stats.json"))
    }

    pub fn messages_named(&self, name: &str) -> u64 {
        self.messages.get(name).map_or(0, |traffic| traffic.count)
    }

    fn threads_run(&self) -> Vec<u64> {
        self.nodes.iter().map(|node| node.threads_run).collect()
    }
}

crate::tests![
    describe_each_node_and_its_messages,
    show_that_origin_placement_uses_one_node,
    show_that_loose_affinity_leaves_placement_free,
    count_the_pages_that_were_fetched_ahead,
    show_that_small_reads_in_sequence_stay_on_their_node,
    show_that_hot_calls_do_not_trap_unless_code_is_left_alone,
    cover_every_exec,
    are_written_though_the_program_limits_its_files,
    are_written_when_a_signal_ends_the_program,
    are_written_where_asked_though_the_program_changes_directory,
];

const SPREAD: &str = "-n 4 --placement spread --stats stats.json";

fn describe_each_node_and_its_messages(stage: &Stage) {
    let mut job = stage.dexrun(SPREAD, &stage.fixture("run_eight_threads")).start();
    let pid = job.pid();
    job.close_input();
    let stats = Stats::of(&job.wait().expect_success());
    assert_eq!(stats.threads_run(), [3, 2, 2, 2]);
    assert_eq!(stats.nodes[0].pid, pid);
    assert_eq!(stats.nodes.iter().map(|node| node.pid).collect::<BTreeSet<_>>().len(), 4);
    for (index, node) in stats.nodes.iter().enumerate() {
        assert!(node.node == index && !node.host.is_empty() && node.peak_resident_bytes > 0, "{node:?}");
    }
    assert!(stats.messages.values().any(|traffic| traffic.count > 0 && traffic.bytes > 0), "{stats:?}");
}

fn show_that_origin_placement_uses_one_node(stage: &Stage) {
    let ended = stage.dexrun("-n 3 --placement origin --stats stats.json", &stage.fixture("run_eight_threads")).run();
    assert_eq!(Stats::of(&ended.expect_success()).threads_run(), [9, 0, 0]);
    let tour =
        stage.dexrun("-n 3 --cpus-per-node 1 --placement origin", &stage.fixture("tour_the_cpus_and_print_the_last"));
    assert_eq!(tour.run().expect_success().text(), "0\ndone\n");
}

fn show_that_loose_affinity_leaves_placement_free(stage: &Stage) {
    for (affinity, threads) in [("strict", [5, 1, 1, 1]), ("loose", [5, 0, 0, 0])] {
        let options = format!("-n 4 --cpus-per-node 1 --placement origin --affinity {affinity} --stats stats.json");
        let ended = stage.dexrun(&options, &stage.fixture("pin_a_thread_to_each_of_four_cpus")).run();
        assert_eq!(Stats::of(&ended.expect_success()).threads_run(), threads);
    }
}

fn count_the_pages_that_were_fetched_ahead(stage: &Stage) {
    let [with, without] = ["", "--no-prefetch"].map(|option| {
        let words = [stage.path("coherence.pie"), "large_slices_rotate_among_threads".into()];
        let nodes = Stats::of(&stage.dexrun(&format!("{SPREAD} {option}"), &words).run().expect_success()).nodes;
        let (ahead, all) = nodes.iter().fold((0, 0), |sum, node| (sum.0 + node.pages_ahead, sum.1 + node.pages_in));
        ahead as f64 / all as f64
    });
    assert!((0.7..1.0).contains(&with) && without < 0.1, "{with} and {without} of all pages");
}

/// The case makes 65,536 reads.
fn show_that_small_reads_in_sequence_stay_on_their_node(stage: &Stage) {
    let words = [stage.path("files.pie"), "a_file_is_read_to_its_end_and_then_grows".into()];
    let stats = Stats::of(&stage.dexrun(SPREAD, &words).run().expect_success());
    assert!(stats.messages_named("origin_call") < 3000 && stats.messages_named("recall_offset") > 0, "{stats:?}");
}

pub fn can_avoid_traps() -> bool {
    let has_keys = fs::read_to_string("/proc/cpuinfo").unwrap().contains(" ospke");
    if !has_keys {
        eprintln!("SKIPPED: jumps in place of traps, which need protection keys");
    }
    has_keys
}

/// The case makes 72,000 calls, half of them in the program's own code.
fn show_that_hot_calls_do_not_trap_unless_code_is_left_alone(stage: &Stage) {
    if !can_avoid_traps() {
        return;
    }
    for link in ["pie", "no-pie", "static", "static-pie"] {
        let words =
            [stage.path(&format!("threads.{link}")), "code_with_hot_calls_reads_unchanged_also_in_a_child".into()];
        let [patched, plain] = ["", "--no-breakpoints"].map(|option| {
            let nodes = Stats::of(&stage.dexrun(&format!("{SPREAD} {option}"), &words).run().expect_success()).nodes;
            nodes.iter().map(|node| node.traps_avoided).sum::<u64>()
        });
        assert!(patched > 10_000 && plain == 0, "{link}: {patched} and {plain}");
    }
}

fn cover_every_exec(stage: &Stage) {
    let ended = stage.dexrun(SPREAD, &stage.fixture("run_threads_before_and_after_exec")).run();
    assert_eq!(Stats::of(&ended.expect_success()).threads_run()[1..], [4, 4, 4]);
}

fn are_written_though_the_program_limits_its_files(stage: &Stage) {
    for limit in ["ulimit -S -f 0", "ulimit -f 10"] {
        let ended = stage.dexrun("-n 16 --stats stats.json", &["sh", "-c", limit]).run();
        assert_eq!(Stats::of(&ended.expect_success()).nodes.len(), 16);
    }
}

fn are_written_when_a_signal_ends_the_program(stage: &Stage) {
    let mut job = stage.dexrun(SPREAD, &stage.fixture("echo")).start();
    job.await_output("ready");
    job.signal(Signal::SIGTERM);
    assert_eq!(Stats::of(&job.wait().expect(End::Signal(libc::SIGTERM))).threads_run(), [2, 1, 1, 1]);
}

fn are_written_where_asked_though_the_program_changes_directory(stage: &Stage) {
    let ended = stage.dexrun(SPREAD, &["sh", "-c", "cd / && exec true"]).run();
    assert_eq!(Stats::of(&ended.expect_success()).nodes.len(), 4);
}
