//! Keeping a node under its cap, so that the program can use the memory of all nodes.
//!
//! A thread of its own starts to evict before the cap is reached; faults wait only once it is. Pages are handed only
//! to a node with clearly more room, which makes the nodes more equal each time, so pages never go round in circles.

pub(crate) mod recency;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use dex_comm::{Builder, Event, Message, Mode, NodeId, Request};
use parking_lot::{Condvar, Mutex, RwLock};

use crate::address::{CHUNK_PAGES, Chunk, PAGE_BYTES, Pages};
use crate::memory::Memory;
use crate::pool::recency::Recency;
use crate::tuning::{LARGEST_SLACK_PAGES, MOST_EVICTED_AT_ONCE, SLACK_SHARE};

/// How often a node that is over its cap, and waits for others to drop their copies, looks again.
const RETRY_PAUSE: Duration = Duration::from_millis(1);

pub(crate) struct Pool {
    cap: AtomicU64,
    pub recency: Mutex<Recency>,
    /// Write-locked on the origin while it needs to keep all the pages that it gathers.
    pub permit: RwLock<()>,
    pub evicted: AtomicU64,
    in_flight: AtomicUsize,
    landed: Event,
    wanted: Event,
    waiting_for_room: (Mutex<()>, Condvar),
}

/// One node's part of the pool, in pages.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Share {
    pub cap: u64,
    pub resident: u64,
    pub peak_resident: u64,
    /// Pages of the chunks that it is the home of, that exist only in the nodes' memory. Zero unless asked for.
    irreplaceable: u64,
}

