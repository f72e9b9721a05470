//! A job seen from outside: how it starts, how it ends, and what it leaves.

use std::fs;
use std::os::unix::process::CommandExt;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::job::{End, Job, set_disposition, timeout};
use crate::process::{Process, within};
use crate::stage::Stage;
use crate::stats::Stats;

crate::tests![
    arguments_input_and_status_pass_through,
    the_program_has_dexruns_pid,
    the_program_sees_the_cpus_of_all_nodes,
    taskset_moves_the_program,
    the_largest_job_runs,
    a_low_descriptor_limit_is_enough,
    closed_standard_streams_stay_closed,
    ignored_signals_reach_children,
    a_child_never_runs_another_program_as_itself,
    an_unknown_call_warns_once,
    a_vfork_child_dies_with_the_runtime_that_it_needs,
    shared_mappings_reach_their_files_on_exit,
    signals_from_outside_are_handled_or_end_the_job,
    a_dead_node_ends_the_job,
    a_death_with_messages_under_way_costs_no_other_node,
    nothing_outlives_a_killed_origin,
    two_jobs_at_once_do_not_meet,
    local_nodes_do_not_listen_to_the_network,
    migrations_leak_nothing,
];

const TRANSPORTS: [&str; 2] = ["shm", "tcp"];

fn start_echo(stage: &Stage, transport: &str, fixture: &str) -> Job {
    let options = format!("-n 4 --placement spread --transport {transport}");
    let mut job = stage.dexrun(&options, &stage.fixture(fixture)).start();
    job.await_output("ready");
    job
}

fn arguments_input_and_status_pass_through(stage: &Stage) {
    let script = r#"read -r line; printf '[%s]' "$line" "$@"; echo complaint >&2; exit 125"#;
    let mut job = stage.dexrun("-n 2", &["sh", "-c", script, "sh", "-n", "", "--help", "two words"]).start();
    job.send_line("typed");
    let ended = job.wait().expect(End::Status(125));
    assert_eq!(ended.text(), "[typed][-n][][--help][two words]");
    assert_eq!(ended.stderr, "complaint\n");
}

fn the_program_has_dexruns_pid(stage: &Stage) {
    let job = stage.dexrun("-n 2", &["sh", "-c", "echo $$ $PPID"]).start();
    let expected = format!("{} {}\n", job.pid(), std::process::id());
    assert_eq!(job.wait().expect_success().text(), expected);
}

fn the_program_sees_the_cpus_of_all_nodes(stage: &Stage) {
    let options = "-n 3 --cpus-per-node 5";
    assert_eq!(stage.dexrun(options, &stage.fixture("print_cpu_counts")).run().text(), "15 15 15\ndone\n");
    assert_eq!(stage.dexrun(options, &["nproc"]).run().text(), "15\n");
}

fn taskset_moves_the_program(stage: &Stage) {
    let [program, name] = stage.fixture("run_eight_threads");
    let options = "-n 4 --cpus-per-node 2 --placement spread --stats stats.json";
    let stats = Stats::of(&stage.dexrun(options, &["taskset", "-c", "5", &program, &name]).run().expect_success());
    assert!(stats.nodes[2].threads_run >= 8, "{stats:?}");
    assert_eq!(stats.nodes[1].threads_run + stats.nodes[3].threads_run, 0, "{stats:?}");
}

fn the_largest_job_runs(stage: &Stage) {
    let ended = stage.dexrun("-n 64 --placement spread --stats stats.json", &stage.fixture("run_eight_threads")).run();
    assert_eq!(Stats::of(&ended.expect_success()).nodes.len(), 64);
}

/// Runs dexrun from a shell, after `preparation`.
fn run_prepared(stage: &Stage, preparation: &str, words: &[&str]) {
    let script = format!("{preparation}; exec \"$@\"");
    let launcher = ["sh", "-c", &script, "sh", &stage.dexrun_path(), "-n", "4", "--placement", "spread"];
    stage.native(&[&launcher, words].concat()).run().expect_success();
}

fn a_low_descriptor_limit_is_enough(stage: &Stage) {
    run_prepared(stage, "ulimit -n 64", &[&stage.path("files.pie"), "a_low_descriptor_limit_is_all_the_programs"]);
}

fn closed_standard_streams_stay_closed(stage: &Stage) {
    run_prepared(stage, "exec <&- >&-", &["sh", "-c", "! true 2>/dev/null 3<&0 && ! true 2>/dev/null 3>&1"]);
}

