//! Jobs through real OpenSSH servers, on hosts that cannot see the program, its input or dexrun.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::lab::Lab;
use crate::of_each_node;
use crate::stage::Stage;

crate::tests![
    kmeans_runs_on_hosts_that_see_none_of_its_files,
    dexrun_is_sent_even_if_tmp_is_noexec_and_another_is_installed,
    a_container_is_entered_only_at_the_origin,
    the_network_can_be_chosen,
    a_firewall_needs_only_the_port_range,
    each_host_gives_its_own_cpus_and_memory,
    encryption_hides_the_programs_data_from_the_network,
    check_times_each_host_and_names_those_it_cannot_use,
    a_refused_login_names_the_host_and_the_cause,
];

fn kmeans_runs_on_hosts_that_see_none_of_its_files(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 4);
    let mut random = SmallRng::seed_from_u64(1);
    let mut number = || random.random_range(0..1000);
    let points: String = (0..30_000).map(|_| format!("{},{},{}\n", number(), number(), number())).collect();
    let kmeans = [stage.path("kmeans"), "it's \"my\" points.csv".into()];
    let native = stage.native(&kmeans).with_file(&kmeans[1], &points, 0o644).run().expect_success();

    let launch = lab
        .dexrun("--hostfile hosts --placement spread --stats stats.json", &kmeans)
        .with_file(&kmeans[1], &points, 0o644);
    let split =
        launch.with_file("hosts", "nobody@b\r\na\r\n192.0.2.3 # c\r\nfd00::4\r\n", 0o644).run().expect_success();
    assert_eq!((split.text(), split.stderr.as_str()), (native.text(), ""));
    assert_eq!(of_each_node(&split, "host"), ["a", "b", "c", "d"]);
    assert!(of_each_node(&split, "pages_in").iter().all(|pages| pages.as_u64() > Some(0)));
    lab.expect_nothing_left();
    for host in ["b", "c", "d"] {
        assert_eq!(lab.shell(host, &format!("ls -A {}", std::env::temp_dir().display())), "");
    }
}

fn dexrun_is_sent_even_if_tmp_is_noexec_and_another_is_installed(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 2);
    lab.shell(
        "b",
        "mount -t tmpfs -o noexec tmp /tmp; mount -t tmpfs shm /dev/shm; mount -t tmpfs -o mode=755 bin /usr/local/bin
        printf '#!/bin/sh\\necho 0.0.1-00\\n' >/usr/local/bin/dexrun; chmod 755 /usr/local/bin/dexrun",
    );
    let mut job = lab.start_echo("--hosts a,b");
    let image = std::fs::read_link(format!("/proc/{}/exe", lab.process("b", "dexrun-node-1").pid)).unwrap();
    assert!(image.starts_with("/dev/shm"), "{image:?}");
    assert_eq!(lab.shell("b", "find /tmp /dev/shm -type f"), "");
    job.close_input();
    job.wait().expect_success();
}

/// The container has no ssh, no keys and no names of hosts.
fn a_container_is_entered_only_at_the_origin(stage: &Stage) {
    let (lab, program) = (Lab::with_ssh(stage, 2), stage.path("fixtures.static"));
    let tool = format!("bwrap --unshare-user --ro-bind {program} /program --proc /proc");
    let words = ["--inside", &tool, "/program", "run_eight_threads"];
    let ended = lab.dexrun("--hosts a,b --placement spread --stats stats.json", &words).run().expect_success();
    assert_eq!(of_each_node(&ended, "threads_run"), [5, 4]);
    lab.expect_nothing_left();
}

fn the_network_can_be_chosen(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    for (option, prefix) in [
        ("", "192.0.2."),
        ("--interface eth1", "198.51.100."),
        ("--interface 198.51.0.0/16", "198.51.100."),
        ("--interface fd00::/64", "[fd00::"),
    ] {
        let mut job = lab.start_echo(&format!("--hosts a,b,c {option}"));
        let sockets = lab.shell("b", "ss -Htan sport != :22 | awk '{ print $1, $5 }'");
        // Two lanes to each of two peers, and no listener.
        assert_eq!(sockets.matches(&format!("ESTAB {prefix}")).count(), 4, "{option}: {sockets}");
        assert!(!sockets.contains("LISTEN") && lab.shell("a", "ss -Hltn").is_empty(), "{sockets}");
        job.close_input();
        job.wait().expect_success();
        lab.expect_nothing_left();
    }
    lab.shell("c", "ip link delete eth1");
    lab.dexrun("--hosts a,b,c --interface eth1", &["true"]).run().expect_complaint(125, "c has no address");
}

