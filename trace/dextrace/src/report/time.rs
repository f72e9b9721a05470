//! Where each thread's time went. What it did not spend in a recorded wait, it spent computing.

use std::collections::VecDeque;

use dex_trace::{Event, Record};
use rustc_hash::FxHashMap;

/// Waits that one call can have inside it without some being counted twice.
const MOST_NESTED: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    Computing,
    Pages,
    Locks,
    Io,
    Asleep,
    /// From its last event to the end of the program. A wait that never ended is not recorded.
    Unknown,
}

pub const ACTIVITIES: [&str; 6] = ["computing", "pages", "locks", "I/O", "asleep", "unknown"];

/// A thread spent `own_ns` of the time from `start_ns` to `end_ns` on one activity.
pub struct Span {
    pub node: u8,
    pub tid: i32,
    pub activity: Activity,
    pub start_ns: u64,
    pub end_ns: u64,
    pub own_ns: u64,
}

/// Nanoseconds for each activity. A wait is first counted as computing, and taken back once it is known.
#[derive(Clone, Copy, Default)]
pub struct Split([u64; ACTIVITIES.len()]);

impl Split {
    pub fn add(&mut self, activity: Activity, nanoseconds: u64) {
        self.0[activity as usize] = self.0[activity as usize].saturating_add(nanoseconds);
    }

    pub fn parts(&self) -> [u64; ACTIVITIES.len()] {
        let mut parts = self.0;
        parts[0] = parts[1..].iter().fold(parts[0], |left, wait| left.saturating_sub(*wait));
        parts
    }

    pub fn total(&self) -> u64 {
        self.0[0]
    }
}

struct Stay {
    arrived_ns: u64,
    latest_ns: u64,
    /// The start and length of recent waits, which a longer one may turn out to enclose.
    waits: VecDeque<(u64, u64)>,
}

/// Gives a whole stay as a [`Activity::Computing`] span, and each wait within it as a span of its own.
#[derive(Default)]
pub struct Stays(FxHashMap<(u8, i32), Stay>);

impl Stays {
    pub fn note(&mut self, record: &Record, mut take: impl FnMut(Span)) {
        let Record { node, time_ns: end_ns, .. } = *record;
        let (tid, activity, wait_ns) = match record.event {
            Event::Fault { tid, wait_ns, .. } => (tid, Activity::Pages, wait_ns),
            Event::FutexWait { tid, wait_ns, .. } => (tid, Activity::Locks, wait_ns),
            Event::Call { tid, wait_ns, .. } => (tid, Activity::Io, wait_ns),
            Event::Sleep { tid, wait_ns } => (tid, Activity::Asleep, wait_ns),
            Event::ThreadArrive { tid, .. } => {
                self.0.insert((node, tid), Stay { arrived_ns: end_ns, latest_ns: end_ns, waits: VecDeque::new() });
                return;
            }
            Event::ThreadLeave { tid, .. } | Event::ThreadExit { tid, .. } => {
                let stay = self.0.remove(&(node, tid));
                return stay.map_or((), |stay| take(span(node, tid, Activity::Computing, stay.arrived_ns, end_ns)));
            }
            Event::Exec { .. } => return self.end_all(end_ns, take),
            _ => return self.0.get_mut(&(node, record.thread)).map_or((), |stay| stay.latest_ns = end_ns),
        };
        let Some(stay) = self.0.get_mut(&(node, tid)) else { return };
        let mut wait = span(node, tid, activity, end_ns.saturating_sub(wait_ns).max(stay.arrived_ns), end_ns);
        let whole = (wait.start_ns, wait.own_ns);
        while let Some((_, inner_ns)) = stay.waits.back().filter(|(start_ns, _)| *start_ns >= wait.start_ns) {
            wait.own_ns = wait.own_ns.saturating_sub(*inner_ns);
            stay.waits.pop_back();
        }
        if stay.waits.len() == MOST_NESTED {
            stay.waits.pop_front();
        }
        stay.waits.push_back(whole);
        stay.latest_ns = end_ns;
        take(wait);
    }

    pub fn end_all(&mut self, end_ns: u64, mut take: impl FnMut(Span)) {
        for ((node, tid), stay) in self.0.drain() {
            take(span(node, tid, Activity::Computing, stay.arrived_ns, end_ns));
            take(span(node, tid, Activity::Unknown, stay.latest_ns, end_ns));
        }
    }
}

fn span(node: u8, tid: i32, activity: Activity, start_ns: u64, end_ns: u64) -> Span {
    Span { node, tid, activity, start_ns, end_ns, own_ns: end_ns - start_ns }
}
