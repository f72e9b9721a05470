//! The first pass over a trace: totals, and which pages are worth a closer look.

use std::collections::BTreeMap;

use anyhow::Result;
use dex_trace::{Event, Reason, Record};

use super::address_map::{AddressMap, Spot};
use super::callers::Code;
use super::names::Names;
use super::pages::{Access, Contention};
use super::placement::Decisions;
use super::tally::{Costly, Tally, Waits};
use super::time::{Span, Split, Stays};
use super::traffic::Traffic;
use crate::input::{Extent, Trace};

/// Each tally takes some 30 MB when full.
const MOST_KEYS: usize = 200_000;
const MOST_PROGRAMS: usize = 8;

#[derive(Default)]
pub struct NodeTotals {
    pub time: Split,
    pub faults: u64,
    pub pages_ahead: u64,
    pub pages_in_vain: u64,
    pub arrivals: u64,
    pub peak_resident_bytes: u64,
    pub cap_bytes: u64,
    pub pages_evicted: u64,
}

#[derive(Default)]
pub struct LockCost {
    pub waits: Waits,
    pub longest_ns: u64,
    pub longest_at: Option<Code>,
    pub wakes: u64,
    /// Where threads waited, as bits.
    pub nodes: u64,
}

impl Costly for LockCost {
    fn cost(&self) -> u64 {
        self.waits.total_ns
    }
}

#[derive(Default)]
pub struct Survey {
    pub programs: Vec<String>,
    pub nodes: BTreeMap<u8, NodeTotals>,
    pub pages: Tally<Spot, Contention, MOST_KEYS>,
    /// Faults by instruction.
    pub code: Tally<Code, Waits, MOST_KEYS>,
    pub locks: Tally<Spot, LockCost, MOST_KEYS>,
    pub fault_wait_ns: u64,
    pub traffic: Traffic,
    /// Of each node. Empty in a trace of version 1.
    pub cpus: Vec<u16>,
    pub decisions: Decisions,
    pub most_threads: u64,
    threads: u64,
    map: AddressMap,
    stays: Stays,
}

fn charge(nodes: &mut BTreeMap<u8, NodeTotals>) -> impl FnMut(Span) {
    |span| nodes.entry(span.node).or_default().time.add(span.activity, span.own_ns)
}

impl Survey {
    pub fn of<'a>(trace: &'a Trace, names: &mut Names) -> Result<(Self, &'a Extent)> {
        let mut survey = Self::default();
        let extent = trace.for_each(|record| {
            survey.note(record, names);
            Ok(())
        })?;
        survey.finish(extent.end_ns);
        Ok((survey, extent))
    }

    fn note(&mut self, record: &Record, names: &mut Names) {
        self.map.note(&record.event, names);
        self.stays.note(record, charge(&mut self.nodes));
        let node = self.nodes.entry(record.node).or_default();
        if let Some(access) = Access::of(record, &self.map, names) {
            node.faults += 1;
            self.fault_wait_ns = self.fault_wait_ns.saturating_add(access.wait_ns);
            self.pages.entry(access.data.page()).add(&access);
            self.code.entry(access.code).add(access.wait_ns);
        }
        match record.event {
            Event::FutexWait { tid, ip, addr, wait_ns, .. } => {
                let lock = self.locks.entry(self.map.spot(addr));
                lock.waits.add(wait_ns);
                if wait_ns > lock.longest_ns {
                    (lock.longest_ns, lock.longest_at) = (wait_ns, Some(self.map.code(tid, ip, names)));
                }
                lock.nodes |= 1 << record.node;
            }
            Event::FutexWake { addr, .. } => self.locks.entry(self.map.spot(addr)).wakes += 1,
            Event::Message { to, ref name, reply, bytes } => self.traffic.add(record.node, to, name, reply, bytes),
            Event::ThreadArrive { reason, .. } => {
                node.arrivals += 1;
                self.threads += u64::from(reason == Reason::Start);
                self.most_threads = self.most_threads.max(self.threads);
            }
            Event::FetchedAhead { pages, in_vain } => {
                node.pages_ahead += u64::from(pages);
                node.pages_in_vain += u64::from(in_vain);
            }
            Event::Evicted { mask, .. } => node.pages_evicted += u64::from(mask.count_ones()),
            Event::Residency { resident_bytes, cap_bytes } => {
                (node.peak_resident_bytes, node.cap_bytes) = (node.peak_resident_bytes.max(resident_bytes), cap_bytes);
            }
            Event::Exec { ref program, .. } => {
                self.programs.extend((self.programs.len() < MOST_PROGRAMS).then(|| program.clone()));
                self.decisions.part(record.time_ns);
                self.threads = 0;
            }
            Event::Topology { ref cpus } => self.cpus.clone_from(cpus),
            Event::Placement { decision, threads, lost_percent } => {
                self.decisions.note(record.time_ns, decision, threads, lost_percent);
            }
            Event::ThreadExit { .. } => self.threads = self.threads.saturating_sub(1),
            _ => {}
        }
    }

    fn finish(&mut self, end_ns: u64) {
        self.decisions.part(end_ns);
        self.stays.end_all(end_ns, charge(&mut self.nodes));
    }
}
