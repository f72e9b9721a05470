//! A resumed program is the one that was stopped.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{ON_SIGNALS, Site};
use crate::stage::Stage;

crate::tests![
    blocked_threads_keep_their_ids_and_cpus_on_any_nodes,
    monotonic_time_goes_on_where_the_machine_is_younger_or_older,
    descriptors_signals_and_timers_come_back,
    checkpoints_neither_shorten_nor_restart_a_sleep,
    a_job_larger_than_a_node_writes_only_what_has_changed,
    the_program_that_a_script_execs_is_resumed,
    a_checkpoint_of_format_1_is_resumed,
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

fn a_checkpoint_of_format_1_is_resumed(stage: &Stage) {
    let (site, sample) = (Site::new(stage, ""), Path::new(env!("CARGO_MANIFEST_DIR")).join("samples/checkpoint-1"));
    for entry in fs::read_dir(sample).unwrap().map(Result::unwrap) {
        fs::write(site.path(&format!("sample-{}", entry.file_name().display())), fs::read(entry.path()).unwrap())
            .unwrap();
    }
    site.shell(
        "mkdir saved; for f in state pages; do cp sample-$f saved/dexrun-checkpoint.$f; done; cp sample-relay relay",
    );
    site.shell("echo before >out; $DEXRUN -n 2 --checkpoint saved ./relay >>out");
    assert_eq!(site.read("out"), "before\nthread\npipe\nafter\n");
}
