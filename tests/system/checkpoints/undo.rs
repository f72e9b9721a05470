//! What setting back keeps, what it leaves alone, and when it refuses.

use nix::sys::signal::Signal;

use super::{Site, await_line};
use crate::job::{End, Job, timeout};
use crate::process::within;
use crate::stage::Stage;

crate::tests![
    what_is_taken_out_is_named_and_stays_until_the_job_ends_well,
    somebody_elses_change_is_refused_or_set_back_on_request,
    a_mapped_file_that_the_log_has_yet_to_note_keeps_others_changes,
    what_the_job_has_not_written_is_not_touched,
    the_folder_may_be_moved_copied_or_packed,
    a_log_near_its_limit_brings_a_checkpoint_forward,
    a_log_that_is_full_lets_the_job_go_on_and_refuses_a_resumption,
    a_child_that_needs_the_kernel_runs_natively_and_is_named,
    what_is_left_of_a_killed_job_is_ended_first,
    a_job_whose_recorder_is_killed_changes_nothing_more,
    a_daemon_is_no_part_of_the_job_after_it,
];

const EVERY_CHANGE: &str = "gate 1; echo more >>log; echo new >made; rm doomed; mv draft final; chmod 600 log; gate 2";
const FILES: &str = "echo old >log; echo doomed >doomed; echo draft >draft";

#[track_caller]
fn expect_files_of_the_checkpoint(site: &Site, job: &Job) {
    await_line(job, "resuming from checkpoint 1");
    assert_eq!(["log", "doomed", "draft"].map(|name| site.read(name)), ["old\n", "doomed\n", "draft\n"]);
    assert!(!site.path("made").exists() && !site.path("final").exists());
}

fn what_is_taken_out_is_named_and_stays_until_the_job_ends_well(stage: &Stage) {
    let site = Site::new(stage, "");
    site.shell(FILES);
    site.interrupt(site.start_steps("-n 2", EVERY_CHANGE));
    let job = site.start_steps("-n 2", "");
    expect_files_of_the_checkpoint(&site, &job);
    assert_eq!(job.errors_so_far().matches("\"saved/dexrun-removed/1\"").count(), 1);
    assert_eq!(
        ["made", "log.from-byte-4"].map(|name| site.read(&format!("saved/dexrun-removed/1/{name}"))),
        ["new\n", "more\n"]
    );
    site.open_gates([1, 2]);
    job.wait().expect_success();
    assert_eq!((site.read("log").as_str(), site.saved_files()), ("old\nmore\n", 0));
}

fn somebody_elses_change_is_refused_or_set_back_on_request(stage: &Stage) {
    for name in ["log", "made", "doomed", "final"] {
        let site = Site::new(stage, "");
        site.shell(FILES);
        site.interrupt(site.start_steps("", EVERY_CHANGE));
        site.shell(&format!("echo theirs >>{name}; tar cf before.tar log made final"));
        site.start_steps("", "").wait().expect_complaint(125, &format!("/{name}\""));
        site.shell("tar df before.tar");
        let job = site.start_steps("--set-back-anyway", "");
        await_line(&job, "resuming");
        site.shell("test ! -e made");
        site.open_gates([1, 2]);
        job.wait().expect_success();
        site.shell("grep -rq theirs saved/dexrun-removed.1 final");
    }
}

fn a_mapped_file_that_the_log_has_yet_to_note_keeps_others_changes(stage: &Stage) {
    // The program maps all of the first, and half of the second.
    for size in [4096, 8192] {
        let site = Site::new(stage, "store_to_a_mapped_file");
        site.shell(&format!("truncate -s {size} mapped"));
        let job = site.start("");
        site.checkpoint_at(&job, 1);
        site.shell("cp saved/dexrun-checkpoint.undo earlier-log");
        site.open_gates([1]);
        site.checkpoint_at(&job, 2);
        site.kill_at(job, 2);
        // This is what a kill leaves that comes between a checkpoint and the start of its log.
        site.shell("cp earlier-log saved/dexrun-checkpoint.undo; echo theirs >>mapped");
        site.open_gates([2]);
        site.start("").wait().expect_complaint(125, "/mapped\"");
        assert!(site.read("mapped").ends_with("theirs\n"));

        site.shell(&format!("truncate -s {size} mapped; echo theirs 1<>mapped"));
        site.start("").wait().expect_success();
        assert!(site.read("mapped").starts_with("step 2\0"));
        site.shell("grep -rq theirs saved/dexrun-removed.1");
    }
}

fn what_the_job_has_not_written_is_not_touched(stage: &Stage) {
    let site = Site::new(stage, "");
    site.shell(": >opened; echo 'exec 4<>opened; echo mine >&2; : >at-1; until [ -e go-1 ]; do :; done' >steps");
    let start = || site.start_script("exec $DEXRUN --checkpoint saved bash steps 2>>errors 3>>unused");
    site.kill_at(start(), 1);
    site.shell("for file in opened errors unused; do echo theirs >>$file; done");
    site.open_gates([1]);
    start().wait().expect_success();
    assert_eq!(["opened", "unused"].map(|name| site.read(name)), ["theirs\n"; 2]);
    assert!(site.read("errors").starts_with("mine\ntheirs\n"));
}

