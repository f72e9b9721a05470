use dex_trace::{Change, Decision, Event, Name};

use crate::{STEP_NS, Script};

fn mapping(start: u64, path: &str, label: &str) -> Event {
    let (path, label) = (path.into(), label.into());
    Event::Mapping { start, len: 1 << 20, protection: 3, change: Change::Map, path, file_offset: 0, label }
}

/// The report's lines, with runs of spaces made one.
fn report(script: &Script) -> Vec<String> {
    script.run("report").succeeded().lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
}

#[track_caller]
fn assert_has(script: &Script, line: &str) {
    let report = report(script);
    assert!(report.iter().any(|found| found == line), "no {line:?} in:\n{}", report.join("\n"));
}

/// Two nodes take turns, each with its own access.
fn duel(script: Script, rounds: usize, accesses: [(u64, bool); 2]) -> Script {
    let round =
        |script: Script, _| script.fault(0, accesses[0].0, accesses[0].1).fault(1, accesses[1].0, accesses[1].1);
    (0..rounds).fold(script, round)
}

#[test]
fn sharing_is_told_apart() {
    for (rounds, accesses, verdict) in [
        (2, [(0, true), (8, true)], "false sharing"),
        (100, [(0, true), (8, true)], "false sharing"),
        (100, [(0, true), (8, false)], "false sharing"),
        (2, [(8, true), (8, true)], "true sharing"),
        (100, [(8, true), (8, false)], "true sharing"),
        (1, [(0, true), (8, true)], "few conflicts"),
        (100, [(0, false), (8, false)], "no conflict"),
    ] {
        let script = Script::new().on(0, mapping(0x10_0000, "", "heap"));
        let script = duel(script, rounds, accesses.map(|(offset, write)| (0x10_0000 + offset, write)));
        assert_has(&script, &format!("1. heap at 0x100000: {verdict}"));
    }
}

#[test]
fn a_futex_word_is_truly_shared_though_only_its_reads_fault() {
    let script = Script::new().on(2, Event::FutexWake { tid: 3, ip: 1, addr: 4, woken: 1 });
    let script = (0..50).fold(script, |script, _| script.fault(2, 0, true).fault(0, 4, false).fault(1, 4, false));
    assert_has(&script, "1. memory at 0x0: true sharing");
}

#[test]
fn a_reused_address_is_another_object() {
    let script = duel(Script::new().on(0, mapping(0x10_0000, "", "")), 9, [(0x10_0000, true); 2]);
    let script =
        script.on(0, mapping(0x10_0000, "", "")).on(0, Event::ThreadStart { tid: 7, stack_pointer: 0x1f_f000 });
    let script = duel(script, 3, [(0x10_0000, true), (0x10_0008, true)]);
    assert_has(&script, "1. heap block of 1 MiB at 0x100000: true sharing");
    assert_has(&script, "2. stack of thread 7: false sharing");
}

#[test]
fn a_wait_inside_a_call_counts_once() {
    let script = Script::new().fault(1, 0, true).on(1, Event::Call { tid: 2, number: 0, wait_ns: 2 * STEP_NS });
    let script = script.on(1, Event::FutexWait { tid: 2, ip: 1, addr: 0x44, wait_ns: STEP_NS, result: 0 });
    let script = script.on(1, Event::ThreadExit { tid: 2, cpu_ns: 0 });
    assert_has(&script, "1 4.0 ms 25.0% 12.5% 25.0% 37.5% 0.0% 0.0% 1");
    assert_has(&script, "1.0 ms 1 1.0 ms 0 1 memory at 0x0 +0x44");
}

#[test]
fn messages_are_summed_by_count_and_by_bytes() {
    let send =
        |script: Script, bytes| script.on(0, Event::Message { to: 1, name: Name("x".into()), reply: false, bytes });
    let script = [1, 99, 100, 4800].into_iter().fold(Script::new(), send);
    assert_has(&script, "50.0% of messages are under 100 bytes; 96.0% of bytes are in messages of 4096 or more.");
}

#[test]
fn residency_and_evictions_are_shown() {
    let residency = |resident_bytes| Event::Residency { resident_bytes, cap_bytes: 8 << 20 };
    let script = Script::new().on(2, residency(7 << 20)).on(2, Event::Evicted { first_page: 0, mask: 0xff });
    assert_has(&script.on(2, residency(1 << 20)), "2 0 7 MiB 8 MiB 8 0 0");
}

#[test]
fn pages_that_were_fetched_ahead_are_summed() {
    let ahead = |pages, in_vain| Event::FetchedAhead { pages, in_vain };
    assert_has(&Script::new().on(2, ahead(60, 0)).on(2, ahead(3, 0)).on(2, ahead(0, 5)), "2 0 0 B - 0 63 5");
}

#[test]
fn an_early_fight_outlives_more_pages_than_are_kept() {
    let script = duel(Script::new(), 50, [(0x5000, true), (0x5008, true)]);
    let script = (0x100..250_000).fold(script, |script, page| script.fault(2, page << 12, true));
    assert_has(&script, "1. memory at 0x5000: false sharing");
}

#[test]
fn names_cannot_steer_the_terminal() {
    let script = Script::new().on(0, mapping(0, "/gone/\x1b[2Jred\n", "")).fault(0, 8, true);
    for command in ["report", "show"] {
        let outcome = script.run(command);
        assert!(outcome.stdout.contains("[2Jred\\n") && !(outcome.stdout + &outcome.stderr).contains('\x1b'));
    }
}

#[test]
fn the_answer_names_the_largest_loss() {
    let opening = |script: Script| report(&script).join(" ").split("Where the time went").next().unwrap().to_owned();
    let wait = |script: Script, event: fn(i32) -> Event| {
        (0..60).fold(script, |script, turn| script.on(turn % 3, event(crate::tid_on(turn % 3))))
    };
    let placed = |decision| Event::Placement { decision, threads: 2, lost_percent: 80 };
    let leave = |script: Script, node| script.on(node, Event::ThreadExit { tid: crate::tid_on(node), cpu_ns: 0 });
    let wake = |tid| Event::FutexWake { tid, ip: 1, addr: 4, woken: 0 };
    for (script, words) in [
        ((0..3).fold(wait(Script::new(), wake), leave), "No loss is large"),
        (
            wait(Script::new(), |tid| Event::Fault { tid, ip: 1, addr: 8, write: true, wait_ns: 3 * STEP_NS }),
            "waiting for pages",
        ),
        (
            wait(Script::new(), |tid| Event::FutexWait { tid, ip: 1, addr: 4, wait_ns: 3 * STEP_NS, result: 0 }),
            "for each other",
        ),
        (wait(Script::new(), |tid| Event::Call { tid, number: 0, wait_ns: 3 * STEP_NS }), "in system calls"),
        (wait(Script::new().on(0, Event::Topology { cpus: vec![4; 3] }), wake), "never had more than 3 threads"),
        (
            wait(leave(leave(Script::new(), 1), 2).on(0, placed(Decision::Gathered)), wake),
            "were losing 80% of their time",
        ),
    ] {
        let opening = opening(script);
        assert!(opening.contains(words), "no {words:?} in: {opening}");
    }
}
