//! Starting nodes through `--rsh`, with scripts that stand in for ssh on this machine.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::job::{Job, Launch, timeout};
use crate::of_each_node;
use crate::process::{Process, within};
use crate::stage::Stage;

crate::tests![
    slots_are_cpus_and_nodes_are_dealt_in_turn,
    hosts_of_different_sizes_are_filled_in_proportion,
    mpiruns_options_mean_the_same,
    a_slow_login_is_named_and_waited_for,
    words_with_spaces_and_quotes_arrive_as_typed,
    an_exec_keeps_the_hosts_and_the_users_environment,
    spread_children_and_execs_need_no_further_login,
    workers_share_their_parents_array_on_another_host,
    children_inherit_nothing_of_the_runtimes,
    large_stack_limits_and_closed_streams_do_no_harm,
    limits_of_batch_systems_are_the_programs_alone,
    clocks_ahead_and_behind_share_one_time_base,
    a_stopped_origin_and_a_briefly_paused_node_are_not_dead,
    strangers_neither_get_in_nor_delay_the_job,
];

/// The names are never looked up: all hosts turn out to share this machine's network.
pub const HOSTS: &str = "--hosts 127.0.0.1,b,c --placement spread";

/// A job whose `--rsh` is `script`, with the host as `$host` and the command as `"$@"`.
pub fn through(stage: &Stage, script: &str, options: &str, words: &[impl AsRef<str>]) -> Launch {
    let script = format!("#!/bin/sh\nhost=$1\nshift\n{script}\n");
    // The shell reads the file, so a child of another test that still has it open cannot make it busy.
    let rsh = ["--rsh", "sh rsh"].into_iter().chain(words.iter().map(AsRef::as_ref));
    stage.dexrun(options, &rsh.collect::<Vec<_>>()).with_file("rsh", script, 0o644)
}