fn a_firewall_needs_only_the_port_range(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 2);
    let rules = "add table inet wall; add chain inet wall in { type filter hook input priority 0; };
        add rule inet wall in tcp flags & (syn | ack) == syn tcp dport != { 22, 20000-20001 } drop";
    for host in ["a", "b"] {
        lab.shell(host, &format!("nft '{rules}'"));
    }
    // The exec needs the same ports again.
    lab.dexrun("--hosts a,b -n 4 --port-range 20000-20001", &["env", "true"]).run().expect_success();
    lab.dexrun("--hosts a,b -n 4 --port-range 20000", &["true"]).run().expect_complaint(125, "a free port for each");
    lab.dexrun("--hosts a,b --host-timeout 3", &["true"]).run().expect_complaint(125, "--port-range");
    lab.expect_nothing_left();
}

fn each_host_gives_its_own_cpus_and_memory(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 2);
    lab.shell("b", "echo 'MemAvailable: 1048576 kB' >/run/meminfo; mount --bind /run/meminfo /proc/meminfo");
    let ended = lab.dexrun("--hosts a:3,b:1 --stats stats.json", &["nproc"]).run().expect_success();
    let caps = of_each_node(&ended, "memory_cap_bytes");
    assert!(ended.text() == "4\n" && caps[0] != caps[1] && caps[1].as_u64() < Some(1 << 30), "{caps:?}");
}

fn encryption_hides_the_programs_data_from_the_network(stage: &Stage) {
    const WORDS: &str = "words of the program";
    for (option, is_readable) in [("", true), ("--encrypt", false)] {
        let mut lab = Lab::with_ssh(stage, 2);
        lab.start_daemon("b", "tcpdump -Z root -i eth0 -s 66000 -B 32768 --immediate-mode -U -w /run/packets");
        lab.await_success("b", "test -e /run/packets");
        // CPU 1 is on b, so the arguments must travel. Some copy of the words lies within one packet.
        let (options, text) = (format!("--hosts a,b --cpus-per-node 1 {option}"), WORDS.repeat(50));
        assert_eq!(lab.dexrun(&options, &["taskset", "-c", "1", "printf", &text]).run().expect_success().text(), text);
        // Packets are captured in order, so the job's are all there once this one is.
        lab.shell("a", "bash -c 'echo the very end >/dev/udp/b/9'");
        lab.await_success("b", "grep -q 'the very end' /run/packets");
        assert_eq!(lab.shell("b", &format!("grep -c '{WORDS}' /run/packets || true")) != "0\n", is_readable);
    }
}

fn check_times_each_host_and_names_those_it_cannot_use(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    let fit = lab.dexrun("--hosts a,b,c", &["--check"]).run().expect_success();
    for row in [["1", "b", "192.0.2.2"], ["2", "c", "192.0.2.3"]] {
        let mut rows = fit.text().lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let is_timed = |cells: Vec<&str>| match cells[..] {
            [node, host, _, "tcp", address, time, "us"] => [node, host, address] == row && time.parse() != Ok(0.0),
            _ => false,
        };
        assert!(rows.any(is_timed), "{}", fit.text());
    }
    lab.shell("b", "echo 'ulimit -v 200000' >>/run/home/.bashrc");
    lab.shell("c", "rm /run/home/.ssh/authorized_keys");
    let unfit = lab.dexrun("--hosts a,b,c", &["--check"]).run();
    for cure in ["problem: b: `ulimit -v`", "`ssh c true` must work"] {
        assert!(unfit.text().contains(cure), "{}", unfit.text());
    }
    unfit.expect_complaint(125, "cannot run on b, c");
    lab.expect_nothing_left();
}

fn a_refused_login_names_the_host_and_the_cause(stage: &Stage) {
    let lab = Lab::with_ssh(stage, 3);
    lab.shell("c", "rm /run/home/.ssh/authorized_keys");
    let refused = lab.dexrun("--hosts a,b,c", &["true"]).run();
    assert!(refused.stderr.contains("Permission denied") && refused.stderr.lines().count() == 1, "{}", refused.stderr);
    refused.expect_complaint(125, "a node on c");
    lab.dexrun("--hosts b,c", &["true"]).run().expect_complaint(125, "none of the hosts is this machine");
    lab.expect_nothing_left();
}
