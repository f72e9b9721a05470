//! A process has one recorder, so this is one test.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dex_trace::{Categories, Category, Event, Record, record, recorder};

const THREADS: u64 = 4;
const EVENTS_A_THREAD: u64 = 250_000;

fn ticks() -> u64 {
    static TICKS: AtomicU64 = AtomicU64::new(0);
    TICKS.fetch_add(1, Relaxed)
}

fn fault() -> Event {
    Event::Fault { tid: 1, ip: u64::MAX, addr: u64::MAX, write: true, wait_ns: 1 }
}

fn take_all() -> Vec<Record> {
    let batches = std::iter::repeat_with(|| Vec::from_iter(recorder::take().into_records(0)));
    batches.take_while(|records| !records.is_empty()).flatten().collect()
}

#[test]
fn a_full_buffer_drops_and_counts() {
    record(Category::Faults, || unreachable!("nothing is on"));
    recorder::start(Categories::NONE.with(Category::Faults), ticks);
    record(Category::Messages, || unreachable!("only faults are on"));

    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| (0..EVENTS_A_THREAD).for_each(|_| record(Category::Faults, fault)));
        }
    });
    let exit = Event::ThreadExit { tid: 1, cpu_ns: 0 };
    record(Category::Threads, || exit.clone());

    let records = take_all();
    let kept = records.iter().filter(|record| record.event == fault()).count() as u64;
    let rest: Vec<_> = records[kept as usize..].iter().map(|record| record.event.clone()).collect();
    assert_eq!(rest, [Event::Lost { events: 0 }, Event::Lost { events: THREADS * EVENTS_A_THREAD - kept }, exit]);
    assert!(records.is_sorted_by_key(|record| record.time_ns));

    record(Category::Faults, fault);
    assert_eq!(take_all().len(), 1);
}