fn slots_are_cpus_and_nodes_are_dealt_in_turn(stage: &Stage) {
    for (file, options, cpus, logins) in [
        ("localhost slots=3\nada@b slots=4\n", "", "7\n", "ada@b\n"),
        ("localhost:4\n[fd00::2]:4\n", "-n 4", "8\n", "fd00::2\n"),
        ("localhost\nlocalhost\nb\nb\nc\nc\n", "-n 2", "4\n", "b\n"),
        ("localhost:8\nb:8\n", "--cpus-per-node 5", "10\n", "b\n"),
    ] {
        let launch =
            through(stage, r#"echo "$host" >>logins; "$@""#, &format!("--hostfile hosts {options}"), &["nproc"]);
        let ended = launch.with_file("hosts", file, 0o644).run().expect_success();
        assert_eq!((ended.text(), fs::read_to_string(ended.home().join("logins")).unwrap().as_str()), (cpus, logins));
    }
}

fn hosts_of_different_sizes_are_filled_in_proportion(stage: &Stage) {
    let listed = through(stage, r#""$@""#, "--hosts localhost:1,b:2", &["nproc"]).run().expect_success();
    assert_eq!(listed.text(), "3\n");
    let lists = [0, 1].map(|node| format!("/sys/devices/system/node/node{node}/cpulist"));
    let listed =
        through(stage, r#""$@""#, "--hosts localhost:1,b:2", &["cat", &lists[0], &lists[1]]).run().expect_success();
    assert_eq!(listed.text(), "0\n1-2\n");
    let placed = through(stage, r#""$@""#, "--hosts localhost:1,b:2", &stage.fixture("settle_one_and_two"));
    placed.run().expect_success();
}

fn mpiruns_options_mean_the_same(stage: &Stage) {
    for options in
        ["-np 2 -H localhost:2,b:3,c", "--np=2 -host localhost:2 --host b:3", "-hostfile f", "-machinefile f"]
    {
        let launch = through(stage, r#""$@""#, options, &["nproc"]).with_file("f", "localhost:2\nb slots=3\n", 0o644);
        assert_eq!(launch.run().expect_success().text(), "5\n", "{options}");
    }
    let options = "-x HOME -x LC_ALL=C -x A=-np=$B -x UNSET -wdir /usr/bin --stats stats.json";
    let ended = stage.dexrun(options, &["./printenv", "--", "LC_ALL", "A", "PWD"]).run().expect_success();
    assert_eq!(ended.text(), "C\n-np=$B\n/usr/bin\n");
    assert!(ended.stderr.contains("\"UNSET\", which is not set") && of_each_node(&ended, "node") == [0]);
    assert_eq!(stage.dexrun("-n1", &["echo", "-np", "-hostfile"]).run().expect_success().text(), "-np -hostfile\n");
}

fn a_slow_login_is_named_and_waited_for(stage: &Stage) {
    let script = r#"until [ "$host" = b ] || [ -e go ]; do sleep 0.05; done; "$@""#;
    let options = format!("{HOSTS} --host-timeout 4 --start-timeout 60");
    let job = through(stage, script, &options, &["true"]).start();
    assert!(
        within(timeout(), || job.errors_so_far().contains("to start a node on c, for up to 60s").then_some(()))
            .is_some()
    );
    fs::write(job.home().join("go"), "").unwrap();
    assert_eq!(job.wait().expect_success().stderr.lines().count(), 1);
}

fn words_with_spaces_and_quotes_arrive_as_typed(stage: &Stage) {
    let odd = r#"it's "$(touch ran)" `touch ran`; a\b"#;
    let script = r#"mkdir "$1"; cp "$2" "$1/dexrun"
        exec "$1/dexrun" --hosts 127.0.0.1,b --rsh "sh 'my rsh' 'two words'" printf '[%s]' "$1" '' '*'"#;
    let rsh = r#"printf '[%s]' "$@" >arguments; shift 2; TMPDIR=/nowhere sh -c "$*""#;
    let launch = stage.native(&["sh", "-c", script, "sh", odd, &stage.dexrun_path()]).with_file("my rsh", rsh, 0o644);
    let ended = launch.run().expect_success();
    assert_eq!(ended.text(), format!("[{odd}][][*]"));
    assert_eq!(fs::read_to_string(ended.home().join("arguments")).unwrap(), "[two words][b][sh]");
    assert!(!ended.home().join("ran").exists());
}

fn an_exec_keeps_the_hosts_and_the_users_environment(stage: &Stage) {
    let [program, name] = stage.fixture("run_eight_threads");
    let words = ["env", "--ignore-environment", "--chdir=/", &program, &name];
    let ended = through(stage, r#"echo "$LC_ALL" >>seen; "$@""#, &format!("{HOSTS} --stats stats.json"), &words).run();
    let ended = ended.expect_success();
    assert!(of_each_node(&ended, "threads_run").iter().all(|threads| threads.as_u64() >= Some(2)));
    assert_eq!(fs::read_to_string(ended.home().join("seen")).unwrap(), "C.UTF-8\n".repeat(4));

    let own = through(stage, r#""$@""#, HOSTS, &["env"]).run().expect_success();
    let home = own.home().display().to_string();
    assert_eq!(own.text(), format!("HOME={home}\nLC_ALL=C.UTF-8\nPATH=/usr/bin:/bin\nTMPDIR={home}\n"));
}

fn spread_children_and_execs_need_no_further_login(stage: &Stage) {
    let threads = stage.fixture("run_eight_threads").join(" ");
    let words = ["env", "bash", "-c", &format!("{threads} & {threads}; wait $! && exec {threads}")];
    let options = format!("{HOSTS} --children spread --stats stats.json");
    let ended = through(stage, r#"echo "$host" >>logins; "$@""#, &options, &words).run().expect_success();
    assert!(of_each_node(&ended, "threads_run").iter().all(|threads| threads.as_u64() >= Some(6)));
    assert_eq!(fs::read_to_string(ended.home().join("logins")).unwrap().lines().count(), 2);
}

fn workers_share_their_parents_array_on_another_host(stage: &Stage) {
    let script = format!(": >go-1; exec {}", stage.fixture("read_48_mib_in_three_workers_on_node_one").join(" "));
    let options = format!("{HOSTS} --cpus-per-node 1 --children spread --stats stats.json");
    let ended = through(stage, r#""$@""#, &options, &["sh", "-c", &script]).run().expect_success();
    let pages = of_each_node(&ended, "pages_in")[1].as_u64().unwrap();
    assert!((12_000..20_000).contains(&pages), "{pages}");
}

fn children_inherit_nothing_of_the_runtimes(stage: &Stage) {
    let words = ["sh", "-c", "ls /proc/self/fd; grep -E 'Sig(Blk|Ign)' /proc/self/status; true & wait; echo done"];
    let native = stage.native(&words).run().expect_success();
    assert_eq!(through(stage, r#""$@""#, HOSTS, &words).run().expect_success().text(), native.text());
}

fn large_stack_limits_and_closed_streams_do_no_harm(stage: &Stage) {
    let eight_threads = stage.fixture("run_eight_threads");
    through(stage, r#"ulimit -s "$(ulimit -Hs)"; "$@""#, HOSTS, &eight_threads).run().expect_success();
    let (dexrun, rsh, program) = (stage.dexrun_path(), stage.path("rsh"), eight_threads.join(" "));
    let script = format!("ulimit -s $(ulimit -Hs); exec {dexrun} {HOSTS} --rsh {rsh} {program} <&- >&- 2>&-");
    stage.native(&["sh", "-c", &script]).run().expect_success();
}

fn limits_of_batch_systems_are_the_programs_alone(stage: &Stage) {
    let (dexrun, rsh) = (stage.dexrun_path(), stage.path("rsh"));
    // This execs, and reads a file that dexrun makes up.
    let program = "env grep -h -e 'Max file size' -e 'address space' -e 'locked' -e '^processor.: 0' /proc/self/limits /proc/cpuinfo";
    for limits in ["ulimit -f 0", "ulimit -f 1000; ulimit -S -v 2000000; ulimit -S -l 64"] {
        let run =
            |prefix: &str| stage.native(&["sh", "-c", &format!("({limits}; {prefix} {program}) 2>&1 | cat")]).run();
        for options in ["-n 3", &format!("{HOSTS} --rsh {rsh}")] {
            assert_eq!(run(&format!("{dexrun} {options}")).text(), run("").text(), "{limits}; {options}");
        }
    }
}

fn clocks_ahead_and_behind_share_one_time_base(stage: &Stage) {
    for hosts in ["ahead,behind", "behind,ahead"] {
        let options =
            format!("--hosts 127.0.0.1,{hosts} --rsh {} --placement spread", stage.path("rsh-with-shifted-clock"));
        for (group, case) in [
            ("clocks", "time_never_runs_backwards_between_threads"),
            ("clocks", "sleeps_last_until_their_deadline"),
            ("futex", "timeouts_are_relative_or_absolute"),
            ("files", "a_timerfd_expires_at_a_time_read_by_this_thread"),
        ] {
            stage.dexrun(&options, &[stage.path(&format!("{group}.pie")).as_str(), case]).run().expect_success();
        }
    }
}

fn a_stopped_origin_and_a_briefly_paused_node_are_not_dead(stage: &Stage) {
    let mut job = through(stage, r#""$@""#, &format!("{HOSTS} --host-timeout 4"), &stage.fixture("echo")).start();
    job.await_output("ready");
    let group = Pid::from_raw(job.pid());
    killpg(group, Signal::SIGSTOP).unwrap();
    std::thread::sleep(Duration::from_secs(5));
    killpg(group, Signal::SIGCONT).unwrap();

    let node = job.processes().into_iter().find(|process| process.name == "dexrun-node-1").unwrap();
    node.signal(Signal::SIGSTOP);
    std::thread::sleep(Duration::from_secs(1));
    node.signal(Signal::SIGCONT);
    job.send_line("more");
    job.await_output("got more");

    node.signal(Signal::SIGSTOP);
    job.wait().expect_complaint(125, "lost node 1 on b: no answer");
}

fn listening_ports(job: &Job) -> Vec<u16> {
    // The launchers' own children come and go.
    let is_dexruns = |process: &&Process| process.pid == job.pid() || process.name.starts_with("dexrun-");
    let sockets: Vec<_> = job.processes().iter().filter(is_dexruns).flat_map(Process::descriptors).collect();
    let table = fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    let listeners = rows.filter(|row| row[3] == "0A" && sockets.contains(&format!("socket:[{}]", row[9])));
    listeners.map(|row| u16::from_str_radix(row[1].strip_prefix("0100007F:").unwrap(), 16).unwrap()).collect()
}

fn strangers_neither_get_in_nor_delay_the_job(stage: &Stage) {
    // An agent's third line has its ports. Until it is let through, every node listens and none has called.
    let script =
        r#""$@" | { for _ in 1 2; do read -r line; echo "$line"; done; until [ -e go ]; do sleep 0.01; done; cat; }"#;
    let mut job = through(stage, script, &format!("{HOSTS} --host-timeout 3600"), &stage.fixture("echo")).start();
    let ports = within(timeout(), || Some(listening_ports(&job)).filter(|ports| ports.len() == 3)).unwrap();
    let mut strangers = Vec::new();
    for port in ports {
        // Silent, halfway, a proof of the right length, and noise.
        for bytes in [0, 10, 70, 20_000] {
            strangers.push(TcpStream::connect(("127.0.0.1", port)).unwrap());
            strangers.last().unwrap().write_all(&vec![1; bytes]).unwrap();
        }
    }
    fs::write(job.home().join("go"), "").unwrap();
    job.await_output("ready");
    assert!(listening_ports(&job).is_empty());
    job.send_line("more");
    job.close_input();
    assert_eq!(job.wait().expect_success().text(), "ready\ngot more\n");
}
