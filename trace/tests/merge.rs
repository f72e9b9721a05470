//! The order in which the events of several nodes come out.

use dex_trace::{Event, Merger, Name, Record};

fn add(merger: &mut Merger, node: u8, events: &[(u64, Event)], until_ns: u64) {
    let records = events.iter().cloned().map(|(time_ns, event)| Record { time_ns, node, thread: 0, event });
    merger.add(node, records, until_ns);
}

fn drain(merger: &mut Merger) -> Vec<(u64, u8, &'static str)> {
    std::iter::from_fn(|| merger.pop()).map(|record| (record.time_ns, record.node, record.event.type_name())).collect()
}

const SIGNAL: Event = Event::Signal { tid: 1, signal: 2, code: 0 };

fn message_to(to: u8) -> Event {
    Event::Message { to, name: Name("page_data".into()), reply: false, bytes: 4096 }
}

fn receipt_from(from: u8) -> Event {
    Event::Receipt { from, name: Name("page_data".into()), reply: false }
}

#[test]
fn nothing_comes_out_while_an_earlier_event_may_follow() {
    let mut merger = Merger::new(2);
    add(&mut merger, 0, &[(10, SIGNAL), (30, SIGNAL)], 50);
    assert_eq!((drain(&mut merger), merger.laggard()), (vec![], Some((1, 0))));
    add(&mut merger, 1, &[(20, SIGNAL)], 25);
    assert_eq!(drain(&mut merger), [(10, 0, "signal"), (20, 1, "signal")]);
    merger.close(1, false);
    assert_eq!(drain(&mut merger), [(25, 1, "lost"), (25, 1, "closed"), (30, 0, "signal")]);
}

#[test]
fn a_node_whose_clock_is_behind_still_receives_after_the_sending() {
    let mut merger = Merger::new(2);
    add(&mut merger, 0, &[(100, message_to(1)), (200, message_to(1))], 1000);
    add(&mut merger, 1, &[(40, receipt_from(0)), (50, SIGNAL), (140, receipt_from(0))], 1000);
    let expected =
        [(100, 0, "message"), (100, 1, "receipt"), (100, 1, "signal"), (200, 0, "message"), (200, 1, "receipt")];
    assert_eq!(drain(&mut merger), expected);
}

#[test]
fn a_receipt_whose_message_was_dropped_holds_up_nothing_for_long() {
    let mut merger = Merger::new(2);
    add(&mut merger, 0, &[], 1_000_000_000);
    add(&mut merger, 1, &[(40, receipt_from(0)), (50, SIGNAL)], 1_000_000_000);
    assert_eq!(drain(&mut merger), [(40, 1, "receipt"), (50, 1, "signal")]);
}
