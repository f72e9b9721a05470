//! The shell of the coherence protocol: it gives the machines their events, and carries out what they decide.

mod cached;
mod effects;
pub(crate) mod heat;
mod moves;
mod patches;
mod saved;
mod shards;
mod spinners;
mod stale_copy;
mod timer;
mod waiter;
pub(crate) mod wire;

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

pub(crate) use cached::Asking;
use cached::Caching;
use dex_comm::NodeId;
use effects::Payload;
use moves::Moves;
use parking_lot::Mutex;
pub use shards::Sharding;
use shards::Shards;
pub(crate) use shards::{BANK_SHARDS, PatchedPage, Shard};
use spinners::Spinners;
use stale_copy::StaleCopy;
use timer::Timer;
pub(crate) use waiter::{QuietSignal, Waiter};

use crate::address::{Chunk, PAGE_BYTES, PageMask, PageNumber, PageRange, Pages};
use crate::coherence::{Access, Adoption, Holding, Machine, Message, ORIGIN, Time};
use crate::frames::Frames;
use crate::frames::chunk_cache::Digest;
use crate::link::Link;
use crate::map::{Map, MapLock};
use crate::planner::{History, Knowledge, Surroundings};
use crate::pool::Pool;
use crate::tracing;

#[derive(Default)]
pub(crate) struct Counters {
    pub faults: AtomicU64,
    pub pages_in: AtomicU64,
    pub pages_out: AtomicU64,
    pub pages_ahead: AtomicU64,
    pub pages_in_vain: AtomicU64,
    /// Since [`Pager::take_serving_time`].
    pub serving_nanos: AtomicU64,
}

pub struct Pager {
    pub(crate) node: NodeId,
    pub(crate) link: &'static Link,
    pub(crate) pool: &'static Pool,
    pub(crate) map: MapLock,
    pub(crate) shards: Shards,
    pub(crate) frames: Frames,
    pub(crate) counters: Counters,
    pub(crate) is_centralized: AtomicBool,
    stale_copy: StaleCopy,
    /// See [`crate::breakpoints::Breakpoints::set_jump`].
    stubs: Mutex<Vec<PageNumber>>,
    spinners: Spinners,
    moves: Moves,
    caching: Caching,
    pub(crate) timer: Timer,
    pub(crate) epoch: Instant,
    has_saved_pages: AtomicBool,
}

impl Pager {
    pub(crate) fn new(
        link: &'static Link,
        pool: &'static Pool,
        frames: Frames,
        sharding: Sharding,
        node: NodeId,
        nodes: usize,
    ) -> Self {
        let is_centralized = node == ORIGIN && nodes > 1;
        Self {
            node,
            link,
            pool,
            map: MapLock::default(),
            shards: Shards::new(sharding, node, if is_centralized { 1 } else { nodes }),
            frames,
            counters: Counters::default(),
            is_centralized: AtomicBool::new(is_centralized),
            stale_copy: StaleCopy::default(),
            stubs: Mutex::default(),
            spinners: Spinners::default(),
            moves: Moves::new(sharding.cores),
            caching: Caching::default(),
            timer: Timer::default(),
            epoch: Instant::now(),
            has_saved_pages: AtomicBool::new(false),
        }
    }

    /// Ends holds, stale copies and spare frames on time. With more than one node, each gives this a thread.
    pub fn run_timer(&self) -> ! {
        loop {
            let shards = self.timer.wait();
            self.expire_stale_copy();
            self.expire_spare_frames();
            let map = self.map.read();
            for index in shards {
                self.drive(&map, &mut self.shards.at(index).lock(), Machine::handle_timeout);
            }
        }
    }

    /// The time that has gone into other nodes' requests since this was last asked.
    pub fn take_serving_time(&self) -> Duration {
        Duration::from_nanos(self.counters.serving_nanos.swap(0, Relaxed))
    }

    /// What the protocol is waiting for on this node, a line each.
    pub fn describe_waits(&self) -> Vec<String> {
        self.shards.iter().flat_map(|shard| shard.lock().machine.describe_waits()).collect()
    }

