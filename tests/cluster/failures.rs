//! Deaths, partitions and packet loss, over ssh.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::job::{End, timeout};
use crate::lab::Lab;
use crate::process::{Process, within};
use crate::stage::Stage;

crate::tests![
    a_death_ends_the_job_and_names_the_host,
    nodes_end_when_the_origin_is_killed,
    a_host_that_cannot_be_reached_is_named,
    a_partition_ends_the_job_on_both_sides,
    a_cut_between_two_other_hosts_ends_the_job,
    a_firewall_between_nodes_is_named,
    with_checkpoints_a_job_outlasts_a_death_and_a_partition,
    a_partition_ends_spread_children_too,
    packet_loss_changes_no_result,
    a_kill_at_any_moment_gives_the_native_result_or_125,
];

/// So long that only noticing the death itself can end the job in time.
const NO_TIMEOUT: &str = "--host-timeout 3600";

/// Makes a host drop the packets that come in and match `condition`.
fn drop_packets(lab: &Lab, host: &str, condition: &str) {
    let chain = format!("chain input {{ type filter hook input priority 0; {condition} counter drop; }}");
    lab.shell(host, &format!("echo 'table inet faults {{ {chain}; }}' | nft -f -"));
}

fn a_death_ends_the_job_and_names_the_host(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    for (host, victim, complaint) in [
        ("b", "dexrun-node-1", "lost node 1 on b"),
        ("c", "dexrun-node-2", "lost node 2 on c"),
        ("a", "dexrun-node-3", "lost node 3 on a"),
        ("c", "dexrun-agent", "lost c: ssh ended"),
        ("a", "dexrun-superv", "lost "),
    ] {
        let job = lab.start_echo(&format!("-n 4 --hosts a,b,c {NO_TIMEOUT}"));
        lab.process(host, victim).signal(Signal::SIGKILL);
        let ended = job.wait();
        // The mesh may notice before ssh does.
        let complaint = if ended.stderr.contains("lost node 2 on c") && host == "c" { "on c" } else { complaint };
        ended.expect_complaint(125, complaint);
        lab.expect_nothing_left();
    }
}

fn nodes_end_when_the_origin_is_killed(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    let job = lab.start_echo(&format!("--hosts a,b,c {NO_TIMEOUT}"));
    job.signal(Signal::SIGKILL);
    job.wait().expect(End::Signal(libc::SIGKILL));
    lab.expect_nothing_left();
}

fn a_host_that_cannot_be_reached_is_named(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 1);
    lab.dexrun("--hosts a,absent --host-timeout 1", &["true"]).run().expect_complaint(125, "a node on absent");
    lab.dexrun("--hosts a,unknown", &["true"]).run().expect_complaint(125, "Could not resolve hostname unknown");

    let job = lab.dexrun(&format!("--hosts a,absent {NO_TIMEOUT}"), &["true"]).start();
    within(timeout(), || lab.processes("a").into_iter().find(|process| process.name == "ssh")).unwrap();
    job.signal(Signal::SIGINT);
    job.wait().expect(End::Signal(libc::SIGINT));
    lab.expect_nothing_left();
}

fn a_partition_ends_the_job_on_both_sides(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    let job = lab.start_echo("--hosts a,b,c --host-timeout 5");
    drop_packets(&lab, "c", "");
    job.wait().expect_complaint(125, "lost node 2 on c: no answer");
    lab.expect_nothing_left();
}

fn a_cut_between_two_other_hosts_ends_the_job(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    let job = lab.start_echo("--hosts a,b,c --host-timeout 5");
    drop_packets(&lab, "c", "ip saddr 192.0.2.2");
    job.wait().expect_complaint(125, "lost node 2 on c: no answer to node 1 on b");
    lab.expect_nothing_left();
}

fn a_firewall_between_nodes_is_named(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 2);
    drop_packets(&lab, "b", "tcp dport != 22");
    let ended = lab.dexrun("--hosts a,b --host-timeout 5", &["true"]).run();
    assert!(ended.stderr.contains("node 1 on b"), "{}", ended.stderr);
    ended.expect_complaint(125, "firewall");
    lab.expect_nothing_left();
}

fn with_checkpoints_a_job_outlasts_a_death_and_a_partition(stage: &Stage) {
    let (lab, program) = (Lab::with_ssh(stage, 4), stage.fixture("stir_and_print"));
    let options = "--hosts a,b,c,d --host-timeout 3 --placement spread --checkpoint saved --checkpoint-every 100ms";
    let mut job = lab.dexrun(&format!("{options} --quiet --stats stats.json"), &program).start();
    job.await_output("\n");
    lab.process("b", "dexrun-node-1").signal(Signal::SIGKILL);
    let goes_on = within(timeout(), || job.errors_so_far().contains("on 3 nodes").then_some(()));
    assert!(goes_on.is_some(), "{}", job.errors_so_far());
    drop_packets(&lab, "c", "");
    let ended = job.wait().expect_success();
    assert!(ended.stderr.contains("lost node 1 on b") && ended.stderr.contains("lost node 1 on c"), "{}", ended.stderr);
    assert_eq!(ended.text(), stage.native(&program).run().text());
    assert_eq!(crate::of_each_node(&ended, "host"), ["a", "d"]);
    lab.expect_nothing_left();
}