/// Under nohup and make. The last two are libc's own, and dexrun's libc has its uses for them.
fn ignored_signals_reach_children(stage: &Stage) {
    let words = ["sh", "-c", "grep SigIgn /proc/self/status; exit"];
    for mut launch in [stage.native(&words), stage.dexrun("-n 2", &words)] {
        let ignore = || {
            [libc::SIGHUP, 32, 33].into_iter().for_each(|number| set_disposition(number, libc::SIG_IGN));
            Ok(())
        };
        // SAFETY: it only makes system calls.
        unsafe { launch.command.pre_exec(ignore) };
        assert_eq!(launch.run().expect_success().text(), "SigIgn:\t0000000180000001\n");
    }
}

/// The child outlives the program that forked it: an exec has put another in its place.
fn a_child_never_runs_another_program_as_itself(stage: &Stage) {
    // Start times are kept in hundredths of a second, so the two programs' must be that far apart.
    let script = "mkfifo go; (read -r _ <go; exec /proc/self/exe echo wrong) & sleep 0.02
        exec perl -e 'open my $go, q(>), q(go); close $go; wait; exit $? >> 8'";
    stage.dexrun("-n 2", &["sh", "-c", script]).run().expect_complaint(125, "no longer runs the program");
}

fn an_unknown_call_warns_once(stage: &Stage) {
    stage.dexrun("-n 4 --placement spread", &stage.fixture("make_unknown_calls")).run().expect_complaint(0, "499");
}

fn a_vfork_child_dies_with_the_runtime_that_it_needs(stage: &Stage) {
    let mut job = stage.dexrun("-n 2", &stage.fixture("linger_in_a_vfork_child")).start();
    job.await_output("ready");
    job.signal(Signal::SIGKILL);
    job.wait().expect(End::Signal(libc::SIGKILL));
}

fn shared_mappings_reach_their_files_on_exit(stage: &Stage) {
    let ended = stage.dexrun("-n 4 --placement spread", &stage.fixture("write_mapped_file_and_exit")).run();
    assert_eq!(fs::read_to_string(ended.expect_success().home().join("mapped")).unwrap(), "abcd");
}

fn signals_from_outside_are_handled_or_end_the_job(stage: &Stage) {
    let mut job = start_echo(stage, "shm", "echo_and_catch_sigint");
    job.signal(Signal::SIGINT);
    job.await_output("caught");
    job.send_line("more");
    job.await_output("got more");
    job.signal(Signal::SIGHUP);
    assert_eq!(job.wait().expect(End::Signal(libc::SIGHUP)).stderr, "");
}

fn a_dead_node_ends_the_job(stage: &Stage) {
    for transport in TRANSPORTS {
        // Node 2 has a thread blocked at the origin; node 3 only computes.
        for node in [2, 3] {
            let job = start_echo(stage, transport, "echo");
            let processes = job.processes();
            let victim = processes.iter().find(|process| process.name == format!("dexrun-node-{node}"));
            victim.unwrap_or_else(|| panic!("no node {node} among {processes:?}")).signal(Signal::SIGKILL);
            job.wait().expect_complaint(125, &format!("node {node}"));
        }
    }
}

/// The origin wakes to requests that it can no longer pass on, and must still end and hear from the living.
fn a_death_with_messages_under_way_costs_no_other_node(stage: &Stage) {
    // Unlike k-means, which converges, it cannot end before the test has looked.
    let endless = [&stage.path("stencil"), "--size", "128", "--steps", "1000000", "--threads", "24"];
    for transport in TRANSPORTS.iter().cycle().take(40) {
        let options = format!("-n 3 --cpus-per-node 1 --placement chaos --transport {transport} --stats stats.json");
        let job = stage.dexrun(&options, &endless).start();
        let busy = |name| job.processes().into_iter().find(|process| process.name == name && process.threads > 8);
        let complain = |name| panic!("{name} got no threads: {:?}; stderr: {}", job.processes(), job.errors_so_far());
        let find = |name| within(timeout(), || busy(name)).unwrap_or_else(|| complain(name));
        let (survivor, victim) = (find("dexrun-node-1"), find("dexrun-node-2"));
        let pause = || std::thread::sleep(Duration::from_millis(3));
        survivor.signal(Signal::SIGSTOP);
        pause();
        job.signal(Signal::SIGSTOP);
        survivor.signal(Signal::SIGCONT);
        pause();
        victim.signal(Signal::SIGKILL);
        pause();
        job.signal(Signal::SIGCONT);
        let ended = job.wait();
        let lost: Vec<_> = Stats::of(&ended).nodes.iter().map(|node| node.lost).collect();
        ended.expect_complaint(125, "node 2");
        assert_eq!(lost, [false, false, true]);
    }
}

