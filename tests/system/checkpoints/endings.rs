//! A checkpoint outlives failures and signals, and output goes where batch jobs send it.

use std::time::Duration;

use nix::sys::signal::Signal;

use super::{ON_SIGNALS, Site, await_line};
use crate::job::End;
use crate::stage::Stage;

crate::tests![
    a_resumed_job_that_fails_keeps_its_checkpoint,
    any_other_failure_sets_the_checkpoint_aside,
    a_program_that_cleans_up_on_sigterm_is_resumed,
    a_signal_from_outside_is_not_saved,
    each_run_may_have_a_new_output_file,
    the_manuals_batch_script_sees_a_stop_that_comes_before_its_next_command,
    output_to_a_pipe_is_replayed_or_missed_with_a_warning,
];

const FAILS_WITHOUT_SCRATCH: &str = "echo start; gate 1; [ -d scratch ] || exit 3; echo end";

fn a_resumed_job_that_fails_keeps_its_checkpoint(stage: &Stage) {
    let site = Site::new(stage, "");
    site.stop_at(site.start_steps("", FAILS_WITHOUT_SCRATCH), 1);
    site.open_gates([1]);
    assert!(site.start_steps("", "").wait().expect(End::Status(3)).stderr.contains("keeps its checkpoint"));
    site.shell("mkdir scratch");
    site.start_steps("", "").wait().expect_success();
    assert_eq!(site.read("out"), "start\nend\n");
}

fn any_other_failure_sets_the_checkpoint_aside(stage: &Stage) {
    let site = Site::new(stage, "");
    let job = site.start_steps("", FAILS_WITHOUT_SCRATCH);
    site.checkpoint_at(&job, 1);
    site.open_gates([1]);
    assert!(job.wait().expect(End::Status(3)).stderr.contains("--checkpoint \"saved/dexrun-failed.1\""));
    assert_eq!(site.saved_files(), 1);
    site.shell("mkdir scratch; $DEXRUN --checkpoint saved/dexrun-failed.1 bash steps >>out");
    assert_eq!(site.read("out"), "start\nend\n");
    assert_eq!(site.start_steps("", "").wait().expect_success().stderr, "");
}

fn a_program_that_cleans_up_on_sigterm_is_resumed(stage: &Stage) {
    let site = Site::new(stage, "");
    let job = site.start_steps("", "trap 'rm part; exit 1' TERM; exec 3>part; echo one >&3; gate 1; echo two >&3");
    site.checkpoint_at(&job, 1);
    job.signal(Signal::SIGTERM);
    job.wait().expect(End::Status(1));
    assert!(!site.path("part").exists());
    site.open_gates([1]);
    site.start_steps("", "").wait().expect_success();
    assert_eq!(site.read("part"), "one\ntwo\n");
}

/// The signal comes ever later, until it has been too late to prevent the checkpoint several times. In some of the runs it
/// therefore comes while the threads stand still, however long the machine takes to get there.
fn a_signal_from_outside_is_not_saved(stage: &Stage) {
    let (mut resumed, mut micros) = (0, 0);
    while resumed < 10 {
        micros += 40 + micros / 8;
        assert!(micros < 2_000_000, "no checkpoint was taken in time");
        let site = Site::new(stage, "");
        let job = site.start_steps("-n 2", "gate 1");
        site.await_gate(&job, 1);
        job.signal(Signal::SIGUSR1);
        std::thread::sleep(Duration::from_micros(micros));
        job.signal(Signal::SIGTERM);
        job.wait();
        site.open_gates([1]);
        resumed += site.start_steps("", "").wait().expect_success().stderr.matches("from checkpoint 1").count();
    }
}

fn each_run_may_have_a_new_output_file(stage: &Stage) {
    let site = Site::new(stage, "");
    site.interrupt(site.start_steps("", "echo one; gate 1; echo two; gate 2; echo three"));
    site.open_gates([1, 2]);
    site.shell("$DEXRUN --checkpoint saved bash steps >next");
    assert_eq!(["out", "next"].map(|name| site.read(name)), ["one\n", "two\nthree\n"]);
}

fn output_to_a_pipe_is_replayed_or_missed_with_a_warning(stage: &Stage) {
    for (option, whole) in [("--replay-output", true), ("", false)] {
        let site = Site::new(stage, "");
        site.shell("echo 'echo own; seq 20000; : >at-1; until [ -e go-1 ]; do :; done; seq 2; : >at-2; [ -e go-2 ] || sleep 99' >steps");
        let start = || site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} {option} bash steps > >(cat >out)"));
        let job = start();
        site.checkpoint_at(&job, 1);
        site.open_gates([1]);
        site.await_gate(&job, 2);
        drop(job);
        site.open_gates([2]);
        let job = start();
        await_line(&job, "resuming");
        assert_eq!(job.wait().expect_success().stderr.contains("--replay-output"), !whole);
        site.shell(&format!("{{ {} seq 2; }} | cmp - out", if whole { "echo own; seq 20000;" } else { "" }));
    }
}

/// On a busy machine the shell may not run again until dexrun has ended. Here its `kill` makes sure of that.
fn the_manuals_batch_script_sees_a_stop_that_comes_before_its_next_command(stage: &Stage) {
    let (site, manual) = (Site::new(stage, "write_in_every_way"), include_str!("../../../docs/checkpoints.md"));
    let script = manual.split("```bash\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let stand_ins = "kill() { builtin kill \"$@\" && while [ $1 = -USR1 -a -e /proc/$2 ]; do sleep 0.01; done; }
        scontrol() { echo $1 >asked; }; PATH=$PATH:${DEXRUN%/*}";
    let job = site.start_script(&format!("{stand_ins}\n{}", script.replace("./solve input", "$FIXTURE")));
    site.await_gate(&job, 1);
    job.signal(Signal::SIGUSR1);
    job.wait().expect_success();
    assert_eq!(site.read("asked"), "requeue\n");
}
