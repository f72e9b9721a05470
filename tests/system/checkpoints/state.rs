//! A resumed program is the one that was stopped.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;

use super::{ON_SIGNALS, Site, await_line};
use crate::stage::Stage;

crate::tests![
    blocked_threads_keep_their_ids_and_cpus_on_any_nodes,
    monotonic_time_goes_on_where_the_machine_is_younger_or_older,
    descriptors_signals_and_timers_come_back,
    checkpoints_neither_shorten_nor_restart_a_sleep,
    a_signal_never_restarts_a_write_that_has_gone_through_a_checkpoint,
    a_job_larger_than_a_node_writes_only_what_has_changed,
    the_program_that_a_script_execs_is_resumed,
    rights_and_settings_come_back_for_each_thread,
    descriptor_options_and_other_names_come_back,
    an_epoll_set_neither_loses_nor_repeats_an_edge,
    shared_locks_know_their_owners,
    a_program_whose_file_was_replaced_still_finds_itself,
    answers_have_the_jobs_ids_on_every_node,
    duplicates_are_told_apart_among_many_descriptors,
    a_sparse_mapping_stays_sparse,
    a_semaphore_that_linux_would_give_back_is_named,
    a_message_queue_is_named_and_still_notifies,
    a_checkpoint_of_format_1_is_resumed,
    a_checkpoint_of_format_3_is_resumed_with_its_pipeline,
    one_with_a_journal_keeps_what_it_takes_out,
    a_checkpoint_of_format_2_is_resumed_with_its_undo_log,
];

fn blocked_threads_keep_their_ids_and_cpus_on_any_nodes(stage: &Stage) {
    let site = Site::new(stage, "hold_threads");
    site.stop_at(site.start("-n 2 --cpus-per-node 1 --placement spread"), 1);
    for (gate, options) in [(2, "-n 3 --transport tcp --placement spread"), (3, "-n 1")] {
        site.open_gates([gate - 1]);
        let lines = site.stop_at(site.start(options), gate).stderr;
        assert!(lines.starts_with(&format!("dexrun: resuming from checkpoint {} in \"saved\"", gate - 1)), "{lines}");
    }
    site.open_gates([3]);
    let hosts = format!("--hosts localhost,b --rsh {} --placement chaos", stage.path("rsh"));
    assert_eq!(site.start(&hosts).wait().expect_success().stderr.lines().count(), 1);
    assert_eq!((site.read("out").as_str(), site.saved_files()), ("done\n", 0));
}

fn monotonic_time_goes_on_where_the_machine_is_younger_or_older(stage: &Stage) {
    let site = Site::new(stage, "hold_threads");
    let shifted = |seconds: u32| {
        let unshare = format!("unshare --user --map-current-user --time --monotonic {seconds} --boottime {seconds}");
        site.start_script(&format!("exec {unshare} $DEXRUN {ON_SIGNALS} -n 2 --placement spread $FIXTURE >>out"))
    };
    site.stop_at(shifted(100_000), 1);
    site.open_gates([1]);
    site.stop_at(shifted(200_000), 2);
    site.open_gates([2, 3]);
    shifted(0).wait().expect_success();
}

fn descriptors_signals_and_timers_come_back(stage: &Stage) {
    let site = Site::new(stage, "hold_descriptors_and_signals");
    site.open_gates([0]);
    site.stop_at(site.start("-n 2"), 1);
    site.open_gates([1]);
    site.start("-n 3").wait().expect_success();
    assert_eq!(site.read("out"), site.native("").read("out"));
}

fn checkpoints_neither_shorten_nor_restart_a_sleep(stage: &Stage) {
    let site = Site::new(stage, "sleep_in_every_way");
    assert_eq!(site.start("-n 2 --placement spread --checkpoint-every 20ms").wait().expect_success().stderr, "");
}

fn a_signal_never_restarts_a_write_that_has_gone_through_a_checkpoint(stage: &Stage) {
    let site = Site::new(stage, "interrupt_a_write_that_is_half_done");
    let job = site.start("-n 2");
    site.checkpoint_at(&job, 1);
    site.open_gates([1]);
    job.wait().expect_success();
}

