//! `--children spread`. Every guest case that starts a process also runs with it; see [`crate::matrix`].

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::debugging::status;
use crate::job::{End, Job, Launch, timeout};
use crate::process::within;
use crate::stage::Stage;
use crate::stats::Stats;
use crate::tracing::dextrace;

crate::tests![
    all_generations_see_one_machine,
    a_set_user_id_child_runs_natively,
    short_children_stay_at_the_origin,
    eight_busy_children_end_up_two_on_each_node,
    a_fork_may_be_larger_than_the_origin,
    shared_memory_stays_coherent,
    a_thread_goes_back_after_touching_shared_memory,
    the_cap_is_for_the_whole_job,
    a_child_that_outlives_the_program_goes_on_at_the_origin,
    a_childs_lost_node_ends_the_job,
    stats_and_traces_cover_the_children,
    a_mapped_file_is_coherent_whenever_each_has_mapped_it,
    joining_neither_disturbs_descriptors_nor_needs_a_free_one,
    a_child_that_needs_the_kernel_goes_on_natively,
    a_job_in_which_dexrun_ends_a_child_does_not_succeed,
    pages_that_are_shared_since_a_fork_are_charged_once,
    a_node_gets_those_pages_once_and_frees_them,
    a_worker_that_changes_those_pages_disturbs_no_other,
    a_process_that_sleeps_never_wakes,
    accounts_count_all_nodes,
];

const MEBIBYTE: u64 = 1 << 20;
const ENDLESS: &str = "while :; do :; done";

fn spread(stage: &Stage, options: &str, words: &[impl AsRef<str>]) -> Launch {
    stage.dexrun(&format!("--children spread --cpus-per-node 1 {options}"), words)
}

/// Asks for the status of each child until it is as wanted.
#[track_caller]
fn await_children(stage: &Stage, job: &Job, is_wanted: impl Fn(&[Value]) -> bool) {
    let mut children = Vec::new();
    let seen = within(timeout(), || {
        let shown: Value = serde_json::from_str(status(stage, job, "--json").run().text()).ok()?;
        children = shown["children"].as_array()?.clone();
        is_wanted(&children).then_some(())
    });
    assert!(seen.is_some(), "{}", Value::from(children));
}

fn total_on(children: &[Value], node: usize, figure: &str) -> u64 {
    children.iter().filter_map(|child| child["nodes"][node][figure].as_u64()).sum()
}

fn all_generations_see_one_machine(stage: &Stage) {
    let look = "nproc; grep MemTotal /proc/meminfo; cat /sys/devices/system/node/online";
    for shell in ["sh", "bash"] {
        let script = format!("{look}; ({look}; (env sh -c '{look}'; true); true); exec nproc");
        let ended = spread(stage, "-n 5 --node-memory 100M", &[shell, "-c", &script]).run().expect_success();
        assert_eq!(ended.text(), "5\nMemTotal:         512000 kB\n0-4\n".repeat(3) + "5\n");
    }
}

fn a_set_user_id_child_runs_natively(stage: &Stage) {
    for shell in ["sh", "bash"] {
        let script = "cp /usr/bin/head own; chmod u+s own; ./own -1 /sys/devices/system/node/online; exit";
        let ended = spread(stage, "-n 7", &[shell, "-c", script]).run().expect_success();
        assert_eq!((ended.text(), &*ended.stderr), (stage.native(&[shell, "-c", script]).run().text(), ""));
    }
}

fn short_children_stay_at_the_origin(stage: &Stage) {
    let script = "for i in 1 2 3 4 5 6 7 8; do /bin/true; done; exit";
    let ended = spread(stage, "-n 3 --stats stats.json", &["sh", "-c", script]).run().expect_success();
    let stats = Stats::read(ended.home().join("stats.json"));
    assert_eq!((stats.child_processes, stats.nodes[0].threads_run), (8, 9));
    assert!(stats.nodes[1..].iter().all(|node| node.threads_run == 0), "{stats:?}");
}

fn eight_busy_children_end_up_two_on_each_node(stage: &Stage) {
    let script = format!("for i in 1 2 3 4 5 6 7 8; do ({ENDLESS}) & done; wait");
    let job = spread(stage, "-n 4", &["sh", "-c", &script]).start();
    await_children(stage, &job, |children| (0..4).all(|node| total_on(children, node, "threads") == 2));
}

fn a_fork_may_be_larger_than_the_origin(stage: &Stage) {
    for transport in ["shm", "tcp"] {
        let options = format!("-n 6 --node-memory 48M --transport {transport}");
        spread(stage, &options, &stage.fixture("fork_with_80_mib")).run().expect_success();
    }
}

