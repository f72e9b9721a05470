//! Limits on memory that the runtime must apply itself, because the kernel sees the guest range as one mapping.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dex_dsm::{GUEST_PAGES, Memory, PAGE_BYTES, byte_len};
use nix::sys::resource::{Resource, setrlimit};
use parking_lot::Mutex;

use crate::host::{ENOMEM, SysResult, require};

/// Some runtimes ask for the free memory all the time, and counting it disturbs every node.
const CENSUS_LIFE: Duration = Duration::from_millis(10);
/// A smaller mapping needs no census of the pool.
const LARGE_MAPPING_BYTES: u64 = 1 << 24;

/// Bytes, over all nodes.
#[derive(Clone, Copy)]
pub struct Pool {
    pub total: u64,
    pub free: u64,
}

pub struct MemoryLimits {
    memory: &'static Memory,
    /// The user has given `--node-memory`.
    is_capped: bool,
    always_overcommits: bool,
    largest_commitment: OnceLock<u64>,
    /// The soft and hard `RLIMIT_AS` that the program has set. The real one must stay clear of the guest range.
    address_space: [AtomicU64; 2],
    last_census: Mutex<Option<(Instant, Pool)>>,
}

impl MemoryLimits {
    /// Before the program runs, while opening a file cannot disturb its descriptors.
    pub fn new(memory: &'static Memory, is_capped: bool) -> Self {
        let mode = std::fs::read("/proc/sys/vm/overcommit_memory");
        Self {
            memory,
            is_capped,
            always_overcommits: mode.is_ok_and(|mode| mode.starts_with(b"1")),
            largest_commitment: OnceLock::new(),
            address_space: [const { AtomicU64::new(libc::RLIM_INFINITY) }; 2],
            last_census: Mutex::default(),
        }
    }

    pub fn pool(&self) -> Pool {
        let recent = self.last_census.lock().filter(|(counted, _)| counted.elapsed() < CENSUS_LIFE);
        if let Some((_, pool)) = recent {
            return pool;
        }
        let shares = self.memory.shares();
        let bytes = |pages: u64| pages * PAGE_BYTES as u64;
        let pool = Pool {
            total: bytes(shares.iter().map(|share| share.cap).sum()),
            free: bytes(shares.iter().map(|share| share.cap.saturating_sub(share.resident)).sum()),
        };
        self.last_census.lock().insert((Instant::now(), pool)).1
    }

    pub fn mapped_bytes(&self) -> u64 {
        let regions = self.memory.with_space(|space| space.regions(&GUEST_PAGES));
        regions.iter().map(|(range, _)| byte_len(range) as u64).sum()
    }

    /// Whether the program may map `pages` more.
    pub fn check_growth(&self, pages: u64, is_committed: bool) -> SysResult<()> {
        let (bytes, [limit, _]) = (pages.saturating_mul(PAGE_BYTES as u64), self.address_space());
        require(!is_committed || bytes < LARGE_MAPPING_BYTES || bytes <= self.largest_commitment(), ENOMEM)?;
        require(limit == libc::RLIM_INFINITY || self.mapped_bytes().saturating_add(bytes) <= limit, ENOMEM)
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

    /// Soft and hard.
    pub fn address_space(&self) -> [u64; 2] {
        self.address_space.each_ref().map(|limit| limit.load(Relaxed))
    }

    pub fn set_address_space(&self, limits: [u64; 2]) {
        self.address_space.iter().zip(limits).for_each(|(limit, value)| limit.store(value, Relaxed));
    }

    /// For a process that leaves the runtime. It allocates nothing.
    pub fn make_real(&self) {
        let [soft, hard] = self.address_space();
        if soft != libc::RLIM_INFINITY {
            let _ = setrlimit(Resource::RLIMIT_AS, soft, hard);
        }
    }
}