fn a_partition_ends_spread_children_too(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    let script = "sleep 1000 & taskset -c 1 sh -c 'echo there; while :; do :; done' & wait";
    let options = "--hosts a,b,c --cpus-per-node 1 --host-timeout 3 --children spread";
    let mut job = lab.dexrun(options, &["sh", "-c", script]).start();
    job.await_output("there");
    drop_packets(&lab, "b", "");
    job.wait().expect_complaint(125, "on b");
    lab.expect_nothing_left();
}

fn small_kmeans(stage: &Stage) -> Vec<String> {
    let options = "--points 20000 --rounds 10 --threads 6".split(' ').map(Into::into);
    [stage.path("kmeans")].into_iter().chain(options).collect()
}

fn packet_loss_changes_no_result(stage: &Stage) {
    let (lab, kmeans) = (Lab::with_ssh(stage, 3), small_kmeans(stage));
    for host in ["a", "b", "c"] {
        // Every fiftieth packet, so that a run can be repeated.
        drop_packets(&lab, host, "numgen inc mod 50 == 49");
    }
    for option in ["", "--encrypt"] {
        let split = lab.dexrun(&format!("--hosts a,b,c --placement spread {option}"), &kmeans).run().expect_success();
        assert_eq!(split.text(), stage.native(&kmeans).run().expect_success().text());
    }
    assert!(!lab.shell("b", "nft list ruleset").contains("counter packets 0 "), "nothing was dropped");
}

fn a_kill_at_any_moment_gives_the_native_result_or_125(stage: &Stage) {
    let (lab, kmeans) = (Lab::with_ssh(stage, 3), small_kmeans(stage));
    let native = stage.native(&kmeans).run().expect_success();
    let start =
        |seed: u64| lab.dexrun(&format!("--hosts a,b,c --placement chaos --seed {seed} {NO_TIMEOUT}"), &kmeans).start();
    let mut random = SmallRng::seed_from_u64(crate::setting("DEX_TEST_SEED", 1));
    let is_alive = |pid| Process::all().any(|process| process.pid == pid);
    // The first of these exists from the login on, the second once the host has joined.
    let kinds: [fn(&Process) -> bool; 2] = [|_| true, |process| process.name.starts_with("dexrun-node")];
    let await_victims = |pid, host, kind: fn(&Process) -> bool| {
        let victims = || lab.processes(host).into_iter().filter(kind).collect::<Vec<_>>();
        within(timeout(), || Some(victims()).filter(|victims| !victims.is_empty() || !is_alive(pid))).unwrap()
    };
    let lifetimes = kinds.map(|kind| {
        let job = start(0);
        await_victims(job.pid(), "b", kind);
        let born = Instant::now();
        assert_eq!(job.wait().expect_success().text(), native.text());
        born.elapsed()
    });

    let (runs, mut stopped, mut slowest) = (crate::setting("DEX_TEST_KILLS", 12), 0, Duration::ZERO);
    for run in 0..runs {
        let (job, host, kind) = (start(run), *["b", "c"].choose(&mut random).unwrap(), usize::from(run % 4 != 0));
        await_victims(job.pid(), host, kinds[kind]);
        // Squaring favours the start, which is short and has the most states.
        std::thread::sleep(lifetimes[kind].mul_f64(random.random::<f64>().powi(2)));
        let (victims, choice) = (await_victims(job.pid(), host, kinds[kind]), random.random::<u32>() as usize);
        victims.get(choice % victims.len().max(1)).inspect(|victim| victim.signal(Signal::SIGKILL));
        let killed = Instant::now();
        let ended = job.wait();
        if ended.end == End::Status(0) {
            assert_eq!(ended.text(), native.text(), "run {run}");
        } else {
            (stopped, slowest) = (stopped + 1, slowest.max(killed.elapsed()));
            let names_host =
                [format!("on {host}:"), format!("lost {host}:")].iter().any(|it| ended.stderr.contains(it));
            assert!(names_host && native.stdout.starts_with(&ended.stdout), "run {run}, {victims:?}: {}", ended.stderr);
            ended.expect_complaint(125, host);
        }
        lab.expect_nothing_left();
    }
    assert!(stopped > 0, "no kill came in time");
    println!("{stopped} of {runs} runs ended with 125, at most {slowest:.2?} after the kill; the rest were right");
}