fn the_folder_may_be_moved_copied_or_packed(stage: &Stage) {
    for way in ["mv * \"$NEW\"", "cp -r * \"$NEW\"", "tar c * | tar x -C \"$NEW\""] {
        let [old, new] = [(); 2].map(|()| Site::new(stage, ""));
        old.shell(FILES);
        old.interrupt(old.start_steps("", EVERY_CHANGE));
        old.shell(&format!("NEW={}; {way}", new.path("").display()));
        expect_files_of_the_checkpoint(&new, &new.start_steps("", ""));
    }
}

const SCRATCH: &str = "for i in $(seq 40); do head -c 1M /dev/zero >scratch-$i; done";

fn a_log_near_its_limit_brings_a_checkpoint_forward(stage: &Stage) {
    let site = Site::new(stage, "");
    site.shell(SCRATCH);
    let job = site.start_steps("--undo-limit 16M", "for i in {1..40}; do rm scratch-$i; done; gate 1");
    site.await_gate(&job, 1);
    site.shell("test $(du -sm saved/dexrun-kept 2>/dev/null | cut -f1 | grep . || echo 0) -le 10");
    assert_eq!(job.errors_so_far(), "");
    site.kill_at(job, 1);
    site.open_gates([1]);
    let lines = site.start_steps("", "").wait().expect_success().stderr;
    // A child asks for each, so the shell may get a little further, or reach the gate before the fifth.
    assert!(lines.contains("from checkpoint 4") || lines.contains("from checkpoint 5"), "{lines}");
}

fn a_log_that_is_full_lets_the_job_go_on_and_refuses_a_resumption(stage: &Stage) {
    let site = Site::new(stage, "");
    site.shell(SCRATCH);
    // No checkpoint can be taken while a child is stopped.
    let steps = "sleep 100 & kill -STOP $!; (rm scratch-*; echo new >made; gate 1); exit";
    let job = site.start_steps("--undo-limit 16M", steps);
    await_line(&job, "limit of 16 MiB");
    site.await_gate(&job, 1);
    job.processes().iter().for_each(|process| process.signal(Signal::SIGKILL));
    job.wait();
    site.start_steps("", "").wait().expect_complaint(125, "missing or incomplete");
    assert_eq!((site.read("made").as_str(), site.path("saved/dexrun-kept").exists()), ("new\n", false));
}

fn a_child_that_needs_the_kernel_runs_natively_and_is_named(stage: &Stage) {
    for options in ["-n 2", "-n 2 --children spread"] {
        let site = Site::new(stage, "");
        site.interrupt(
            site.start_steps(options, "gate 1; unshare -r sh -c 'id -u; echo native >>stays'; echo new >made; gate 2"),
        );
        assert_eq!(site.read("out"), "0\n");
        let job = site.start_steps(options, "");
        await_line(&job, "resuming");
        assert!(job.errors_so_far().contains("[\"unshare\"] ran natively"), "{}", job.errors_so_far());
        assert_eq!(
            (site.read("stays").as_str(), site.read("out").as_str(), site.path("made").exists()),
            ("native\n", "", false)
        );
    }
}

fn what_is_left_of_a_killed_job_is_ended_first(stage: &Stage) {
    let site = Site::new(stage, "");
    let first = site.start_steps("", "[ -e go-1 ] || (: >at-1; while :; do echo more >>log; sleep 0.01; done); exit");
    site.await_gate(&first, 1);
    first.signal(Signal::SIGKILL);
    site.open_gates([1]);
    site.start_steps("", "").wait().expect_success();
    first.wait();
    assert!(!site.path("log").exists());
}

fn a_job_whose_recorder_is_killed_changes_nothing_more(stage: &Stage) {
    for change in ["echo new >made", "(echo new >made); exit 0"] {
        let site = Site::new(stage, "");
        let job = site.start_steps("", &format!("gate 1; {change}"));
        site.checkpoint_at(&job, 1);
        let recorder = || job.processes().into_iter().find(|process| process.name == "dexrun-undo");
        recorder().expect("the job has one").signal(Signal::SIGKILL);
        within(timeout(), || recorder().is_none().then_some(()));
        site.open_gates([1]);
        let lines = job.wait().expect(End::Status(125)).stderr;
        assert!(lines.contains("has been killed") || lines.contains("has ended one of the job's processes"), "{lines}");
        assert!(!site.path("made").exists());
        assert!(site.start_steps("", "").wait().expect_success().stderr.contains("from checkpoint 1"));
    }
}

fn a_daemon_is_no_part_of_the_job_after_it(stage: &Stage) {
    let site = Site::new(stage, "");
    let daemon = "until [ -e go-1 ]; do sleep 0.01; done; echo later >made; mv made final";
    // The pipe ends only if nothing of dexrun's holds it.
    site.shell(&format!("$DEXRUN --checkpoint saved sh -c '({daemon}) >/dev/null 2>&1 &' 2>&1 | cat; : >go-1"));
    assert_eq!((site.read("final").as_str(), site.saved_files()), ("later\n", 0));
}