fn shared_memory_stays_coherent(stage: &Stage) {
    for options in ["-n 4", "-n 3 --placement chaos"] {
        spread(stage, options, &stage.fixture("count_in_three_children")).run().expect_success();
    }
}

fn a_thread_goes_back_after_touching_shared_memory(stage: &Stage) {
    let mut job = spread(stage, "-n 2", &stage.fixture("compute_after_touching_shared_memory")).start();
    job.await_output("touched");
    await_children(stage, &job, |children| children[0]["nodes"][1]["cpu_seconds"].as_f64() > Some(0.3));
}

fn the_cap_is_for_the_whole_job(stage: &Stage) {
    let holder = stage.fixture("hold_56_mib").join(" ");
    let script = format!("{holder} & {holder} & {holder}; exit");
    let mut job = spread(stage, "-n 4 --node-memory 64M --placement origin", &["sh", "-c", &script]).start();
    job.await_output(&"holding\n".repeat(3));
    await_children(stage, &job, |children| {
        let held = Vec::from_iter((0..4).map(|node| total_on(children, node, "resident_bytes") / MEBIBYTE));
        held.iter().sum::<u64>() >= 3 * 56 && held.iter().all(|held| *held <= 64)
    });
}

fn a_child_that_outlives_the_program_goes_on_at_the_origin(stage: &Stage) {
    for transport in ["shm", "tcp"] {
        let options = format!("-n 3 --transport {transport}");
        let mut job = spread(stage, &options, &stage.fixture("leave_a_child_on_node_one")).start();
        job.await_output("leaving");
        let is_alone = || matches!(&job.processes()[..], [child] if child.pid != job.pid()).then_some(());
        assert!(within(timeout(), is_alone).is_some(), "{:?}", job.processes());
        job.close_input();
        assert_eq!(job.wait().expect_success().text(), "leaving\ndone\nsurvived\n");
    }
}

fn a_childs_lost_node_ends_the_job(stage: &Stage) {
    let script = format!("sleep 1000 & taskset -c 1 sh -c 'echo there; {ENDLESS}' & wait");
    let mut job = spread(stage, "-n 2", &["sh", "-c", &script]).start();
    job.await_output("there");
    let find = || job.processes().into_iter().find(|process| process.name == "dexrun-node-1" && process.cpu_ticks > 20);
    within(timeout(), find).expect("the child computes there").signal(Signal::SIGKILL);
    job.wait().expect_complaint(125, "lost node 1");
}

fn stats_and_traces_cover_the_children(stage: &Stage) {
    let script = format!("{} --points 200000 --threads 2; exit", stage.path("kmeans"));
    let options = "-n 2 --placement spread --stats stats.json --trace run.trace";
    let ended = spread(stage, options, &["sh", "-c", &script]).run().expect_success();
    assert_eq!(ended.text(), stage.native(&["sh", "-c", &script]).run().text());
    let stats = Stats::read(ended.home().join("stats.json"));
    assert!(stats.child_processes == 1 && stats.nodes[1].pages_in > 100, "{stats:?}");

    assert_eq!(fs::read_dir(ended.home().join("run.trace.children")).unwrap().count(), 1);
    assert_eq!(dextrace(stage, "check", &ended).run().expect_success().text().matches("ok: ").count(), 2);
    let report = dextrace(stage, "report", &ended).run().expect_success();
    let is_listed = |line: &str| line.contains("kmeans (") && line.contains("run.trace.children/");
    assert!(report.text().lines().any(is_listed), "{}", report.text());
    let (_, pages) = report.text().split_once("Costliest pages").unwrap();
    assert!(report.text().contains("the whole job") && pages.contains("kmeans"), "{}", report.text());
}

fn a_mapped_file_is_coherent_whenever_each_has_mapped_it(stage: &Stage) {
    spread(stage, "-n 2", &stage.fixture("share_a_file_with_children")).run().expect_success();
}

fn joining_neither_disturbs_descriptors_nor_needs_a_free_one(stage: &Stage) {
    let ended = spread(stage, "-n 2 --placement origin", &stage.fixture("join_while_descriptors_are_in_use")).run();
    assert_eq!(ended.expect_success().stderr, "");
}

fn a_child_that_needs_the_kernel_goes_on_natively(stage: &Stage) {
    let sanitized = "echo 'int main() {}' | gcc -fsanitize=address -x c - && ./a.out; exit";
    for options in ["--children spread --cpus-per-node 1 -n 2", "--checkpoint saved -n 2"] {
        stage.dexrun(options, &stage.fixture("go_native_with_threads")).run().expect_success();
        assert_eq!(stage.dexrun(options, &["sh", "-c", sanitized]).run().expect_success().stderr, "");
    }
}

