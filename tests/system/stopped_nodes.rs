//! A node is stopped or killed in each state of the life cycle, and the job ends within its bound all the same.
//!
//! The bound is `--host-timeout`, which is short here. A job that ignored it would outlast the test's own timeout.

use std::fs;

use nix::sys::signal::Signal::{self, SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGSTOP, SIGTSTP, SIGUSR1};

use crate::job::{End, Job, timeout};
use crate::process::{Process, within};
use crate::stage::Stage;
use crate::stats::Stats;

crate::tests![
    while_starting,
    while_running,
    while_writing_back,
    while_giving_statistics_and_events,
    while_execing,
    after_ctrl_c,
    ctrl_c_does_not_roll_back,
    while_rolling_back,
    while_taking_the_last_checkpoint,
    while_a_child_asks_for_nodes,
    a_stopped_supervisor_holds_nothing_up,
    ctrl_z_is_not_held_up,
    one_that_is_continued_in_time_does_no_harm,
];

const OPTIONS: &str = "--cpus-per-node 1 --host-timeout 2 --start-timeout 4";
const SAVING: &str = "--checkpoint saved --checkpoint-on USR1 --checkpoint-and-stop-on HUP";
const DIRTY: &str = "obey_with_a_dirty_mapping";

fn start(stage: &Stage, options: &str, fixture: &str) -> Job {
    let mut job = stage.dexrun(&format!("{OPTIONS} {options}"), &stage.fixture(fixture)).start();
    job.await_output("ready");
    job
}

fn find(job: &Job, name: &str) -> Process {
    let found = within(timeout(), || job.processes().into_iter().find(|process| process.name == name));
    found.unwrap_or_else(|| panic!("there is no {name}: {}", job.errors_so_far()))
}

fn is_stopped(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(") T "))
}

fn stop(job: &Job, name: &str) -> Process {
    let process = find(job, name);
    process.signal(SIGSTOP);
    within(timeout(), || is_stopped(process.pid).then_some(())).expect("it stops");
    process
}

fn await_line(job: &Job, text: &str) {
    let said = within(timeout(), || job.errors_so_far().contains(text).then_some(()));
    assert!(said.is_some(), "{text:?} was not said: {}", job.errors_so_far());
}

/// Stops node 1, so that the job cannot get past the state into which `enter` brings it. The node then gets `signal`.
fn hold_up(mut job: Job, signal: Signal, enter: impl FnOnce(&mut Job)) -> Job {
    let node = stop(&job, "dexrun-node-1");
    enter(&mut job);
    // The thread that ends the job blocks every signal, SIGTERM among them. It sleeps only once it needs the node.
    let is_closing = |status: String| status.contains("SigBlk:\tfffffff") && status.contains("State:\tS");
    let status = || fs::read_to_string(format!("/proc/{}/status", job.pid()));
    within(timeout(), || status().map_or(true, |it| it.contains("zombie") || is_closing(it)).then_some(()))
        .expect("it closes");
    node.signal(signal);
    job
}

/// With so many nodes, the first can be caught long before the last is ready.
fn while_starting(stage: &Stage) {
    for signal in [SIGSTOP, SIGKILL] {
        let was_in_time = |_| {
            let job = stage.dexrun(&format!("{OPTIONS} -n 48"), &stage.fixture("obey")).start();
            find(&job, "dexrun-node-1").signal(signal);
            job.wait().expect(End::Status(125)).stdout.is_empty()
        };
        assert!((0..10).any(was_in_time), "the program has always started first");
    }
}

fn while_running(stage: &Stage) {
    let job = start(stage, "-n 2", "obey");
    stop(&job, "dexrun-node-1");
    job.wait().expect_complaint(125, "lost node 1: no answer for 1.5s");
}

fn while_writing_back(stage: &Stage) {
    for signal in [SIGSTOP, SIGKILL] {
        hold_up(start(stage, "-n 2", DIRTY), signal, |job| job.send_line("x"))
            .wait()
            .expect_complaint(125, "lost node 1");
    }
}

fn while_giving_statistics_and_events(stage: &Stage) {
    for signal in [SIGSTOP, SIGKILL] {
        let job = start(stage, "-n 3 --stats stats.json --trace trace", "obey");
        let ended = hold_up(job, signal, |job| job.send_line("x")).wait().expect(End::Status(7));
        assert_eq!(Vec::from_iter(Stats::of(&ended).nodes.iter().map(|node| node.lost)), [false, true, false]);
    }
}

