//! Keeping a node under its cap, so that the program can use the memory of all nodes.
//!
//! A thread of its own starts to evict before the cap is reached; faults wait only once it is. Pages are handed only
//! to a node with clearly more room, which makes the nodes more equal each time, so pages never go round in circles.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use dex_comm::{Builder, Message, Mode, NodeId, Request};

use crate::address::{CHUNK_PAGES, Chunk, PAGE_BYTES, Pages};
use crate::error::Error;
use crate::link::Link;
use crate::mapping::Mappings;
use crate::pager::Pager;
use crate::pool::Pool;
use crate::tuning::MOST_EVICTED_AT_ONCE;

/// How often a node that is over its cap, and waits for others to drop their copies, looks again.
const RETRY_PAUSE: Duration = Duration::from_millis(1);

/// It also answers for the pool as a whole.
pub struct Evictor {
    pub(crate) link: &'static Link,
    pub(crate) pool: &'static Pool,
    pub(crate) pager: &'static Pager,
    pub(crate) mappings: &'static Mappings,
}

/// One node's part of the pool, in pages.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Share {
    pub cap: u64,
    pub resident: u64,
    pub peak_resident: u64,
    /// Those of the resident pages that are in the node's [`crate::ChunkCache`], and all that are in it.
    pub cached: u64,
    pub cache_size: u64,
    /// Pages of the chunks that it is the home of, that exist only in the nodes' memory. Zero unless asked for.
    irreplaceable: u64,
}

impl Share {
    /// Of a node that the process has not joined.
    pub fn unused(cap: u64) -> Self {
        Self { cap, resident: 0, peak_resident: 0, cached: 0, cache_size: 0, irreplaceable: 0 }
    }

    fn room(self) -> i64 {
        self.cap as i64 - self.resident as i64
    }
}

/// Asks for a node's [`Share`], and makes it look again for pages to drop.
#[derive(Encode, Decode)]
struct Census {
    counts_irreplaceable: bool,
}

impl Message for Census {
    const KIND: u8 = 15;
    const NAME: &'static str = "pool_census";
}

impl Request for Census {
    type Reply = Share;
}

/// In pages.
#[derive(Encode, Decode)]
struct SetCap(u64);

impl Message for SetCap {
    const KIND: u8 = 55;
    const NAME: &'static str = "pool_cap";
}

pub(crate) fn register(builder: &mut Builder, evictor: &'static Evictor) {
    builder.on::<SetCap>(Mode::Inline, move |_, incoming| evictor.pool.set_cap(incoming.message.0));
    builder.serve::<Census>(Mode::Inline, move |_, incoming, responder| {
        evictor.pool.note_resident(evictor.pool.resident_pages());
        evictor.link.sent(responder.reply(&evictor.own_share(incoming.message.counts_irreplaceable)));
    });
}

impl Evictor {
    /// Every node's share, in node order.
    pub fn shares(&self) -> Vec<Share> {
        self.census(false)
    }

    /// For a node whose memory other processes share. `pages` may be less than it holds.
    pub fn set_cap_of(&self, node: NodeId, pages: u64) {
        if node == self.pager.node {
            self.pool.set_cap(pages)
        } else {
            self.link.sent(self.link.post(node, &SetCap(pages)))
        }
    }

    fn census(&self, counts_irreplaceable: bool) -> Vec<Share> {
        let mut shares =
            self.link.ask(|endpoint| self.link.ask_all(endpoint.peers(), &Census { counts_irreplaceable }));
        shares.insert(self.pager.node.index(), self.own_share(counts_irreplaceable));
        shares
    }

    fn own_share(&self, counts_irreplaceable: bool) -> Share {
        let map = self.pager.map.read();
        let count = |pages: Pages, written| {
            let in_files =
                map.space.regions(&pages.chunk.pages()).into_iter().filter(|(_, region)| region.backing.is_some());
            in_files.fold(pages.mask, |rest, (part, _)| rest - (pages.chunk.mask_of(&part) - written)).count() as u64
        };
        let shards = self.pager.shards.iter().filter(|_| counts_irreplaceable);
        let irreplaceable = shards.map(|shard| {
            shard.lock().machine.held_anywhere().map(|(pages, written)| count(pages, written)).sum::<u64>()
        });
        let (resident, peak_resident) = (self.pager.resident_pages(), self.pool.peak_resident.load(Relaxed));
        let (cached, cache_size) = self.pager.cached_pages();
        Share { cap: self.pool.cap(), resident, peak_resident, cached, cache_size, irreplaceable: irreplaceable.sum() }
    }

