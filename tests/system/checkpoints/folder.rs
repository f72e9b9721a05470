//! Nothing is lost: not to a failed checkpoint, a second job, damage or a request to end.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use super::{ON_SIGNALS, Site, await_line};
use crate::job::End;
use crate::stage::Stage;

crate::tests![
    the_folder_is_private_locked_and_otherwise_left_alone,
    damage_and_another_command_are_refused,
    a_checkpoint_that_cannot_be_written_leaves_the_job_and_the_last_one,
    what_cannot_be_saved_is_named_once,
    a_program_that_is_told_to_end_keeps_its_checkpoint,
    bad_options_are_explained,
];

fn the_folder_is_private_locked_and_otherwise_left_alone(stage: &Stage) {
    let site = Site::new(stage, "exit_when_told");
    site.shell("mkdir saved; echo mine >saved/notes");
    let job = site.start("");
    site.checkpoint_at(&job, 1);
    for name in ["saved", "saved/dexrun-checkpoint.state", "saved/dexrun-checkpoint.pages"] {
        assert_eq!(fs::metadata(site.path(name)).unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
    site.start("").wait().expect_complaint(125, "another job is using it");
    site.open_gates([1]);
    job.wait().expect_success();
    assert_eq!((site.saved_files(), site.read("saved/notes").as_str()), (1, "mine\n"));
}

fn damage_and_another_command_are_refused(stage: &Stage) {
    let site = Site::new(stage, "exit_when_told");
    site.stop_at(site.start(""), 1);
    site.open_gates([1]);
    site.start_script("exec $DEXRUN --checkpoint saved true").wait().expect_complaint(125, "another command");
    for name in ["state", "pages"] {
        let path = site.path(&format!("saved/dexrun-checkpoint.{name}"));
        let good = fs::read(&path).unwrap();
        let mut bad = good.clone();
        *bad.last_mut().unwrap() ^= 1;
        fs::write(&path, bad).unwrap();
        site.start("").wait().expect_complaint(125, "damaged");
        fs::write(&path, good).unwrap();
    }
    site.start("").wait().expect_success();
}

fn a_checkpoint_that_cannot_be_written_leaves_the_job_and_the_last_one(stage: &Stage) {
    let site = Site::new(stage, "change_a_little_of_96_mib");
    site.stop_at(site.start("-n 2"), 1);
    let kibibytes = fs::metadata(site.path("saved/dexrun-checkpoint.pages")).unwrap().len() / 1024 + 16;
    let job = site.start_script(&format!("ulimit -f {kibibytes}; exec $DEXRUN {ON_SIGNALS} $FIXTURE >>out"));
    site.open_gates([1]);
    site.await_gate(&job, 2);
    job.signal(Signal::SIGHUP);
    await_line(&job, "the job goes on: cannot write to \"saved\": File too large");
    site.kill_at(job, 2);

    site.open_gates([2]);
    assert!(site.start("-n 2").wait().expect_success().stderr.contains("from checkpoint 1"));
    assert_eq!(site.read("out"), site.native("").read("out"));
}

fn what_cannot_be_saved_is_named_once(stage: &Stage) {
    let site = Site::new(stage, "hold_what_cannot_be_saved");
    let job = site.start("-n 2 --checkpoint-every 10ms");
    let causes = ["descriptor 3 is a network socket on 127.0.0.1", "child process \"fixtures.pie\" is stopped"];
    for (gate, cause) in (1..).zip(causes) {
        site.await_gate(&job, gate);
        await_line(&job, cause);
        site.open_gates([gate]);
    }
    let lines = site.stop_at(job, 3).stderr;
    assert_eq!(causes.map(|cause| lines.matches(cause).count()), [1, 1], "{lines}");
}

fn a_program_that_is_told_to_end_keeps_its_checkpoint(stage: &Stage) {
    let site = Site::new(stage, "exit_when_told");
    let job = site.start("-n 2");
    site.checkpoint_at(&job, 1);
    job.signal(Signal::SIGTERM);
    assert!(job.wait().expect_success().stderr.contains("keeps its checkpoint"));

    let job = site.start("-n 2");
    await_line(&job, "resuming from checkpoint 1");
    job.signal(Signal::SIGINT);
    job.wait().expect(End::Signal(libc::SIGINT));
    site.open_gates([1]);
    assert!(site.start("").wait().expect_success().stderr.contains("resuming"));
    assert_eq!(site.start("").wait().expect_success().stderr, "");
}

fn bad_options_are_explained(stage: &Stage) {
    for (options, complaint) in [
        ("--checkpoint-every 1s", "--checkpoint"),
        ("--checkpoint s --checkpoint-every 10", "with its unit"),
        ("--checkpoint s --checkpoint-on KILL", "give USR1"),
        ("--checkpoint /proc/s", "/proc/s"),
        ("--checkpoint /tmp", "a folder of your own"),
    ] {
        stage.dexrun(options, &["true"]).run().expect_complaint(125, complaint);
    }
}