fn while_execing(stage: &Stage) {
    for signal in [SIGSTOP, SIGKILL] {
        hold_up(start(stage, "-n 2", "obey"), signal, |job| job.send_line("e")).wait().expect_success();
        hold_up(start(stage, "-n 2", DIRTY), signal, |job| job.send_line("e"))
            .wait()
            .expect_complaint(125, "lost node 1");
    }
}

fn after_ctrl_c(stage: &Stage) {
    for options in ["--stats stats.json", "--trace trace", "--children spread"] {
        let job = start(stage, &format!("-n 2 {options}"), "obey");
        hold_up(job, SIGSTOP, |job| job.signal(SIGINT)).wait().expect(End::Signal(libc::SIGINT));
    }
}

fn ctrl_c_does_not_roll_back(stage: &Stage) {
    let job = start(stage, &format!("-n 2 {SAVING}"), DIRTY);
    let ended = hold_up(job, SIGSTOP, |job| job.signal(SIGINT)).wait();
    assert!(ended.home().join("saved/dexrun-checkpoint.state").exists());
    ended.expect_complaint(125, "lost node 1");
}

/// Node 2's loss takes the job back, and node 1 does not give its statistics.
fn while_rolling_back(stage: &Stage) {
    let mut job = start(stage, &format!("-n 3 {SAVING}"), "obey");
    job.signal(SIGUSR1);
    await_line(&job, "took checkpoint 1");
    stop(&job, "dexrun-node-1");
    find(&job, "dexrun-node-2").signal(SIGKILL);
    await_line(&job, "on 2 nodes");
    // The new node 1 is lost in its turn.
    stop(&job, "dexrun-node-1");
    await_line(&job, "on 1 node");
    job.send_line("x");
    job.wait().expect(End::Status(7));
}

/// The checkpoint cannot be finished, so the job goes back to its start.
fn while_taking_the_last_checkpoint(stage: &Stage) {
    let job = start(stage, &format!("-n 2 {SAVING} --max-losses 0"), DIRTY);
    stop(&job, "dexrun-node-1");
    job.signal(SIGHUP);
    let lines = job.wait().expect(End::Status(125)).stderr;
    assert!(lines.contains("lost node 1") && lines.contains("giving up"), "{lines}");
}

fn while_a_child_asks_for_nodes(stage: &Stage) {
    let script = "echo ready; read -r _; taskset -c 1 true; echo $?";
    let mut job = stage.dexrun(&format!("{OPTIONS} -n 2 --children spread"), &["sh", "-c", script]).start();
    job.await_output("ready");
    stop(&job, "dexrun-superv");
    job.send_line("go");
    let ended = job.wait().expect(End::Status(125));
    assert!(ended.text().ends_with("125\n") && ended.stderr.contains("gives no answer for 4.0s"), "{}", ended.stderr);
}

fn a_stopped_supervisor_holds_nothing_up(stage: &Stage) {
    let mut job = start(stage, "-n 2", "obey");
    stop(&job, "dexrun-superv");
    job.send_line("x");
    job.wait().expect(End::Status(7));
}

/// A shell with job control starts it, since the kernel does not let SIGTSTP stop an orphaned process group.
fn ctrl_z_is_not_held_up(stage: &Stage) {
    let ([program, name], dexrun) = (stage.fixture("obey"), stage.dexrun_path());
    let script =
        format!("set -m; {dexrun} -n 2 --cpus-per-node 1 --host-timeout 600 {program} {name} <&0 & wait -f $!");
    let mut job = stage.native(&["bash", "-c", &script]).start();
    job.await_output("ready");
    let (node, origin) = (stop(&job, "dexrun-node-1"), find(&job, "fixtures.pie"));
    origin.signal(SIGTSTP);
    within(timeout(), || is_stopped(origin.pid).then_some(())).expect("the origin stops");
    [node, origin].iter().for_each(|process| process.signal(SIGCONT));
    job.send_line("vx");
    job.wait().expect(End::Status(7));
}

fn one_that_is_continued_in_time_does_no_harm(stage: &Stage) {
    let mut job = stage.dexrun("-n 2 --cpus-per-node 1 --host-timeout 600", &stage.fixture(DIRTY)).start();
    job.await_output("ready");
    let ended = hold_up(job, SIGCONT, |job| job.send_line("x")).wait().expect(End::Status(7));
    assert_eq!(fs::read_to_string(ended.home().join("mapped")).unwrap(), "a");
}
