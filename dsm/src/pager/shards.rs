//! The protocol machines of one node. Each has some of the chunks, so that faults in different ones rarely share a lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam::utils::CachePadded;
use dex_comm::NodeId;
use parking_lot::Mutex;

use super::cached::CachedChunks;
use super::heat::HotPages;
use super::waiter::{QuietSignal, Waiter};
use crate::address::{Chunk, PageNumber, PageRange};
use crate::coherence::{FenceId, Machine};
use crate::planner::History;
use crate::space::Protection;
use crate::tuning::{MOST_SHARDS, SHARDS_PER_CORE};

/// Shards come in banks of this many. The chunks of an aligned 2 MiB block have the shards of one bank, in order.
pub(crate) const BANK_SHARDS: u64 = 8;

/// Which shard has which chunk.
#[derive(Clone, Copy, Debug)]
pub struct Sharding {
    pub(super) cores: usize,
    banks: u64,
}

impl Sharding {
    pub fn for_cores(cores: usize) -> Self {
        Self { cores, banks: (cores as u64 * SHARDS_PER_CORE).min(MOST_SHARDS).div_ceil(BANK_SHARDS) }
    }

    pub fn shards(self) -> usize {
        (self.banks * BANK_SHARDS) as usize
    }

    /// The bank is hashed, because stacks and heaps lie at strides that are powers of two.
    pub fn index_of(self, chunk: Chunk) -> usize {
        let mixed = (chunk.0 / BANK_SHARDS).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32;
        (((mixed * self.banks) >> 32) * BANK_SHARDS + chunk.0 % BANK_SHARDS) as usize
    }

    /// Each shard that may have a chunk of `range`, once.
    fn covering(self, range: &PageRange) -> impl Iterator<Item = usize> + use<> {
        let chunks = Chunk::covering(range);
        let (first, count) = (chunks.start.0, chunks.end.0 - chunks.start.0);
        let (few, all) = if count <= BANK_SHARDS { (count, 0) } else { (0, self.shards()) };
        (first..first + few).map(move |chunk| self.index_of(Chunk(chunk))).chain(0..all)
    }
}

pub(crate) struct PatchedPage {
    pub original: Vec<u8>,
    /// The bytes that stand in for the program's, by their offset.
    pub patches: BTreeMap<usize, Vec<u8>>,
    pub protection: Protection,
    /// As far as coherence goes; the mapping is read-only.
    pub is_writable: bool,
}

/// Those of one shard.
#[derive(Default)]
pub(crate) struct Patches(pub BTreeMap<PageNumber, PatchedPage>);

/// Its machine's actions are carried out under its lock, which keeps them in order.
pub(crate) struct Shard {
    pub index: usize,
    pub machine: Machine<Waiter>,
    pub history: History,
    pub hot_pages: HotPages,
    pub breakpoints: Patches,
    pub cached: CachedChunks,
    /// Dropped as each fence falls quiet.
    pub awaited_fences: Vec<(FenceId, Arc<QuietSignal>)>,
}

pub(crate) struct Shards {
    sharding: Sharding,
    all: Vec<CachePadded<Mutex<Shard>>>,
}

impl Shards {
    pub fn new(sharding: Sharding, node: NodeId, homes: usize) -> Self {
        let shard = |index| Shard {
            index,
            machine: Machine::new(node, homes),
            history: History::default(),
            hot_pages: HotPages::default(),
            breakpoints: Patches::default(),
            cached: CachedChunks::default(),
            awaited_fences: Vec::new(),
        };
        Self { sharding, all: (0..sharding.shards()).map(|index| Mutex::new(shard(index)).into()).collect() }
    }

    pub fn at(&self, index: usize) -> &Mutex<Shard> {
        &self.all[index]
    }

    pub fn of(&self, chunk: Chunk) -> &Mutex<Shard> {
        self.at(self.sharding.index_of(chunk))
    }

    pub fn covering(&self, range: &PageRange) -> impl Iterator<Item = &Mutex<Shard>> {
        self.sharding.covering(range).map(|index| self.at(index))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Mutex<Shard>> {
        self.all.iter().map(|shard| &**shard)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::address::{CHUNK_PAGES, Pages};

    #[test]
    fn a_range_is_covered_by_each_of_its_shards_once() {
        let mut random = SmallRng::seed_from_u64(1);
        for _ in 0..2000 {
            let sharding = Sharding::for_cores(random.random_range(1..200));
            let start = PageNumber(random.random_range(0..1 << 30));
            let range = start..start + random.random_range(1..12 * CHUNK_PAGES);
            let covering: Vec<_> = sharding.covering(&range).collect();
            assert_eq!(covering.len(), BTreeSet::from_iter(&covering).len());
            assert!(covering.iter().all(|index| *index < sharding.shards()));
            assert!(Pages::split(range).all(|pages| covering.contains(&sharding.index_of(pages.chunk))));
        }
    }

    #[test]
    fn heaps_at_a_power_of_two_stride_use_most_banks() {
        let sharding = Sharding::for_cores(64);
        let used: BTreeSet<_> = (0..64).map(|heap| sharding.index_of(Chunk(heap << 8))).collect();
        assert!(used.len() as u64 > sharding.banks * 3 / 4);
    }
}
