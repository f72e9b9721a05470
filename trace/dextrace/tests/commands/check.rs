use dex_trace::{Event, Reason, Right};

use crate::{Script, dextrace, fixture};

fn rights(changes: &[(u8, Right)]) -> Script {
    let change = |right| Event::Ownership { first_page: 64, mask: 0b110, right };
    changes.iter().fold(Script::new(), |script, (node, right)| script.on(*node, change(*right)))
}

#[track_caller]
fn assert_violation(script: Script, cause: &str) {
    let outcome = script.run("check");
    assert!(outcome.status == 1 && outcome.stdout.contains(cause), "{}", outcome.stdout);
}

#[test]
fn many_readers_or_one_writer_pass() {
    use Right::{None, Read, Write};
    let script = rights(&[(0, Write), (0, Read), (1, Read), (2, Read), (0, None), (2, None), (1, Write)]);
    assert!(script.run("check").succeeded().contains("7 ownership changes"));
    assert!(dextrace("check", fixture("version-1.trace")).succeeded().starts_with("ok"));
}

#[test]
fn the_first_clash_is_named() {
    let two_writers = rights(&[(0, Right::Write), (1, Right::Write), (2, Right::Write)]);
    assert_violation(two_writers, "node 1 may write page 0x41000 while node 0 may write it\n  at 0.002000000 node 1");
    assert_violation(rights(&[(0, Right::Write), (1, Right::Read)]), "may read page 0x41000 while node 0 may write");
    assert_violation(rights(&[(0, Right::Read), (1, Right::Write)]), "may write page 0x41000 while node 0 may read");
    let straddling = Event::Ownership { first_page: 60, mask: 1 << 6, right: Right::Write };
    assert_violation(rights(&[(0, Right::Read)]).on(2, straddling), "node 2 may write page 0x42000");
}

#[test]
fn a_thread_is_in_one_place() {
    let arrival = Event::ThreadArrive { tid: 1, reason: Reason::Policy };
    assert_violation(Script::new().on(1, arrival), "thread 1 arrives on node 1, but is on node 0");
    let departure = Event::ThreadLeave { tid: 1, reason: Reason::Policy, cpu_ns: 0 };
    assert_violation(Script::new().on(0, departure).fault(0, 0, true), "thread 1 acts on node 0, but has not arrived");
}

#[test]
fn a_gap_or_an_exec_fakes_no_violation() {
    let gain = || Event::Ownership { first_page: 64, mask: 0b110, right: Right::Write };
    let outcome = rights(&[(0, Right::Write)]).on(0, Event::Lost { events: 3 }).on(1, gain()).run("check");
    assert!(outcome.stderr.contains("3 events were dropped"), "{}", outcome.stderr);
    outcome.succeeded();
    let exec = Event::Exec { program: "next".into(), nodes: 3 };
    rights(&[(0, Right::Write)]).on(0, exec).on(1, gain()).run("check").succeeded();
}