fn a_job_larger_than_a_node_writes_only_what_has_changed(stage: &Stage) {
    let site = Site::new(stage, "change_a_little_of_96_mib");
    let job = site.start("-n 4 --node-memory 40M --placement spread");
    let written = |gate| {
        site.checkpoint_at(&job, gate);
        site.open_gates((gate == 1).then_some(1));
        fs::metadata(site.path("saved/dexrun-checkpoint.pages")).unwrap().size()
    };
    let (first, second) = (written(1), written(2));
    assert!(first > 96 << 20 && second - first < 1 << 20, "{first} and then {second} bytes");
    site.kill_at(job, 2);

    site.open_gates([2]);
    site.start("-n 2 --node-memory 40M").wait().expect_complaint(125, "do not fit in the 80 MiB");
    site.start("-n 3 --node-memory 48M").wait().expect_success();
    assert_eq!(site.read("out"), site.native("").read("out"));
}

fn the_program_that_a_script_execs_is_resumed(stage: &Stage) {
    let site = Site::new(stage, "hold_threads");
    let start =
        || site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} -n 2 sh -c \"echo once; exec $FIXTURE\" >>out"));
    site.stop_at(start(), 1);
    site.open_gates(1..4);
    start().wait().expect_success();
    assert_eq!(site.read("out"), "once\ndone\n");
}

/// The fixture checks itself after its gate.
fn stop_and_resume(stage: &Stage, fixture: &str, prefix: &str, pause: Duration) {
    let site = Site::new(stage, fixture);
    let start = || site.start_script(&format!("exec {prefix} $DEXRUN {ON_SIGNALS} -n 2 $FIXTURE >>out"));
    site.stop_at(start(), 1);
    std::thread::sleep(pause);
    site.open_gates([1]);
    start().wait().expect_complaint(0, "resuming");
    assert_eq!(site.read("out"), site.native(prefix).read("out"));
}

fn rights_and_settings_come_back_for_each_thread(stage: &Stage) {
    stop_and_resume(stage, "hold_settings", "unshare --map-root-user", Duration::ZERO);
}

/// A timer that is set for a time of day counts the pause.
fn descriptor_options_and_other_names_come_back(stage: &Stage) {
    stop_and_resume(stage, "hold_descriptor_options", "", Duration::from_secs(1));
}

fn an_epoll_set_neither_loses_nor_repeats_an_edge(stage: &Stage) {
    for fixture in ["hold_edges", "hold_edges_in_a_child"] {
        let site = Site::new(stage, fixture);
        let job = site.start("-n 2");
        site.checkpoint_at(&job, 1);
        site.open_gates([1]);
        site.stop_at(job, 2);
        site.open_gates([2]);
        site.start("-n 2").wait().expect_complaint(0, "resuming");
    }
}

fn answers_have_the_jobs_ids_on_every_node(stage: &Stage) {
    stop_and_resume(stage, "ask_for_ids_everywhere", "", Duration::ZERO);
}

fn a_program_whose_file_was_replaced_still_finds_itself(stage: &Stage) {
    for fixture in ["outlive_own_file", "outlive_own_file_in_a_child"] {
        let site = Site::new(stage, fixture);
        site.stop_at(site.start("-n 2"), 1);
        site.open_gates([1]);
        site.stop_at(site.start("-n 2"), 2);
        site.open_gates([2]);
        site.start("-n 2").wait().expect_complaint(0, "resuming");
        assert_eq!(site.read("proof"), "it ran again");
    }
}

fn shared_locks_know_their_owners(stage: &Stage) {
    stop_and_resume(stage, "hold_shared_locks", "", Duration::ZERO);
}

fn duplicates_are_told_apart_among_many_descriptors(stage: &Stage) {
    stop_and_resume(stage, "hold_many_duplicates", "", Duration::ZERO);
}