impl Share {
    /// Of a node that the process has not joined.
    pub fn unused(cap: u64) -> Self {
        Self { cap, resident: 0, peak_resident: 0, irreplaceable: 0 }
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

pub(crate) fn register(builder: &mut Builder, memory: &'static Memory) {
    builder.on::<SetCap>(Mode::Inline, move |_, incoming| memory.set_cap(incoming.message.0));
    builder.serve::<Census>(Mode::Inline, move |_, incoming, responder| {
        memory.pool.note_resident(memory.resident_pages());
        memory.sent(responder.reply(&memory.own_share(incoming.message.counts_irreplaceable)));
    });
}

impl Pool {
    pub(crate) fn new(cap_bytes: u64) -> Self {
        Self {
            cap: AtomicU64::new(cap_bytes / PAGE_BYTES as u64),
            recency: Mutex::default(),
            permit: RwLock::default(),
            evicted: AtomicU64::new(0),
            in_flight: AtomicUsize::new(0),
            landed: Event::new(),
            wanted: Event::new(),
            waiting_for_room: Default::default(),
        }
    }

    pub(crate) fn cap(&self) -> u64 {
        self.cap.load(Relaxed)
    }

    /// Eviction starts this far below the cap.
    fn slack(&self) -> u64 {
        (self.cap() / SLACK_SHARE).min(LARGEST_SLACK_PAGES)
    }

    fn batch_chunks(&self) -> u64 {
        (self.slack() / 4 / CHUNK_PAGES).clamp(1, MOST_EVICTED_AT_ONCE)
    }

    pub(crate) fn note_resident(&self, resident: u64) {
        if resident + self.slack() > self.cap() {
            self.wanted.notify();
        }
    }

    pub(crate) fn note_released(&self, pages: usize) {
        self.evicted.fetch_add(pages as u64, Relaxed);
        if self.in_flight.fetch_sub(1, SeqCst) == 1 {
            self.landed.notify();
        }
    }

    pub(crate) fn note_room(&self) {
        let _guard = self.waiting_for_room.0.lock();
        self.waiting_for_room.1.notify_all();
    }
}

impl Memory {
    /// Every node's share, in node order.
    pub fn shares(&self) -> Vec<Share> {
        self.census(false)
    }

    /// For a node whose memory other processes share. `pages` may be less than it holds.
    pub fn set_cap_of(&self, node: NodeId, pages: u64) {
        if node == self.node { self.set_cap(pages) } else { self.sent(self.endpoint().post(node, &SetCap(pages))) }
    }

    pub(crate) fn set_cap(&self, pages: u64) {
        self.pool.cap.store(pages, Relaxed);
        self.pool.note_resident(self.resident_pages());
        self.pool.note_room();
    }

    fn census(&self, counts_irreplaceable: bool) -> Vec<Share> {
        let mut shares = self.link.ask(|endpoint| self.ask(endpoint.peers(), &Census { counts_irreplaceable }));
        shares.insert(self.node.index(), self.own_share(counts_irreplaceable));
        shares
    }

    fn own_share(&self, counts_irreplaceable: bool) -> Share {
        let map = self.map.read();
        let count = |pages: Pages, written| {
            let in_files =
                map.space.regions(&pages.chunk.pages()).into_iter().filter(|(_, region)| region.backing.is_some());
            in_files.fold(pages.mask, |rest, (part, _)| rest - (pages.chunk.mask_of(&part) - written)).count() as u64
        };
        let shards = self.shards.iter().filter(|_| counts_irreplaceable);
        let irreplaceable = shards.map(|shard| {
            shard.lock().machine.held_anywhere().map(|(pages, written)| count(pages, written)).sum::<u64>()
        });
        let (resident, peak_resident) = (self.resident_pages(), self.counters.peak_resident.load(Relaxed));
        Share { cap: self.pool.cap(), resident, peak_resident, irreplaceable: irreplaceable.sum() }
    }

    /// Whether this node is well short of evicting.
    pub(crate) fn has_room(&self) -> bool {
        self.has_room_for(0)
    }

    /// Whether it would be with so many bytes more.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.resident_pages() + bytes.div_ceil(PAGE_BYTES as u64) + 2 * self.pool.slack() < self.pool.cap()
    }

    /// Before a thread asks for more pages.
    pub(crate) fn await_room(&self) {
        if self.resident_pages() > self.pool.cap() {
            let (lock, changed) = &self.pool.waiting_for_room;
            changed.wait_while(&mut lock.lock(), |()| self.resident_pages() > self.pool.cap());
        }
    }

    /// Each node gives this a thread.
    pub fn run_evictor(&self) -> ! {
        let pool = &self.pool;
        loop {
            let retry = (self.resident_pages() > pool.cap()).then(|| Instant::now() + RETRY_PAUSE);
            self.endpoint().wait_idly(&pool.wanted, retry);
            if self.resident_pages() + pool.slack() > pool.cap() {
                self.link.join();
                self.enter();
                while self.resident_pages() + pool.slack() > pool.cap() && self.evict_some() {
                    pool.note_room();
                }
                if self.resident_pages() > pool.cap() {
                    self.fail_if_full();
                }
                self.leave();
            }
            pool.note_room();
        }
    }

    /// Says whether any page went.
    fn evict_some(&self) -> bool {
        let (pool, shares) = (&self.pool, self.shares());
        let batch = pool.batch_chunks();
        let least_room = shares[self.node.index()].room().max(0) + (2 * batch * CHUNK_PAGES) as i64;
        let target = self.endpoint().peers().iter().max_by_key(|node| shares[node.index()].room());
        if let Some(target) = target.filter(|target| shares[target.index()].room() > least_room) {
            let victims: Vec<_> = (0..batch).map_while(|_| pool.recency.lock().take_victim()).collect();
            let any_went = self.offer(&victims, Some(target));
            let (stayed, gone): (Vec<&Chunk>, Vec<_>) = victims.iter().partition(|chunk| self.holds_any(**chunk));
            stayed.iter().for_each(|chunk| pool.recency.lock().note_arrival(**chunk, false));
            return any_went || !gone.is_empty();
        }
        // Nobody has room, so only copies can go, however recent they are.
        let everything = pool.recency.lock().all();
        let is_short = |_: &&[Chunk]| self.resident_pages() + pool.slack() > pool.cap();
        everything
            .chunks(MOST_EVICTED_AT_ONCE as usize)
            .take_while(is_short)
            .for_each(|chunks| _ = self.offer(chunks, None));
        false
    }

    fn holds_any(&self, chunk: Chunk) -> bool {
        self.shard(chunk).lock().machine.holdings(&chunk.pages()).any(|holding| !holding.present.is_empty())
    }

    fn offer(&self, chunks: &[Chunk], target: Option<NodeId>) -> bool {
        let pool = &self.pool;
        let (_permit, before) = (pool.permit.read(), pool.evicted.load(Relaxed));
        pool.in_flight.fetch_add(1, SeqCst);
        for chunk in chunks {
            let map = self.map.read();
            for (part, region) in map.space.regions(&chunk.pages()) {
                self.drive(&map, &mut self.shard(*chunk).lock(), |machine, now| {
                    let pages = Pages { chunk: *chunk, mask: chunk.mask_of(&part) };
                    pool.in_flight
                        .fetch_add(usize::from(machine.handle_eviction(now, pages, region.fill(), target) > 0), SeqCst);
                });
            }
        }
        pool.note_released(0);
        while pool.in_flight.load(SeqCst) != 0 {
            self.endpoint().wait(&pool.landed, None);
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
            self.fail_with(crate::Error::FullPool(format!("out of memory: {uses}; add nodes or raise --node-memory")));
        }
    }
}