    /// Each node gives this a thread.
    pub fn run(&self) -> ! {
        let pool = &self.pool;
        loop {
            let retry = (self.pool.resident_pages() > pool.cap()).then(|| Instant::now() + RETRY_PAUSE);
            self.link.wait_idly(&pool.wanted, retry);
            if self.pool.resident_pages() + pool.slack() > pool.cap() {
                self.link.join();
                self.mappings.enter();
                while self.pool.resident_pages() + pool.slack() > pool.cap() && self.evict_some() {
                    pool.note_room();
                }
                if self.pool.resident_pages() > pool.cap() {
                    self.fail_if_full();
                }
                self.mappings.leave();
            }
            pool.note_room();
        }
    }

    /// Says whether any page went.
    fn evict_some(&self) -> bool {
        let (pool, shares) = (&self.pool, self.shares());
        let batch = pool.batch_chunks();
        let least_room = shares[self.pager.node.index()].room().max(0) + (2 * batch * CHUNK_PAGES) as i64;
        let target = self.link.peers().iter().max_by_key(|node| shares[node.index()].room());
        if let Some(target) = target.filter(|target| shares[target.index()].room() > least_room) {
            let victims: Vec<_> = (0..batch).map_while(|_| pool.recency.lock().take_victim()).collect();
            let any_went = self.offer(&victims, Some(target));
            let (stayed, gone): (Vec<&Chunk>, Vec<_>) = victims.iter().partition(|chunk| self.holds_any(**chunk));
            stayed.iter().for_each(|chunk| pool.recency.lock().note_arrival(**chunk, false));
            return any_went || !gone.is_empty();
        }
        // Nobody has room, so only copies can go, however recent they are.
        let everything = pool.recency.lock().all();
        let is_short = |_: &&[Chunk]| self.pool.resident_pages() + pool.slack() > pool.cap();
        everything
            .chunks(MOST_EVICTED_AT_ONCE as usize)
            .take_while(is_short)
            .for_each(|chunks| _ = self.offer(chunks, None));
        false
    }

    fn holds_any(&self, chunk: Chunk) -> bool {
        self.pager.shard(chunk).lock().machine.holdings(&chunk.pages()).any(|holding| !holding.present.is_empty())
    }

    fn offer(&self, chunks: &[Chunk], target: Option<NodeId>) -> bool {
        let pool = &self.pool;
        let (_permit, before) = (pool.permit.read(), pool.evicted.load(Relaxed));
        pool.in_flight.fetch_add(1, SeqCst);
        for chunk in chunks {
            let map = self.pager.map.read();
            for (part, region) in map.space.regions(&chunk.pages()) {
                self.pager.drive(&map, &mut self.pager.shard(*chunk).lock(), |machine, now| {
                    let pages = Pages { chunk: *chunk, mask: chunk.mask_of(&part) };
                    pool.in_flight
                        .fetch_add(usize::from(machine.handle_eviction(now, pages, region.fill(), target) > 0), SeqCst);
                });
            }
        }
        pool.note_released(0);
        while pool.in_flight.load(SeqCst) != 0 {
            self.link.wait(&pool.landed, None);
        }
        pool.evicted.load(Relaxed) > before
    }

    /// If what cannot be dropped leaves every node room for a few batches, the others will make it soon.
    fn fail_if_full(&self) {
        let shares = self.census(true);
        let usable: u64 = shares
            .iter()
            .map(|share| share.cap - (3 * self.pool.batch_chunks() * CHUNK_PAGES).min(share.cap / 2))
            .sum();
        if shares.iter().map(|share| share.irreplaceable).sum::<u64>() > usable {
            let mebibytes = |pages: u64| (pages * PAGE_BYTES as u64) >> 20;
            let describe = |(node, share): (usize, &Share)| {
                format!("node {node} has {} of {} MiB", mebibytes(share.resident), mebibytes(share.cap))
            };
            let uses = shares.iter().enumerate().map(describe).collect::<Vec<_>>().join(", ");
            self.link.fail_with(Error::FullPool(format!("out of memory: {uses}; add nodes or raise --node-memory")));
        }
    }
}
