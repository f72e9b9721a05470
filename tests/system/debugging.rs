//! What dexrun says of a job that crashes or hangs.

use std::fs;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::job::{End, Ended, Job, Launch, timeout};
use crate::process::within;
use crate::stage::Stage;

crate::tests![
    a_crash_is_told_with_its_line_and_caller,
    a_backtrace_goes_through_handlers_and_wild_calls,
    a_handled_or_quiet_crash_gets_no_word,
    a_core_has_the_threads_and_memory_of_all_nodes,
    a_core_may_be_larger_than_any_node,
    a_core_keeps_to_its_limit_and_to_the_programs_wishes,
    status_names_the_locks_and_lines_of_a_deadlock,
    status_disturbs_no_result_and_watches_to_the_end,
    status_is_for_the_jobs_user_alone,
];

const SEGV: End = End::Signal(libc::SIGSEGV);

/// How a backtrace or a report names the line of guests/fixtures/trouble.c that has this comment.
pub fn line(comment: &str) -> String {
    let mut lines = include_str!("../guests/fixtures/trouble.c").lines();
    format!("trouble.c:{})", 1 + lines.position(|line| line.ends_with(&format!("/* {comment} */"))).unwrap())
}

/// Each part comes after the one before.
#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    let after = |rest: &str, part: &&str| Some(rest.split_once(part)?.1.to_owned());
    assert!(parts.iter().try_fold(text.to_owned(), |rest, part| after(&rest, part)).is_some(), "{parts:?} in:\n{text}");
}

fn a_crash_is_told_with_its_line_and_caller(stage: &Stage) {
    for (link, options) in [("pie", "-n 3"), ("static", "-n 3 --transport tcp"), ("no-pie", "-n 3 --placement chaos")] {
        let words = [&stage.path(&format!("fixtures.{link}")), "write_to_null"];
        let ended = stage.dexrun(&format!("--cpus-per-node 1 {options}"), &words).run().expect(SEGV);
        let heading = "on node 1 died of SIGSEGV at address 0x0: nothing is mapped there\n";
        let frames = ["#0  write_to_nowhere (", &line("crashes"), "#1  crash_on_node_one (", &line("calls the crash")];
        assert_in_order(&ended.stderr, &[&[heading][..], &frames].concat());
        assert_eq!(fs::read_dir(ended.home()).unwrap().count(), 0, "`ulimit -c 0` allows no core");
    }
}

fn a_backtrace_goes_through_handlers_and_wild_calls(stage: &Stage) {
    let aborted = stage.dexrun("-n 2", &stage.fixture("abort_in_a_handler")).run().expect(End::Signal(libc::SIGABRT));
    assert_in_order(&aborted.stderr, &["SIGABRT, which the program raised", &line("aborts"), &line("crashes"), "main"]);
    let lost = stage.dexrun("", &stage.fixture("call_nowhere")).run().expect(SEGV);
    assert_in_order(&lost.stderr, &["#0  0x0\n", &line("calls nowhere")]);
}

fn a_handled_or_quiet_crash_gets_no_word(stage: &Stage) {
    assert_eq!(stage.dexrun("-n 2", &stage.fixture("handle_the_crash")).run().expect(End::Status(3)).stderr, "");
    assert_eq!(stage.dexrun("-n 2 --quiet", &stage.fixture("call_nowhere")).run().expect(SEGV).stderr, "");
}

/// The machine's pattern may put cores anywhere, so the job is shown one of the test's own.
fn crash_with_core(stage: &Stage, limit: u64, options: &str, fixture: &str) -> Ended {
    let script = format!(
        "echo 'core.%e.%s' >pattern; echo 0 >uses_pid
        for name in pattern uses_pid; do mount --bind $name /proc/sys/kernel/core_$name; done
        exec {} --cpus-per-node 1 {options} {}",
        stage.dexrun_path(),
        stage.fixture(fixture).join(" ")
    );
    let limit = format!("--core={limit}:");
    stage.native(&["prlimit", &limit, "unshare", "--map-root-user", "--mount", "sh", "-ec", &script]).run().expect(SEGV)
}

fn core_of(ended: &Ended) -> String {
    format!("{}/core.fixtures.pie.11", ended.home().display())
}

fn gdb(stage: &Stage, ended: &Ended, commands: &[&str]) -> String {
    let (program, core) = (stage.path("fixtures.pie"), core_of(ended));
    let commands = commands.iter().flat_map(|command| ["-ex", command]);
    let words: Vec<_> = ["gdb", "-nx", "-batch"].into_iter().chain(commands).chain([&*program, &*core]).collect();
    stage.native(&words).run().expect_success().text().into()
}

fn a_core_has_the_threads_and_memory_of_all_nodes(stage: &Stage) {
    let ended = crash_with_core(stage, libc::RLIM_INFINITY, "-n 3", "write_to_null");
    assert!(ended.stderr.ends_with(&format!("the core is in {:?}\n", core_of(&ended))), "{}", ended.stderr);
    let file = fs::metadata(core_of(&ended)).unwrap();
    assert!(file.mode() & 0o777 == 0o600 && file.len() < 1 << 30 && file.blocks() * 512 < file.len() / 4, "{file:?}");

    let commands = ["bt", "p only_on_node_one", "p far_end", "p *secret", "thread apply all -ascending bt"];
    let shown = gdb(stage, &ended, &commands);
    let [crashes, calls, computes] = ["crashes", "calls the crash", "computes"].map(|it| line(it).replace(')', "\n"));
    assert_in_order(
        &shown,
        &["SIGSEGV", &crashes, &calls, "$1 = 4242", "\"far\"", "$3 = 0", "main (", &computes, &computes],
    );
}

