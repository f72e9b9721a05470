//! Puts the events of all nodes in one order: by time, and never a receipt before its message.
//!
//! Clocks of different machines differ a little. A receipt that seems early waits for its message, and with it all
//! that its node did afterwards; their times are moved up to match.

use std::collections::{HashMap, VecDeque};

use crate::{Event, Name, Record};

/// How far past a receipt to look for its message, which may have been dropped or sent before recording began.
const CLOCK_SLACK_NS: u64 = 2_000_000;

#[derive(Default)]
struct Source {
    queue: VecDeque<Record>,
    until_ns: u64,
    closed: bool,
}

pub struct Merger {
    sources: Vec<Source>,
    /// By sender, receiver, type and whether it is a reply.
    in_flight: HashMap<(u8, u8, Name, bool), u64>,
    latest_ns: u64,
}

impl Merger {
    pub fn new(nodes: usize) -> Self {
        Self { sources: (0..nodes).map(|_| Source::default()).collect(), in_flight: HashMap::new(), latest_ns: 0 }
    }

    /// Adds a node's next records, with its promise that none before `until_ns` will follow.
    pub fn add(&mut self, node: u8, records: impl Iterator<Item = Record>, until_ns: u64) {
        let source = &mut self.sources[usize::from(node)];
        source.queue.extend(records);
        source.until_ns = source.until_ns.max(until_ns);
    }

    /// The node will give no more. Unless it `is_whole`, its last events are missing.
    pub fn close(&mut self, node: u8, is_whole: bool) {
        let source = &mut self.sources[usize::from(node)];
        if !std::mem::replace(&mut source.closed, true) {
            let events = (!is_whole).then_some(Event::Lost { events: 0 }).into_iter().chain([Event::Closed]);
            source.queue.extend(events.map(|event| Record { time_ns: source.until_ns, node, thread: 0, event }));
        }
    }

    /// The open node that is known least far, and how far. Asking it next keeps the queues short.
    pub fn laggard(&self) -> Option<(u8, u64)> {
        let open = (0..).zip(&self.sources).filter(|(_, source)| !source.closed);
        open.map(|(node, source)| (node, source.until_ns)).min_by_key(|(_, until_ns)| *until_ns)
    }

    /// The next record, if no node can still give an earlier one.
    pub fn pop(&mut self) -> Option<Record> {
        let due = |(index, source): (usize, &Source)| match source.queue.front() {
            Some(record) if self.awaits_message(record) => Some((record.time_ns + CLOCK_SLACK_NS, index)),
            Some(record) => Some((record.time_ns, index)),
            None => (!source.closed).then_some((source.until_ns, index)),
        };
        let (_, first) = self.sources.iter().enumerate().filter_map(due).min()?;
        let mut record = self.sources[first].queue.pop_front()?;
        match &record.event {
            Event::Message { to, name, reply, .. } => {
                *self.in_flight.entry((record.node, *to, name.clone(), *reply)).or_default() += 1;
            }
            Event::Receipt { from, name, reply } => {
                let count = self.in_flight.entry((*from, record.node, name.clone(), *reply)).or_default();
                *count = count.saturating_sub(1);
            }
            _ => {}
        }
        self.latest_ns = self.latest_ns.max(record.time_ns);
        record.time_ns = self.latest_ns;
        Some(record)
    }

    fn awaits_message(&self, record: &Record) -> bool {
        let Event::Receipt { from, name, reply } = &record.event else { return false };
        let may_come = |sender: &Source| !sender.closed || !sender.queue.is_empty();
        self.sources.get(usize::from(*from)).is_some_and(may_come)
            && self.in_flight.get(&(*from, record.node, name.clone(), *reply)).is_none_or(|count| *count == 0)
    }
}