fn a_sparse_mapping_stays_sparse(stage: &Stage) {
    let site = Site::new(stage, "hold_sparse_mappings");
    let job = site.start("-n 2");
    site.checkpoint_at(&job, 1);
    let origin = job.processes().into_iter().find(|process| process.pid == job.pid()).unwrap();
    assert!(origin.resident_pages < 30_000, "{origin:?}");
    site.open_gates([1]);
    site.kill_at(job, 2);
    site.open_gates([2]);
    site.start("-n 2").wait().expect_success();
    assert!(fs::metadata(site.path("sparse")).unwrap().blocks() < 20_000);
}

fn a_semaphore_that_linux_would_give_back_is_named(stage: &Stage) {
    let site = Site::new(stage, "hold_a_semaphore");
    let job = site.start("");
    site.await_gate(&job, 1);
    job.signal(Signal::SIGUSR1);
    await_line(&job, "with SEM_UNDO");
    site.open_gates([1]);
    site.checkpoint_at(&job, 2);
    site.open_gates([2]);
    job.wait().expect_success();
}

fn a_message_queue_is_named_and_still_notifies(stage: &Stage) {
    for fixture in ["hold_a_message_queue", "hold_a_message_queue_in_a_child"] {
        let site = Site::new(stage, fixture);
        let job = site.start("");
        site.await_gate(&job, 1);
        job.signal(Signal::SIGUSR1);
        await_line(&job, "is a message queue");
        crate::debugging::status(stage, &job, "--stacks").run().expect_success();
        site.open_gates([1]);
        job.wait().expect_success();
    }
}

/// With the user's own copy of a folder of tests/samples.
fn site_with_sample<'a>(stage: &'a Stage, name: &str) -> Site<'a> {
    let (site, samples) = (Site::new(stage, ""), Path::new(env!("CARGO_MANIFEST_DIR")).join("samples"));
    let packed = Command::new("tar").arg("cf").arg(site.path("sample.tar")).arg("-C").arg(samples).arg(name).status();
    assert!(packed.unwrap().success());
    site.shell("tar xf sample.tar --strip-components=1 --touch; : >go");
    site
}

fn one_with_a_journal_keeps_what_it_takes_out(stage: &Stage) {
    let site = site_with_sample(stage, "checkpoint-1-journal");
    site.shell("$DEXRUN --checkpoint saved ./tidy");
    assert_eq!(
        ["made", "log.from-byte-7"].map(|name| site.read(&format!("saved/dexrun-removed.1/1/{name}"))),
        ["new\n", "after\n"]
    );
    assert_eq!(site.read("log"), "before\nafter\n");
}

fn a_checkpoint_of_format_2_is_resumed_with_its_undo_log(stage: &Stage) {
    let site = site_with_sample(stage, "checkpoint-2");
    let lines = site.start_script("exec $DEXRUN -n 2 --checkpoint saved ./tidy all").wait().expect_success().stderr;
    assert!(lines.contains("from checkpoint 1"), "{lines}");
    assert_eq!(["log", "counter", "final"].map(|name| site.read(name)), ["before\nafter\n", "2\n", "draft\n"]);
}

fn a_checkpoint_of_format_1_is_resumed(stage: &Stage) {
    let site = site_with_sample(stage, "checkpoint-1");
    site.shell("mkdir saved; for f in state pages; do mv $f saved/dexrun-checkpoint.$f; done");
    site.shell("echo before >out; $DEXRUN -n 2 --checkpoint saved ./relay >>out");
    assert_eq!(site.read("out"), "before\nthread\npipe\nafter\n");
}

fn a_checkpoint_of_format_3_is_resumed_with_its_pipeline(stage: &Stage) {
    let site = site_with_sample(stage, "checkpoint-3");
    let job = site.start_script("exec $DEXRUN -n 2 --children spread --checkpoint saved ./pipeline");
    assert!(job.wait().expect_success().stderr.contains("from checkpoint 1"));
    assert_eq!(site.read("log"), "before\nafter\ndone\n");
}