fn a_core_may_be_larger_than_any_node(stage: &Stage) {
    let ended = crash_with_core(stage, libc::RLIM_INFINITY, "-n 4 --node-memory 40M", "crash_when_large");
    assert!(fs::metadata(core_of(&ended)).unwrap().blocks() * 512 > 96 << 20);
    let words = (0..12).map(|part| part * 1_048_576 + 12_345);
    let commands: Vec<_> = words.clone().map(|word| format!("p large[{word}]")).collect();
    let shown = gdb(stage, &ended, &commands.iter().map(String::as_str).collect::<Vec<_>>());
    let values: Vec<_> = words.map(|word| format!(" = {word}\n")).collect();
    assert_in_order(&shown, &values.iter().map(String::as_str).collect::<Vec<_>>());
}

fn a_core_keeps_to_its_limit_and_to_the_programs_wishes(stage: &Stage) {
    let cut = crash_with_core(stage, 64 << 10, "-n 3", "write_to_null");
    assert!(cut.stderr.contains("is cut short") && fs::metadata(core_of(&cut)).unwrap().len() == 64 << 10);
    let forbidden = crash_with_core(stage, libc::RLIM_INFINITY, "-n 2", "crash_undumpable");
    assert!(!fs::exists(core_of(&forbidden)).unwrap() && !forbidden.stderr.contains("the core"));
}

pub fn status(stage: &Stage, job: &Job, options: &str) -> Launch {
    stage.dexrun(&format!("--status {} {options}", job.pid()), &[""; 0])
}

fn start_deadlock(stage: &Stage) -> Job {
    let mut job = stage.dexrun("-n 3 --cpus-per-node 1", &stage.fixture("deadlock")).start();
    job.await_output("ready");
    job
}

fn status_names_the_locks_and_lines_of_a_deadlock(stage: &Stage) {
    let job = start_deadlock(stage);
    let look = || status(stage, &job, "--stacks").run().expect_success().text().to_owned();
    let shown = within(timeout(), || {
        Some(look()).filter(|text| text.matches(" holds").count() == 2 && text.contains("computing"))
    })
    .unwrap();
    let [first, second, computes] = ["wants the first", "wants the second", "computes"].map(line);
    let parts =
        ["to end", "0     waiting for the lock `second_lock`", &second, "1     waiting for the lock `first_lock`"];
    assert_in_order(&shown, &[&parts[..], &[&first, "2     computing", &computes]].concat());

    let json: Value = serde_json::from_str(status(stage, &job, "--json --stacks").run().text()).unwrap();
    let (threads, nodes) = (&json["threads"], &json["nodes"]);
    assert_eq!((&threads[1]["holder"], &threads[2]["holder"]), (&threads[2]["tid"], &threads[1]["tid"]));
    assert!(nodes[2]["load"].as_f64() > nodes[1]["load"].as_f64() && nodes[1]["resident_bytes"].as_u64() > Some(0));

    job.processes().into_iter().find(|process| process.name == "dexrun-node-2").unwrap().signal(Signal::SIGSTOP);
    assert!(status(stage, &job, "--stacks").run().expect_success().text().contains("does not answer"));
}

fn status_disturbs_no_result_and_watches_to_the_end(stage: &Stage) {
    let kmeans = [&stage.path("kmeans"), "--points", "300000", "--threads", "4"];
    let script = format!("echo ready; read -r _; exec {}", kmeans.join(" "));
    let mut job = stage.dexrun("-n 3 --placement chaos --quiet", &["sh", "-c", &script]).start();
    job.await_output("ready");
    let mut watcher = status(stage, &job, "--watch --stacks --json").start();
    watcher.await_output(r#""call":"read""#);
    job.send_line("go");
    let split = job.wait().expect_success();
    assert_eq!(split.text(), format!("ready\n{}", stage.native(&kmeans).run().text()));
    assert!(watcher.wait().expect_success().text().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
}

fn status_is_for_the_jobs_user_alone(stage: &Stage) {
    stage.dexrun("--status 1", &[""; 0]).run().expect_complaint(125, "not a running dexrun job");
    if !nix::unistd::Uid::effective().is_root() {
        return eprintln!("SKIPPED: asking as another user, which needs root");
    }
    let job = start_deadlock(stage);
    let mut stranger = status(stage, &job, "");
    stranger.command.uid(65533);
    stranger.run().expect_complaint(125, "belongs to another user");

    // The job itself refuses, whatever the asker checks. This test's user is not the job's.
    let sockets = fs::read_to_string("/proc/net/unix").unwrap();
    let name = sockets.split_whitespace().find(|word| word.starts_with(&format!("@dexrun-status-{}-", job.pid())));
    let mut stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(&name.unwrap()[1..]).unwrap()).unwrap();
    let mut answer = Vec::new();
    let _ = stream.write_all(&[0]).and_then(|()| stream.read_to_end(&mut answer));
    assert!(answer.is_empty());
}
