//! Jobs in a real Slurm allocation. No host has an ssh server.

use std::fs;

use crate::job::{Ended, timeout};
use crate::lab::Lab;
use crate::of_each_node;
use crate::process::within;
use crate::stage::Stage;

crate::tests![an_allocation_gives_the_nodes_and_scancel_leaves_nothing];

fn start_slurm(stage: &Stage) -> Lab<'_> {
    let mut lab = Lab::new(stage, 3);
    for host in ["a", "b", "c"] {
        let files = "--key-file /run/keys/munge --seed-file /run/munge/seed";
        lab.start_daemon(host, &format!("munged --foreground --force {files}"));
        lab.await_success(host, "munge --no-input");
    }
    lab.start_daemon("a", "slurmctld -D");
    lab.await_success("a", "ss -Hltn sport 6817 | grep -q .");
    for host in ["a", "b", "c"] {
        lab.start_daemon(host, "slurmd -D");
    }
    lab.await_success("a", "test $(sinfo --noheader --states=idle --responding --format=%D) = 3");
    lab
}

/// Submits a script for two CPUs on each of three nodes, and returns once it has printed `awaited`.
fn submit(lab: &Lab, script: &str, awaited: &str) -> (Ended, String) {
    let sbatch = "sbatch --parsable --nodes=3 --ntasks-per-node=2 --output=/dev/null --chdir=/ --export=PATH,SLURM_CONF ./script";
    let launch = lab.native(&sbatch.split(' ').collect::<Vec<_>>());
    // It works in another folder, or the harness would take it for something that sbatch left.
    let folder = lab.stage.native(&["true"]).run();
    let script = format!("#!/bin/sh\ncd {}\nexec >output 2>&1\n{script}\n", folder.home().display());
    let submitted = launch.with_file("script", script, 0o755).run().expect_success();
    let output = || fs::read_to_string(folder.home().join("output")).unwrap_or_default();
    let printed = within(timeout(), || output().contains(awaited).then_some(()));
    assert!(printed.is_some(), "job {} printed only {:?}", submitted.text(), output());
    let output = output();
    (folder, output)
}

fn an_allocation_gives_the_nodes_and_scancel_leaves_nothing(stage: &Stage) {
    let (lab, dexrun) = (start_slurm(stage), stage.dexrun_path());
    let kmeans = format!("{} --points 200000", stage.path("kmeans"));
    let native = stage.native(&["sh", "-c", &kmeans]).run().expect_success();
    let script = format!("{dexrun} env nproc; {dexrun} --stats stats.json {kmeans}; echo status $?");
    let (folder, output) = submit(&lab, &script, "status");
    assert_eq!(output, format!("6\n{}status 0\n", native.text()));
    assert_eq!(of_each_node(&folder, "host"), ["a", "b", "c"]);
    assert!(of_each_node(&folder, "threads_run").iter().all(|threads| threads.as_u64() > Some(0)));

    let _folder = submit(&lab, &format!("sleep 600 | {dexrun} {}", stage.fixture("echo").join(" ")), "ready");
    lab.process("c", "dexrun-node-2");
    lab.native(&["scancel", "--user=nobody"]).run().expect_success();
    lab.expect_nothing_left();
    lab.await_success("a", "test -z \"$(squeue --noheader)\"");
}
