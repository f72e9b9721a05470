//! What a page cost, and why.
//!
//! A trace has only the accesses that faulted. One **conflicts** if another node has faulted on the page before, and
//! one of the two was a write. It is true sharing if that also holds for its exact address, and false sharing if not.
//!
//! Starting and joining a thread causes a few conflicts inside the C library, whose waits are mostly chance and about
//! which the user can do nothing. So a page counts as **fought over** only if the program's own code takes part, or
//! the conflicts go on.

use std::collections::BTreeSet;
use std::rc::Rc;

use dex_trace::{Event, PAGE_BYTES, Record};
use rustc_hash::FxHashMap;

use super::address_map::{AddressMap, Block, Spot};
use super::callers::Code;
use super::names::Names;
use super::tally::{Costly, Tally, Waits};
use super::timeline::{COLUMNS, Scale};

/// More conflicts than starting a team of threads explains.
const LASTING_CONFLICTS: u64 = 64;
/// One thread fills a page, and another takes it over.
const HANDOVER_FAULTS: u64 = 2;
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

/// One fault.
pub struct Access {
    pub node: u8,
    pub tid: i32,
    pub code: Code,
    pub data: Spot,
    pub write: bool,
    pub wait_ns: u64,
}

impl Access {
    pub fn of(record: &Record, map: &AddressMap, names: &mut Names) -> Option<Self> {
        let Event::Fault { tid, ip, addr, write, wait_ns } = record.event else { return None };
        Some(Self { node: record.node, tid, code: map.code(tid, ip, names), data: map.spot(addr), write, wait_ns })
    }
}

/// The faults on a page, or on one address.
#[derive(Default)]
pub struct Contention {
    pub waits: Waits,
    users: Users,
    conflicts: u64,
    /// Of the program's own code.
    own_write_conflicts: bool,
    own_faults: u64,
    pub own_wait_ns: u64,
}

impl Contention {
    pub fn add(&mut self, access: &Access) {
        let conflicts = self.users.add(access.node, access.write);
        self.waits.add(access.wait_ns);
        self.conflicts += u64::from(conflicts);
        if !access.code.spot.is_in_c_library() {
            self.own_faults += 1;
            self.own_write_conflicts |= conflicts && access.write;
            self.own_wait_ns = self.own_wait_ns.saturating_add(access.wait_ns);
        }
    }

    /// Whether the C library's faults matter as much as the program's own.
    pub fn is_lasting(&self) -> bool {
        self.conflicts >= LASTING_CONFLICTS
    }

    fn is_fight(&self) -> bool {
        self.is_lasting() || (self.own_write_conflicts && self.own_faults > HANDOVER_FAULTS)
    }
}

impl Costly for Contention {
    /// Fights come before all else.
    fn cost(&self) -> u64 {
        self.waits.total_ns | (u64::from(self.is_fight()) << 63)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    False,
    True,
    /// Conflicts, but no fight.
    Passing,
    None,
}

impl Sharing {
    pub fn name(self) -> &'static str {
        match self {
            Self::False => "false sharing",
            Self::True => "true sharing",
            Self::Passing => "few conflicts",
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
            Self::Passing => "The page moved only a few times, as when threads start or take over data.",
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

/// The second pass's close look at one costly page.
pub struct PageStory {
    pub page: Spot,
    pub cost: Contention,
    /// By instruction, and whether it wrote.
    pub sites: Tally<(Code, bool), Site, MOST_SITES>,
    pub addresses: FxHashMap<u64, Contention>,
    /// The heap block that each of those addresses last belonged to.
    pub blocks: FxHashMap<u64, Rc<Block>>,
    /// Time waited, by column of the timeline.
    pub heat: Vec<u64>,
}

impl PageStory {
    pub fn new(page: Spot) -> Self {
        let (cost, sites, addresses, blocks) = Default::default();
        Self { page, cost, sites, addresses, blocks, heat: vec![0; COLUMNS] }
    }

    pub fn add(&mut self, access: Access, end_ns: u64, scale: Scale) {
        self.cost.add(&access);
        self.addresses.entry(access.data.addr).or_default().add(&access);
        self.blocks.extend(access.data.block.clone().map(|block| (access.data.addr, block)));
        let Access { node, tid, code, data, write, wait_ns } = access;
        for (column, part_ns) in scale.spread(end_ns.saturating_sub(wait_ns), end_ns) {
            self.heat[column] = self.heat[column].saturating_add(part_ns);
        }
        let (site, offset) = (self.sites.entry((code, write)), data.addr % PAGE_BYTES);
        site.waits.add(wait_ns);
        site.nodes.insert(node);
        site.offsets = Some(site.offsets.map_or((offset, offset), |(low, high)| (low.min(offset), high.max(offset))));
        if site.threads.len() < MOST_THREADS {
            site.threads.insert(tid);
        }
    }

    /// A thread that wakes others has written the word, though usually without a fault of its own.
    pub fn note_wake(&mut self, addr: u64, node: u8) {
        self.addresses.entry(addr).or_default().users.add(node, true);
    }

    pub fn sharing(&self) -> Sharing {
        if self.cost.is_lasting() {
            let true_conflicts: u64 = self.addresses.values().map(|address| address.conflicts).sum();
            return if 2 * true_conflicts >= self.cost.conflicts { Sharing::True } else { Sharing::False };
        }
        let verdict = if self.cost.is_fight() { self.judge_short_fight() } else { None };
        verdict.unwrap_or(if self.cost.conflicts > 0 { Sharing::Passing } else { Sharing::None })
    }

    /// A majority of a few faults means little, so this wants direct evidence from the program's own code.
    fn judge_short_fight(&self) -> Option<Sharing> {
        let own = self.addresses.values().filter(|address| address.own_faults > 0);
        let (shared, private): (Vec<_>, Vec<_>) = own.partition(|address| address.conflicts > 0);
        let private_writers = private.iter().fold(0, |nodes, address| nodes | address.users.writers);
        let one_line_works_apart = self.sites.ranked().into_iter().any(|((code, _), site)| {
            !code.spot.is_in_c_library() && site.nodes.len() > 1 && site.offsets.is_some_and(|(low, high)| low < high)
        });
        if (one_line_works_apart || private_writers.count_ones() > 1) && private.len() >= shared.len() {
            return Some(Sharing::False);
        }
        (!shared.is_empty()).then_some(Sharing::True)
    }
}
