//! `DEX_LOG` and SIGUSR1.

use nix::sys::signal::Signal;

use crate::job::{Ended, timeout};
use crate::process::within;
use crate::stage::Stage;

crate::tests![
    the_log_is_tagged_and_has_only_what_was_asked_for,
    a_bad_log_filter_is_refused,
    sigusr1_to_a_node_prints_what_every_thread_waits_for,
    the_programs_own_sigusr1_prints_nothing,
];

fn logged(stage: &Stage, filter: &str) -> Ended {
    let mut launch = stage.dexrun("-n 3 --placement spread", &stage.fixture("run_eight_threads"));
    launch.command.env("DEX_LOG", filter);
    launch.run()
}

fn the_log_is_tagged_and_has_only_what_was_asked_for(stage: &Stage) {
    let log = logged(stage, "dsm=debug").expect_success().stderr;
    let is_remote_fault = |line: &str| {
        let tagged = line.split_once(" node 2 thread ").and_then(|(_, rest)| rest.split_once(": fault "));
        tagged.is_some_and(|(tid, _)| tid.parse::<i32>().is_ok())
    };
    assert!(log.lines().any(is_remote_fault), "{log}");
    assert!(log.lines().all(|line| line.split_whitespace().nth(2) == Some("dsm")), "{log}");

    let log = logged(stage, "info,dsm=off").expect_success().stderr;
    assert!(log.contains("thread_arrive") && !log.contains("DEBUG") && !log.contains(" dsm "), "{log}");
}

fn a_bad_log_filter_is_refused(stage: &Stage) {
    logged(stage, "dms=debug").expect_complaint(125, "is no target");
    logged(stage, "dsm=loud").expect_complaint(125, "is no level");
}

fn sigusr1_to_a_node_prints_what_every_thread_waits_for(stage: &Stage) {
    let mut job = stage.dexrun("-n 4 --placement spread", &stage.fixture("echo")).start();
    job.await_output("ready");
    job.processes().iter().find(|process| process.name == "dexrun-node-1").unwrap().signal(Signal::SIGUSR1);
    let printed = || Some(job.errors_so_far()).filter(|dump| dump.contains("dexrun: node 3: "));
    let dump = within(timeout(), printed).expect("no dump was printed");
    for node in 0..4 {
        assert!(dump.contains(&format!("dexrun: node {node}: thread ")), "{dump}");
    }
    job.send_line("on");
    job.await_output("got on");
    job.close_input();
    job.wait().expect_success();
}

fn the_programs_own_sigusr1_prints_nothing(stage: &Stage) {
    let run = stage.dexrun("-n 3", &["sh", "-c", "trap 'echo caught' USR1; kill -USR1 0; sleep 0.2"]).run();
    let run = run.expect_success();
    assert_eq!((run.text(), &*run.stderr), ("caught\n", ""));
}