fn a_job_in_which_dexrun_ends_a_child_does_not_succeed(stage: &Stage) {
    let script = format!("{}; exit 0", stage.fixture("hold_56_mib").join(" "));
    let lines = spread(stage, "--node-memory 32M", &["sh", "-c", &script]).run().expect(End::Status(125)).stderr;
    assert!(lines.contains("has ended one of the job's processes"), "{lines}");
}

fn pages_that_are_shared_since_a_fork_are_charged_once(stage: &Stage) {
    let script = format!(": >go-1; exec {}", stage.fixture("read_48_mib_in_three_workers").join(" "));
    let ended = spread(stage, "--node-memory 96M --stats stats.json", &["sh", "-c", &script]).run().expect_success();
    assert_eq!(Stats::read(ended.home().join("stats.json")).child_processes, 3);
}

fn a_node_gets_those_pages_once_and_frees_them(stage: &Stage) {
    let script = format!("{}; echo ended; cat", stage.fixture("read_48_mib_in_three_workers_on_node_one").join(" "));
    for options in ["-n 2", "-n 3 --transport tcp --node-memory 96M"] {
        let mut job = spread(stage, &format!("{options} --stats stats.json"), &["sh", "-c", &script]).start();
        assert!(within(timeout(), || job.home().join("at-1").symlink_metadata().ok()).is_some());
        let cached = cached_bytes(&job);
        assert!((47 * MEBIBYTE..52 * MEBIBYTE).contains(&cached), "{options}: {cached}");
        fs::write(job.home().join("go-1"), "").unwrap();
        job.await_output("ended");
        assert!(within(timeout(), || (cached_bytes(&job) == 0).then_some(())).is_some(), "{options}");
        job.close_input();
        let node = &Stats::of(&job.wait().expect_success()).nodes[1];
        // Three copies would be 36,864 pages. A worker that finds a chunk on its way waits only so long.
        assert!(node.pages_in < 20_000, "{options}: {node:?}");
    }
}

/// In the caches of all nodes.
fn cached_bytes(job: &Job) -> u64 {
    let links =
        job.processes().into_iter().flat_map(|it| fs::read_dir(format!("/proc/{}/fd", it.pid))).flatten().flatten();
    let caches =
        links.filter(|link| fs::read_link(link.path()).is_ok_and(|to| to.to_string_lossy().contains("dexrun-chunks")));
    let sizes = caches.flat_map(|link| fs::metadata(link.path())).map(|status| (status.ino(), status.blocks() * 512));
    BTreeMap::from_iter(sizes).values().sum()
}

fn a_worker_that_changes_those_pages_disturbs_no_other(stage: &Stage) {
    for name in ["change_48_mib_in_three_workers_on_node_one", "give_each_worker_other_contents"] {
        let script = format!(": >go-1; exec {}", stage.fixture(name).join(" "));
        for options in ["-n 2", "-n 3 --checkpoint saved --checkpoint-every 100ms", "-n 4 --node-memory 128M"] {
            spread(stage, options, &["sh", "-c", &script]).run().expect_success();
        }
    }
}

fn a_process_that_sleeps_never_wakes(stage: &Stage) {
    let script = "(i=0; while [ $i -lt 50000 ]; do i=$((i + 1)); done; echo asleep; exec sleep 1000) & cat; kill $!";
    let mut job = spread(stage, "-n 2 --quiet", &["sh", "-c", script]).start();
    job.await_output("asleep");
    let switches = || {
        let programs = job.processes().into_iter().filter(|it| ["cat", "sleep"].contains(&it.name.as_str()));
        let tasks = programs.flat_map(|it| fs::read_dir(format!("/proc/{}/task", it.pid)).unwrap().flatten());
        let statuses = tasks.map(|task| fs::read_to_string(task.path().join("status")).unwrap_or_default());
        Vec::from_iter(statuses.filter_map(|text| Some(text.split_once("\nvoluntary_ctxt_switches")?.1.to_owned())))
    };
    let is_still = || {
        let before = switches();
        std::thread::sleep(std::time::Duration::from_millis(300));
        (before.len() >= 4 && before == switches()).then_some(())
    };
    assert!(within(timeout(), is_still).is_some(), "{:?}", switches());
    job.close_input();
    job.wait().expect_success();
}

fn accounts_count_all_nodes(stage: &Stage) {
    spread(stage, "-n 2", &stage.fixture("account_for_a_grandchild")).run().expect_success();
}
