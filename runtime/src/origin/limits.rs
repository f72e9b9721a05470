//! Limits on memory that the runtime must apply itself, because the kernel sees the guest range as one mapping.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use dex_dsm::{
    GuestAddr, Memory, PAGE_BYTES, PageNumber, PageRange, Share, byte_len, is_address_space_limited, overlap,
};
use parking_lot::Mutex;

use crate::durations::POOL_CENSUS_LIFE;
use crate::host::{ENOMEM, MappingLimits, SysResult, has_address_space_for, require};
use crate::origin::{Preload, ProcessTable, stack_pages};

/// The first thread's stack is mapped whole. It counts as this much, which is what Linux starts with.
const STACK_BYTES: u64 = 132 << 10;
/// Where dexrun's allocator puts its segments. It begins at `FIRST_SEGMENT` in allocator/runs.c.
const ALLOCATOR_SEGMENTS: PageRange = GuestAddr(0x3000_0000_0000).page()..GuestAddr(0x4000_0000_0000).page();
/// A smaller mapping needs no census of the pool.
const LARGE_MAPPING_BYTES: u64 = 1 << 24;

/// Bytes, over all nodes.
#[derive(Clone, Copy)]
pub struct Pool {
    pub total: u64,
    pub free: u64,
}

impl Pool {
    pub fn used(self) -> u64 {
        self.total - self.free
    }
}

/// Bytes of address space.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub mapped: u64,
    pub most_mapped: u64,
    pub data: u64,
}

/// Bytes, summed over the nodes. A page that several have counts for each, and so does each node's own peak.
#[derive(Clone, Copy)]
pub struct Resident {
    pub now: u64,
    pub peak: u64,
}

fn bytes(pages: u64) -> u64 {
    pages.saturating_mul(PAGE_BYTES as u64)
}