    /// While the memory is unpaged the kernel is asked, and the peak is only that of its answers.
    pub(crate) fn resident_pages(&self) -> u64 {
        let Some(books) = self.frames.kernels_books() else { return self.pool.resident_pages() };
        let pages = books.resident_pages();
        self.pool.peak_resident.fetch_max(pages, Relaxed);
        pages
    }

    pub(crate) fn now(&self) -> Time {
        self.epoch.elapsed()
    }

    pub(crate) fn shard(&self, chunk: Chunk) -> &Mutex<Shard> {
        self.shards.of(chunk)
    }

    pub(crate) fn receive(&self, from: NodeId, message: Message, digest: Option<Digest>, payload: &[u8]) {
        self.counters.pages_in.fetch_add((payload.len() / PAGE_BYTES) as u64, Relaxed);
        if let Message::Handoff(data) = message {
            self.pool.recency.lock().note_arrival(data.need.chunk(), false);
        }
        let (map, now) = (self.map.read(), self.now());
        let mut shard = self.shard(message.need().chunk()).lock();
        if let Some(writer) = message.writer(from).filter(|_| shard.machine.allows(message.need(), Access::Read)) {
            shard.hot_pages.note_taker(now, message.need(), writer);
        }
        if let Message::Data(data) = message {
            self.count_guesses((data.mask - shard.machine.awaited_in(data.need.chunk())).count() as u64, 0);
        }
        self.note_offer(&mut shard, from, message, digest);
        shard.machine.handle_message(now, from, message);
        self.drain(&map, &mut shard, digest.map_or(Payload::Bytes(payload), Payload::InCache));
        if matches!(message, Message::Request(_) | Message::Recall(_)) {
            self.counters.serving_nanos.fetch_add((self.now() - now).as_nanos() as u64, Relaxed);
        }
    }

    pub(crate) fn count_guesses(&self, ahead: u64, in_vain: u64) {
        if ahead + in_vain > 0 {
            self.counters.pages_ahead.fetch_add(ahead, Relaxed);
            self.counters.pages_in_vain.fetch_add(in_vain, Relaxed);
            tracing::fetched_ahead(ahead, in_vain);
        }
    }

    /// Gives the machine one event that brings no pages, and does all that follows from it.
    pub(crate) fn drive(&self, map: &Map, shard: &mut Shard, event: impl FnOnce(&mut Machine<Waiter>, Time)) {
        event(&mut shard.machine, self.now());
        self.drain(map, shard, Payload::Bytes(&[]));
    }

    /// On the origin; false elsewhere.
    pub fn is_centralized(&self) -> bool {
        self.is_centralized.load(Acquire)
    }

    pub(crate) fn is_sole_home(&self) -> bool {
        self.is_centralized() || self.link.nodes() == 1
    }

    /// What this node has of `range`, in ascending order.
    pub(crate) fn holdings(&self, range: &PageRange) -> Vec<Holding> {
        let mut holdings = Vec::new();
        for shard in self.shards.covering(range) {
            holdings.extend(shard.lock().machine.holdings(range));
        }
        holdings.sort_unstable_by_key(|holding| holding.chunk);
        holdings
    }

    /// Records writable pages that the sole home has mapped by itself.
    pub(crate) fn adopt_writable(&self, shard: &mut Shard, pages: Pages) {
        shard.machine.adopt_copies(pages, true);
        shard.machine.adopt_holder(Adoption { holder: self.node, pages, written: pages.mask });
        tracing::ownership(pages, tracing::right(true));
        self.count_new_frames(pages.mask.count() as u64);
        self.pool.recency.lock().note_arrival(pages.chunk, true);
    }

    /// What this node has lost so far says nothing about what is to come, because its threads have changed.
    pub fn forget_losses(&self) {
        self.shards.iter().for_each(|shard| shard.lock().history = History::default());
    }
}

impl Surroundings for &Pager {
    fn with_chunk<T>(&mut self, chunk: Chunk, look: impl FnOnce(Knowledge<'_>) -> T) -> T {
        let shard = &mut *self.shard(chunk).lock();
        let left_behind = if self.is_centralized() { shard.machine.held_in(chunk) } else { PageMask::NONE };
        look(Knowledge { copies: shard.machine.copies_of(chunk), left_behind, history: &mut shard.history })
    }
}
