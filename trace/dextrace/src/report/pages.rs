//! What a page cost, and why.
//!
//! A trace has only the accesses that faulted. One **conflicts** if another node has faulted on the page before, and
//! one of the two was a write. It is true sharing if that also holds for its exact address, and false sharing if not.

use std::collections::BTreeSet;

use dex_trace::PAGE_BYTES;
use rustc_hash::FxHashMap;

use super::address_map::Spot;
use super::tally::{Costly, Tally, Waits};
use super::timeline::{COLUMNS, Scale};

const MOST_SITES: usize = 256;
const MOST_THREADS: usize = 16;

/// The nodes that have read and written something, as bits.
#[derive(Clone, Copy, Default)]
struct Users {
    readers: u64,
    writers: u64,
}

impl Users {
    /// Gives whether the access conflicts with an earlier one.
    fn add(&mut self, node: u8, write: bool) -> bool {
        let rivals = if write { self.readers | self.writers } else { self.writers };
        *(if write { &mut self.writers } else { &mut self.readers }) |= 1 << node;
        rivals & !(1 << node) != 0
    }
}

#[derive(Default)]
pub struct PageCost {
    pub waits: Waits,
    users: Users,
}

impl PageCost {
    /// Gives whether the fault conflicts.
    pub fn add(&mut self, node: u8, write: bool, wait_ns: u64) -> bool {
        self.waits.add(wait_ns);
        self.users.add(node, write)
    }
}

impl Costly for PageCost {
    fn cost(&self) -> u64 {
        self.waits.total_ns
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    False,
    True,
    /// Used by one node after another, without coming back.
    HandedOver,
    None,
}

impl Sharing {
    pub fn name(self) -> &'static str {
        match self {
            Self::False => "false sharing",
            Self::True => "true sharing",
            Self::HandedOver => "handed over",
            Self::None => "no conflict",
        }
    }

    pub fn advice(self) -> &'static str {
        match self {
            Self::False => {
                "Threads on different nodes use different bytes of this page. Give each thread's data a page of its \
                 own (align it to 4096 bytes), or work in a local variable and store the result once."
            }
            Self::True => {
                "Threads on different nodes use the same bytes, so padding will not help. Keep a copy for each thread \
                 and combine them less often, or keep these threads on one node."
            }
            Self::HandedOver => "The page moved once. If that matters, let the thread that uses the data also fill it.",
            Self::None => "These faults are first touches, reads of a file or returns from eviction, not a fight.",
        }
    }
}

/// The faults of one instruction on one page.
#[derive(Default)]
pub struct Site {
    pub waits: Waits,
    pub threads: BTreeSet<i32>,
    pub nodes: BTreeSet<u8>,
    pub offsets: Option<(u64, u64)>,
}

impl Costly for Site {
    fn cost(&self) -> u64 {
        self.waits.total_ns
    }
}

pub struct Access {
    pub node: u8,
    pub tid: i32,
    pub code: Spot,
    pub addr: u64,
    pub write: bool,
    pub wait_ns: u64,
    pub end_ns: u64,
}

/// The second pass's close look at one costly page.
pub struct PageStory {
    pub page: Spot,
    pub cost: PageCost,
    /// By instruction, and whether it wrote.
    pub sites: Tally<(Spot, bool), Site, MOST_SITES>,
    /// Time waited, by address.
    pub addresses: FxHashMap<u64, PageCost>,
    /// Time waited, by column of the timeline.
    pub heat: Vec<u64>,
    conflicts: u64,
    true_conflicts: u64,
}

impl PageStory {
    pub fn new(page: Spot) -> Self {
        let (cost, sites, addresses) = Default::default();
        Self { page, cost, sites, addresses, heat: vec![0; COLUMNS], conflicts: 0, true_conflicts: 0 }
    }

    pub fn add(&mut self, access: Access, scale: Scale) {
        let Access { node, tid, code, addr, write, wait_ns, end_ns } = access;
        self.conflicts += u64::from(self.cost.add(node, write, wait_ns));
        self.true_conflicts += u64::from(self.addresses.entry(addr).or_default().add(node, write, wait_ns));
        for (column, part_ns) in scale.spread(end_ns.saturating_sub(wait_ns), end_ns) {
            self.heat[column] = self.heat[column].saturating_add(part_ns);
        }
        let (site, offset) = (self.sites.entry((code, write)), addr % PAGE_BYTES);
        site.waits.add(wait_ns);
        site.nodes.insert(node);
        site.offsets = Some(site.offsets.map_or((offset, offset), |(low, high)| (low.min(offset), high.max(offset))));
        if site.threads.len() < MOST_THREADS {
            site.threads.insert(tid);
        }
    }

    pub fn sharing(&self) -> Sharing {
        match self.conflicts {
            0 => Sharing::None,
            1 => Sharing::HandedOver,
            conflicts if 2 * self.true_conflicts >= conflicts => Sharing::True,
            _ => Sharing::False,
        }
    }
}
