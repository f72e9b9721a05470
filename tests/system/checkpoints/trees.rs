//! A checkpoint has every process of the job.

use std::fs;

use nix::sys::signal::Signal;

use super::losses::kill_node;
use super::{ON_SIGNALS, SUSPENDED, Site, await_line};
use crate::stage::Stage;

crate::tests![
    every_process_keeps_its_ids_relatives_and_what_they_share,
    pages_that_are_shared_since_a_fork_are_written_once_and_stay_shared,
    a_shell_keeps_its_jobs_and_a_named_pipe,
    a_native_child_delays_the_checkpoint_until_it_ends,
    a_daemon_that_cannot_be_saved_leaves_the_job,
    a_trigger_that_is_sent_to_all_processes_ends_none,
    a_childs_input_from_a_pipe_is_skipped,
    a_lost_node_repeats_none_of_a_childs_output,
];

fn every_process_keeps_its_ids_relatives_and_what_they_share(stage: &Stage) {
    for runs in
        [["-n 2", "-n 1", "-n 3 --children spread"], ["-n 3 --children spread", "-n 2 --children spread", "-n 2"]]
    {
        let site = Site::new(stage, "keep_a_family");
        site.stop_at(site.start(runs[0]), 1);
        site.open_gates([1]);
        site.stop_at(site.start(runs[1]), 2);
        site.open_gates([2]);
        assert!(site.start(runs[2]).wait().expect_success().stderr.contains("from checkpoint 2"));
        assert_eq!([site.read("out"), site.read("log")], ["all are there\ndone\n", "+++"]);
    }
}

fn pages_that_are_shared_since_a_fork_are_written_once_and_stay_shared(stage: &Stage) {
    let site = Site::new(stage, "read_48_mib_in_three_workers");
    site.stop_at(site.start("-n 2 --children spread"), 1);
    let mebibytes = fs::metadata(site.path("saved/dexrun-checkpoint.pages")).unwrap().len() >> 20;
    assert!((48..52).contains(&mebibytes), "{mebibytes} MiB");
    let capped = "--children spread --node-memory 96M";
    let job = site.start(capped);
    await_line(&job, "resuming");
    site.stop_at(job, 1);
    site.open_gates([1]);
    site.start(capped).wait().expect_success();
}

fn a_shell_keeps_its_jobs_and_a_named_pipe(stage: &Stage) {
    let site = Site::new(stage, "");
    let steps = "mkfifo named; exec 3<>named; echo first >&3; sleep 100 & sleeper=$!; (exit 3) & ended=$!
        gate 1 | cat; kill $sleeper; wait $sleeper; echo $?; wait $ended; echo $?; head -1 <&3";
    site.stop_at(site.start_steps("-n 2 --children spread", steps), 1);
    site.open_gates([1]);
    site.start_steps("", "").wait().expect_success();
    assert_eq!(site.read("out"), "143\n3\nfirst\n");
}

fn a_native_child_delays_the_checkpoint_until_it_ends(stage: &Stage) {
    let site = Site::new(stage, "");
    let job = site.start_steps("", "export -f gate; unshare -r bash -c 'gate 1'; echo after; gate 2");
    site.await_gate(&job, 1);
    job.signal(Signal::SIGHUP);
    await_line(&job, "the child process \"bash\" runs natively; dexrun tries again when that process has ended");
    site.open_gates([1]);
    job.wait().expect(SUSPENDED);
    site.open_gates([2]);
    assert!(site.start_steps("", "").wait().expect_success().stderr.contains("from checkpoint 1"));
    assert_eq!(site.read("out"), "after\n");
}

fn a_daemon_that_cannot_be_saved_leaves_the_job(stage: &Stage) {
    let site = Site::new(stage, "");
    let daemon = "setsid -f bash -c 'exec 3</proc/self; gate 1; echo alive >>daemon; gate 3' >/dev/null 2>&1";
    let job = site.start_steps("", &format!("export -f gate; {daemon}; gate 2"));
    site.checkpoint_at(&job, 1);
    assert!(!job.errors_so_far().contains("warning"), "{}", job.errors_so_far());
    site.open_gates([1]);
    site.await_gate(&job, 3);
    job.signal(Signal::SIGKILL);
    site.open_gates([2]);
    site.start_steps("", "").wait().expect_success();
    site.open_gates([3]);
    job.wait();
    assert_eq!(site.read("daemon"), "alive\n");
}

fn a_trigger_that_is_sent_to_all_processes_ends_none(stage: &Stage) {
    let site = Site::new(stage, "");
    let job = site.start_steps("", "(gate 1); echo $?; sleep 100 & kill -USR1 $!; wait $!; echo $?");
    site.await_gate(&job, 1);
    job.processes().iter().filter(|process| process.name == "bash").for_each(|it| it.signal(Signal::SIGUSR1));
    await_line(&job, "took checkpoint 1");
    site.open_gates([1]);
    job.wait().expect_success();
    assert_eq!(site.read("out"), "0\n138\n");
}

fn a_childs_input_from_a_pipe_is_skipped(stage: &Stage) {
    let site = Site::new(stage, "");
    site.shell("echo 'head -c 4; : >at-1; until [ -e go-1 ]; do :; done; cat; exit' >steps");
    let start = || site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} sh steps < <(echo one two) >>out"));
    site.stop_at(start(), 1);
    site.open_gates([1]);
    start().wait().expect_success();
    assert_eq!(site.read("out"), "one two\n");
}

fn a_lost_node_repeats_none_of_a_childs_output(stage: &Stage) {
    for children in ["", "--children spread"] {
        let site = Site::new(stage, "");
        let gate = |number| format!(": >at-{number}; until [ -e go-{number} ]; do :; done");
        site.shell(&format!("echo '(seq 3; {}; seq 4 6; {}; seq 7 9); exit' >steps", gate(1), gate(2)));
        let job = site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} -n 2 {children} sh steps > >(cat >out)"));
        site.checkpoint_at(&job, 1);
        site.open_gates([1]);
        site.await_gate(&job, 2);
        kill_node(&job, 1);
        await_line(&job, "resuming from checkpoint 1");
        site.open_gates([2]);
        job.wait().expect_success();
        assert_eq!(site.read("out"), "1\n2\n3\n4\n5\n6\n7\n8\n9\n");
    }
}
