//! With checkpoints, a lost node costs time and not the job.

use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::Signal;

use super::{ON_SIGNALS, Site, await_line};
use crate::job::{Job, timeout};
use crate::process::within;
use crate::stage::Stage;

crate::tests![
    a_job_goes_on_and_repeats_no_output,
    so_does_one_that_spreads_its_children,
    so_does_one_whose_output_it_may_not_open,
    a_second_loss_while_resuming_is_one_like_any_other,
    a_recorder_that_is_late_spares_the_resumed_job,
    a_job_gives_up_after_its_limit_of_losses,
    a_job_gives_up_if_its_memory_no_longer_fits,
    a_job_gives_up_if_it_has_consumed_input,
];

#[track_caller]
pub(super) fn kill_node(job: &Job, node: usize) {
    let find = || job.processes().into_iter().find(|process| process.name == format!("dexrun-node-{node}"));
    within(timeout(), find).expect("the node exists").signal(Signal::SIGKILL);
}

fn a_job_goes_on_and_repeats_no_output(stage: &Stage) {
    lose_two_nodes(stage, "--transport tcp");
}

fn so_does_one_that_spreads_its_children(stage: &Stage) {
    lose_two_nodes(stage, "--children spread");
}

/// Where the tests run as root, the job's standard output is root's file.
fn so_does_one_whose_output_it_may_not_open(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    let job = site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} -n 2 $FIXTURE"));
    site.checkpoint_at(&job, 1);
    site.open_gates([1]);
    site.await_gate(&job, 2);
    kill_node(&job, 1);
    await_line(&job, "on 1 node\n");
    site.open_gates([2, 3, 4]);
    assert_eq!(job.wait().expect_success().text(), site.native("").read("out"));
}

fn lose_two_nodes(stage: &Stage, options: &str) {
    let site = Site::new(stage, "write_in_every_way");
    let job = site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} -n 3 {options} $FIXTURE > >(cat >out)"));
    site.open_gates([1]);
    site.await_gate(&job, 2);
    kill_node(&job, 1);
    await_line(&job, "resuming from the start on 2 nodes");
    site.open_gates([2]);
    site.checkpoint_at(&job, 3);
    site.open_gates([3]);
    site.await_gate(&job, 4);
    kill_node(&job, 1);
    await_line(&job, "on 1 node\n");
    site.open_gates([4]);
    let lines = job.wait().expect_success().stderr;
    assert_eq!(lines.matches("dexrun: lost node 1: ").count(), 2, "{lines}");
    let native = site.native("");
    assert_eq!(
        ["out", "log", "kept"].map(|name| site.read(name)),
        ["out", "log", "kept"].map(|name| native.read(name))
    );
}

/// It learns that it is dismissed before it has seen the job leave, which keeps its process id.
fn a_recorder_that_is_late_spares_the_resumed_job(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    let job = site.start("-n 2");
    site.checkpoint_at(&job, 1);
    let recorder = job.processes().into_iter().find(|process| process.name == "dexrun-undo").unwrap();
    recorder.signal(Signal::SIGSTOP);
    kill_node(&job, 1);
    let stamps = File::options().read(true).write(true).open(site.path("saved/dexrun-checkpoint.stamps")).unwrap();
    let stamps = dex_checkpoint::undo::Stamps::map(&stamps).unwrap();
    within(timeout(), || stamps.header().is_dismissed.load(SeqCst).then_some(())).expect("it is dismissed");
    recorder.signal(Signal::SIGCONT);
    site.open_gates([1, 2, 3, 4]);
    assert!(job.wait().expect_success().stderr.contains("resuming from checkpoint 1"));
}

fn a_second_loss_while_resuming_is_one_like_any_other(stage: &Stage) {
    let site = Site::new(stage, "change_a_little_of_96_mib");
    let job = site.start("-n 4");
    site.checkpoint_at(&job, 1);
    let node_one =
        || job.processes().into_iter().find(|process| process.name == "dexrun-node-1" && process.threads > 2);
    let first = node_one().expect("the node exists");
    first.signal(Signal::SIGKILL);
    within(timeout(), || node_one().filter(|next| next.pid != first.pid))
        .expect("it starts again")
        .signal(Signal::SIGKILL);
    await_line(&job, "on 2 nodes");
    site.open_gates([1, 2]);
    assert_eq!(job.wait().expect_success().stderr.matches("lost node 1").count(), 2);
    assert_eq!(site.read("out"), site.native("").read("out"));
}

/// The job ends with 125 when it loses a node at the second gate.
#[track_caller]
fn expect_giving_up(site: &Site, job: Job, reason: &str) {
    site.open_gates([1]);
    site.await_gate(&job, 2);
    kill_node(&job, 1);
    let lines = job.wait().expect(crate::job::End::Status(125)).stderr;
    assert!(lines.contains("dexrun: lost node 1") && lines.contains(reason), "{lines}");
    assert!(site.path("saved/dexrun-checkpoint.state").exists());
}

fn a_job_gives_up_after_its_limit_of_losses(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    let job = site.start("-n 4 --max-losses 1");
    site.await_gate(&job, 1);
    kill_node(&job, 3);
    await_line(&job, "on 3 nodes");
    expect_giving_up(&site, job, "--max-losses is 1");
}

fn a_job_gives_up_if_its_memory_no_longer_fits(stage: &Stage) {
    let site = Site::new(stage, "change_a_little_of_96_mib");
    let job = site.start("-n 3 --node-memory 46M");
    site.checkpoint_at(&job, 1);
    expect_giving_up(&site, job, "do not fit");
}

fn a_job_gives_up_if_it_has_consumed_input(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    let job = site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} -n 2 $FIXTURE < <(seq 9) >out"));
    site.checkpoint_at(&job, 1);
    expect_giving_up(&site, job, "has read from standard input");
}