fn nothing_outlives_a_killed_origin(stage: &Stage) {
    for transport in TRANSPORTS {
        let job = start_echo(stage, transport, "echo");
        let processes = job.processes();
        assert!(processes.len() >= 4, "{processes:?}");
        let mappings =
            processes.iter().map(|process| fs::read_to_string(format!("/proc/{}/maps", process.pid)).unwrap());
        let named_segments: Vec<_> =
            mappings.flat_map(|maps| maps.lines().filter_map(segment_name).collect::<Vec<_>>()).collect();
        job.signal(Signal::SIGKILL);
        let ended = job.wait().expect(End::Signal(libc::SIGKILL));
        assert_eq!(fs::read_dir(ended.home()).unwrap().count(), 0, "files were left in TMPDIR");
        assert!(!named_segments.iter().any(|path| fs::exists(path).unwrap()), "left: {named_segments:?}");
    }
}

fn segment_name(mapping: &str) -> Option<String> {
    mapping.find("/dev/shm/").map(|start| mapping[start..].to_owned())
}

fn two_jobs_at_once_do_not_meet(stage: &Stage) {
    for transport in TRANSPORTS {
        let jobs = ["first", "second"].map(|line| (line, start_echo(stage, transport, "echo")));
        for (line, mut job) in jobs {
            job.send_line(line);
            job.close_input();
            assert_eq!(job.wait().expect_success().text(), format!("ready\ngot {line}\n"));
        }
    }
}

fn local_nodes_do_not_listen_to_the_network(stage: &Stage) {
    const LOOPBACK: [&str; 2] = ["0100007F:", "00000000000000000000000001000000:"];
    let job = start_echo(stage, "tcp", "echo");
    let descriptors: Vec<_> = job.processes().iter().flat_map(Process::descriptors).collect();
    let tables = ["tcp", "tcp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default());
    let sockets = tables.iter().flat_map(|table| table.lines()).map(|row| row.split_whitespace().collect::<Vec<_>>());
    let addresses: Vec<_> =
        sockets.filter(|row| descriptors.contains(&format!("socket:[{}]", row[9]))).map(|row| row[1]).collect();
    assert!(!addresses.is_empty(), "the job has no TCP socket");
    for address in addresses {
        assert!(LOOPBACK.iter().any(|loopback| address.starts_with(loopback)), "a socket is bound to {address}");
    }
}

#[derive(Debug)]
struct Footprint {
    resident_pages: u64,
    descriptors: u64,
    threads: u64,
}

fn footprint_after(job: &mut Job, moves: u64) -> Footprint {
    job.send_line(&moves.to_string());
    job.await_output(&format!("moved {moves}\n"));
    let processes = job.processes();
    let sum = |measure: fn(&Process) -> u64| processes.iter().map(measure).sum();
    Footprint {
        resident_pages: sum(|process| process.resident_pages),
        descriptors: sum(|process| process.descriptors().len() as u64),
        threads: sum(|process| process.threads),
    }
}

fn migrations_leak_nothing(stage: &Stage) {
    const NODES: u64 = 3;
    const MOVERS: u64 = 8;
    const WARM_UP: u64 = 4001;
    let moves = crate::setting("DEX_TEST_MIGRATIONS", 8000);
    let options = format!("-n {NODES} --cpus-per-node 1 --placement spread --stats stats.json");
    let mut job = stage.dexrun(&options, &stage.fixture("move_on_request")).start();
    let before = footprint_after(&mut job, WARM_UP);
    let after = footprint_after(&mut job, moves);
    job.close_input();
    let stats = Stats::of(&job.wait().expect_success());
    assert!(stats.nodes.iter().map(|node| node.migrations_in).sum::<u64>() >= moves, "{stats:?}");

    // Pools may still grow to the case where all movers are on one node, but not with the number of moves.
    let flat = after.threads <= before.threads + NODES * MOVERS
        && after.descriptors <= before.descriptors + NODES * MOVERS
        && after.resident_pages <= before.resident_pages + 2048;
    assert!(flat, "before {moves} moves: {before:?}; after: {after:?}");
}
