//! `dextrace check`: replays a trace against two invariants.
//!
//! - A page that one node may write is present on no other.
//! - A thread is on one node at a time, and faults, leaves and exits only there.
//!
//! Where a node's events are missing, what it held is forgotten, so a gap can hide a violation but never fake one.

use anyhow::{Result, ensure};
use dex_trace::{Category, Event, PAGE_BYTES, Record, Right, Seconds};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::input::Trace;

const CHUNK_PAGES: u64 = 64;

/// One node's rights to the pages of a chunk.
struct Holding {
    node: u8,
    present: u64,
    writable: u64,
}

#[derive(Default)]
struct Replay {
    chunks: FxHashMap<u64, Vec<Holding>>,
    /// Where each thread is, and since when.
    threads: FxHashMap<i32, (u8, u64)>,
    /// Those that have left a node and not yet arrived.
    migrants: FxHashSet<i32>,
    /// The nodes of which a thread's arrival may be missing, as bits.
    gapped: u64,
    ownership_changes: u64,
    arrivals: u64,
}

/// A line to print: what was checked, or the first violation.
pub fn replay(trace: &Trace) -> Result<Result<String, String>> {
    ensure!(
        trace.header.categories.contains(Category::Ownership),
        "the trace has no ownership events to check; record it again with `ownership` in --trace-events"
    );
    let (mut replay, mut violation) = (Replay::default(), None);
    let extent = trace.for_each(|record| {
        if violation.is_none() {
            violation = replay.step(record).err().map(|cause| format!("violation: {cause}\n  at {record}"));
        }
        Ok(())
    })?;
    let Replay { ownership_changes, arrivals, .. } = replay;
    let checked =
        format!("{} events, {ownership_changes} ownership changes, {arrivals} thread arrivals", extent.events);
    Ok(violation.map_or(Ok(format!("ok: {checked}")), Err))
}

impl Replay {
    fn step(&mut self, record: &Record) -> Result<(), String> {
        let node = record.node;
        match record.event {
            Event::Ownership { first_page, mask, right } => {
                self.ownership_changes += 1;
                let (chunk, spread) = (first_page / CHUNK_PAGES, u128::from(mask) << (first_page % CHUNK_PAGES));
                self.set_right(node, chunk, spread as u64, right)?;
                self.set_right(node, chunk + 1, (spread >> CHUNK_PAGES) as u64, right)?;
            }
            Event::ThreadArrive { tid, .. } => {
                self.arrivals += 1;
                self.migrants.remove(&tid);
                if let Some((other, since)) = self.threads.insert(tid, (node, record.time_ns)) {
                    let since = Seconds(since);
                    return Err(format!("thread {tid} arrives on node {node}, but is on node {other} since {since}"));
                }
            }
            Event::ThreadLeave { tid, .. } | Event::ThreadExit { tid, .. } => {
                self.require_presence(tid, node)?;
                self.threads.remove(&tid);
                self.migrants.extend(matches!(record.event, Event::ThreadLeave { .. }).then_some(tid));
            }
            // The child of a vfork faults at the origin, and is no thread of the job.
            Event::Fault { tid, .. }
                if node != 0 || self.threads.contains_key(&tid) || self.migrants.contains(&tid) =>
            {
                self.require_presence(tid, node)?
            }
            Event::Lost { .. } | Event::Closed => {
                self.gapped |= 1 << node;
                self.threads.retain(|_, (place, _)| *place != node);
                self.chunks.values_mut().for_each(|holdings| holdings.retain(|holding| holding.node != node));
            }
            Event::Exec { .. } => (self.chunks, self.threads, self.migrants, self.gapped) = Default::default(),
            _ => {}
        }
        Ok(())
    }

    fn require_presence(&self, tid: i32, node: u8) -> Result<(), String> {
        match self.threads.get(&tid) {
            Some((place, _)) if *place == node => Ok(()),
            Some((place, _)) => Err(format!("thread {tid} acts on node {node}, but is on node {place}")),
            None if self.gapped & (1 << node) != 0 => Ok(()),
            None => Err(format!("thread {tid} acts on node {node}, but has not arrived there")),
        }
    }

    fn set_right(&mut self, node: u8, chunk: u64, mask: u64, right: Right) -> Result<(), String> {
        if mask == 0 {
            return Ok(());
        }
        let holdings = self.chunks.entry(chunk).or_default();
        let (present, writable) = match right {
            Right::None => (0, 0),
            Right::Read => (mask, 0),
            Right::Write => (mask, mask),
        };
        for other in holdings.iter().filter(|holding| holding.node != node) {
            let clash = (writable & other.present) | (present & other.writable);
            if clash != 0 {
                let bit = clash.trailing_zeros();
                let address = (chunk * CHUNK_PAGES + u64::from(bit)).wrapping_mul(PAGE_BYTES);
                let [own, others] =
                    [writable, other.writable].map(|mask| ["read", "write"][(mask >> bit) as usize & 1]);
                return Err(format!(
                    "node {node} may {own} page {address:#x} while node {} may {others} it",
                    other.node
                ));
            }
        }
        match holdings.iter_mut().find(|holding| holding.node == node) {
            Some(own) => {
                (own.present, own.writable) = ((own.present & !mask) | present, (own.writable & !mask) | writable);
            }
            None => holdings.push(Holding { node, present, writable }),
        }
        holdings.retain(|holding| holding.present != 0);
        if holdings.is_empty() {
            self.chunks.remove(&chunk);
        }
        Ok(())
    }
}
