//! How long a thread stays at the origin when it has come there to touch anchored memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::OnceLock;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use dex_migrate::Tid;

use crate::arch::Attention;
use crate::durations::{FIRST_VISIT, SHORTEST_PAYING_ABSENCE};
use crate::host::{schedule_as_urgent, spawn};
use crate::origin::{Process, Shadow};

/// A thread that computes has no reason to look at the clock, so a thread of the runtime interrupts it.
#[derive(Default)]
pub struct VisitAlarms(OnceLock<Sender<(Instant, Tid)>>);

impl Shadow {
    /// Says when the visit ends. Visits that follow each other closely double in length, up to `longest`.
    pub fn begin_visit(&mut self, longest: Duration) -> Instant {
        let (now, process) = (Instant::now(), self.process);
        if longest.is_zero() {
            return now;
        }
        let (last_end, backoff) = &mut self.visits;
        let length =
            backoff.next(last_end.is_some_and(|end| now < end + SHORTEST_PAYING_ABSENCE), FIRST_VISIT, longest);
        *last_end = Some(now + length);
        process.spans.lock().anchored += length.as_secs_f64();
        let alarms = process.visit_alarms.0.get_or_init(|| {
            let (sender, receiver) = channel();
            spawn("dexrun-visits", move || end_visits(process, &receiver));
            sender
        });
        alarms.send((now + length, self.tid())).expect("the thread never ends");
        now + length
    }
}

fn end_visits(process: &Process, requests: &Receiver<(Instant, Tid)>) {
    schedule_as_urgent();
    let mut alarms = BinaryHeap::<Reverse<(Instant, Tid)>>::new();
    loop {
        let request = match alarms.peek() {
            Some(Reverse((end, _))) => requests.recv_timeout(end.saturating_duration_since(Instant::now())).ok(),
            None => requests.recv().ok(),
        };
        if let Some(alarm) = request {
            alarms.push(Reverse(alarm));
        } else if let Some(visitor) = alarms.pop().and_then(|Reverse((_, tid))| process.threads.get(tid)) {
            visitor.demand(Attention::Orders);
        }
    }
}