pub struct MemoryLimits {
    memory: &'static Memory,
    /// With `--children spread`, and the number of nodes.
    family: Option<(&'static ProcessTable, usize)>,
    /// The user has given `--node-memory`.
    is_capped: bool,
    always_overcommits: bool,
    /// With dexrun's allocator: the size of its tables, of which little is ever used.
    allocator_tables: Option<u64>,
    largest_commitment: OnceLock<u64>,
    pub mapping: Mutex<MappingLimits>,
    /// A bit for each resource whose limit the program has set.
    pub set_by_program: AtomicU32,
    /// `MCL_FUTURE`.
    locks_new_mappings: AtomicBool,
    last_census: Mutex<Option<(Instant, Vec<Share>)>>,
}

impl MemoryLimits {
    /// Before the program runs, while opening a file cannot disturb its descriptors.
    pub fn new(
        memory: &'static Memory,
        family: Option<(&'static ProcessTable, usize)>,
        is_capped: bool,
        mapping: MappingLimits,
    ) -> Self {
        let mode = std::fs::read("/proc/sys/vm/overcommit_memory");
        Self {
            memory,
            family,
            is_capped,
            always_overcommits: mode.is_ok_and(|mode| mode.starts_with(b"1")),
            allocator_tables: None,
            largest_commitment: OnceLock::new(),
            mapping: Mutex::new(mapping),
            set_by_program: AtomicU32::new(0),
            locks_new_mappings: AtomicBool::new(false),
            last_census: Mutex::default(),
        }
    }

    /// In node order.
    fn recent_shares(&self) -> Vec<Share> {
        let recent = self.last_census.lock().clone().filter(|(counted, _)| counted.elapsed() < POOL_CENSUS_LIFE);
        recent.map_or_else(|| self.take_census(), |(_, shares)| shares)
    }

    fn take_census(&self) -> Vec<Share> {
        let shares = self.memory.evictor.shares();
        *self.last_census.lock() = Some((Instant::now(), shares.clone()));
        shares
    }

    /// In node order, with all processes of the job.
    pub fn job_shares(&self) -> Vec<Share> {
        let own = self.recent_shares();
        let Some((process_table, nodes)) = self.family else { return own };
        let of_node = |node: usize| {
            let mut share = Share::unused(process_table.caps[node].load(Relaxed));
            share.resident =
                own.get(node).map_or(0, |own| own.resident) + process_table.others_resident(node).sum::<u64>();
            share
        };
        (0..nodes).map(of_node).collect()
    }

    pub fn pool(&self) -> Pool {
        let shares = self.job_shares();
        Pool {
            total: bytes(shares.iter().map(|share| share.cap).sum()),
            free: bytes(shares.iter().map(|share| share.cap.saturating_sub(share.resident)).sum()),
        }
    }

    pub fn resident(&self) -> Resident {
        // Dormant nodes gain nothing, so they are not woken for every question.
        let mut shares = if self.memory.pager.is_centralized() { self.recent_shares() } else { self.take_census() };
        let own = self.memory.usage();
        let others = shares.split_off(1);
        Resident {
            now: own.resident_bytes + bytes(others.iter().map(|share| share.resident).sum()),
            peak: own.peak_resident_bytes + bytes(others.iter().map(|share| share.peak_resident).sum()),
        }
    }

    /// What dexrun's allocator has only reserved is no part of the program's size.
    pub(super) fn exempt_reservations_of(&mut self, preload: &Preload) {
        self.allocator_tables = preload.table_bytes();
    }

    /// Whether inaccessible memory from this page on is such a reservation.
    pub fn is_reserving(&self, page: PageNumber) -> bool {
        self.allocator_tables.is_some() && ALLOCATOR_SEGMENTS.contains(&page)
    }

    pub fn reserved_pages(&self, range: &PageRange) -> u64 {
        let range = overlap(range, &ALLOCATOR_SEGMENTS);
        if range.is_empty() || self.allocator_tables.is_none() {
            return 0;
        }
        let regions = self.memory.mappings.with_space(|space| space.regions(&range)).into_iter();
        regions
            .filter(|(_, region)| region.protection.0 == libc::PROT_NONE)
            .map(|(part, _)| part.end - part.start)
            .sum()
    }

    pub fn sizes(&self) -> Sizes {
        let top = PageNumber(stack_pages().end.0 - 1);
        let (totals, stack) = self.memory.mappings.with_space(|space| (space.totals(), space.find(top)));
        let unused = stack.map_or(0, |(extent, _)| byte_len(&extent) as u64) + self.allocator_tables.unwrap_or(0);
        let in_use = |pages: u64| {
            bytes(pages).saturating_sub(unused + bytes(self.reserved_pages(&ALLOCATOR_SEGMENTS))) + STACK_BYTES
        };
        Sizes {
            mapped: in_use(totals.mapped),
            most_mapped: in_use(totals.most_mapped),
            data: bytes(totals.data).saturating_sub(unused),
        }
    }

    /// Whether the program may map `pages` more. See [`dex_dsm::space::Region::is_data`].
    pub fn check_growth(&self, pages: u64, is_committed: bool, is_data: bool) -> SysResult<()> {
        let (bytes, limits) = (bytes(pages), *self.mapping.lock());
        require(!is_committed || bytes < LARGE_MAPPING_BYTES || bytes <= self.largest_commitment(), ENOMEM)?;
        let is_free = pages == 0 || limits.are_lifted();
        require(is_free || self.sizes().mapped.saturating_add(bytes) <= limits.address_space[0], ENOMEM)?;
        require(is_free || !is_address_space_limited() || has_address_space_for(bytes), ENOMEM)?;
        self.check_data_growth(if is_data { pages } else { 0 })
    }

    pub fn check_data_growth(&self, pages: u64) -> SysResult<()> {
        let limit = self.mapping.lock().data[0];
        require(
            pages == 0 || limit == libc::RLIM_INFINITY || self.sizes().data.saturating_add(bytes(pages)) <= limit,
            ENOMEM,
        )
    }

    /// Linux's heuristic refuses a mapping that is larger than all memory and swap. Here that is all of the nodes'.
    fn largest_commitment(&self) -> u64 {
        let one_machine = || nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |info| info.ram_total() + info.swap_total());
        *self.largest_commitment.get_or_init(|| match self.is_capped {
            _ if self.always_overcommits => u64::MAX,
            true => self.pool().total,
            false => self.pool().total.max(one_machine()),
        })
    }

    pub fn locks_new_mappings(&self) -> bool {
        self.locks_new_mappings.load(Relaxed)
    }

    pub fn set_locks_new_mappings(&self, locks: bool) {
        self.locks_new_mappings.store(locks, Relaxed);
    }
}
