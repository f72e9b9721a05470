//! One node's share of the guest's memory: its state, and the feeding of events to the protocol.

use std::collections::{HashMap, HashSet};
use std::fmt::{Arguments, Display};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dex_comm::{Builder, Endpoint, NodeId};
use parking_lot::Mutex;

use crate::address::{Chunk, PAGE_BYTES, PageRange};
use crate::coherence::ORIGIN;
use crate::coherence::{Access, Machine, Message, Time};
use crate::effects::Payload;
use crate::error::Error;
use crate::fault::Waiter;
use crate::frames::Frames;
use crate::hot_words::{self, StaleCopy};
use crate::huge_pages::Backoff;
use crate::link::Link;
use crate::map_lock::MapLock;
use crate::mapping::broadcast;
use crate::mapping::centralized::{self, Centralization};
use crate::mapping::file_view::{FileView, Inode};
use crate::mapping::recycling::KeptFrames;
use crate::pool::{self, Pool};
use crate::shards::{Shard, Sharding, Shards};
use crate::space::{AddressSpace, FileBacking, FileId};
use crate::spinners::Spinners;
use crate::timer::Timer;
use crate::wire;

/// What is mapped. While it is read-locked, the kernel's protections agree with it.
#[derive(Default)]
pub(crate) struct Map {
    pub space: AddressSpace,
    /// On the origin only.
    pub files: HashMap<FileId, FileView>,
    /// Their inodes, since every write to a file asks about its own.
    pub inodes: HashSet<Inode>,
    /// Whether a shared one may have stores that its file lacks. Mostly not, and then reads need not ask.
    pub has_writable_files: bool,
    /// What a trace is to call the mapping being made.
    pub label: &'static str,
    pub kept: KeptFrames,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub faults: AtomicU64,
    pub broadcasts: AtomicU64,
    pub pages_in: AtomicU64,
    pub pages_out: AtomicU64,
    pub resident: AtomicU64,
    pub peak_resident: AtomicU64,
    /// Since [`Memory::take_serving_time`].
    pub serving_nanos: AtomicU64,
}

/// What a node has done so far.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub faults: u64,
    pub pages_in: u64,
    pub pages_out: u64,
    pub resident_bytes: u64,
    pub peak_resident_bytes: u64,
    pub cap_bytes: u64,
    pub pages_evicted: u64,
}

pub struct Memory {
    pub(crate) node: NodeId,
    /// Held by the origin for the whole of a mapping change; the value is the last id given to a fence or file.
    pub(crate) changing: Mutex<u64>,
    pub(crate) map: MapLock,
    pub(crate) shards: Shards,
    pub(crate) frames: Frames,
    pub(crate) counters: Counters,
    pub(crate) pool: Pool,
    pub(crate) stale_copy: StaleCopy,
    pub(crate) spinners: Spinners,
    pub(crate) huge_page_backoff: Mutex<Backoff>,
    pub(crate) link: Link,
    pub(crate) timer: Timer,
    pub(crate) epoch: Instant,
    pub(crate) is_slow_to_wake: AtomicBool,
    pub(crate) may_guess: AtomicBool,
    pub(crate) has_saved_pages: AtomicBool,
    pub(crate) is_centralized: AtomicBool,
    pub(crate) centralization: Mutex<Centralization>,
    fail: fn(Error) -> !,
}

impl Memory {
    /// `fail` ends the job, when going on could lose a page.
    pub fn new(
        frames: Frames,
        cap_bytes: u64,
        sharding: Sharding,
        node: NodeId,
        nodes: usize,
        fail: fn(Error) -> !,
    ) -> &'static Self {
        let is_centralized = node == ORIGIN && nodes > 1;
        Box::leak(Box::new(Self {
            node,
            changing: Mutex::new(0),
            map: MapLock::default(),
            shards: Shards::new(sharding, node, if is_centralized { 1 } else { nodes }),
            frames,
            counters: Counters::default(),
            pool: Pool::new(cap_bytes),
            stale_copy: StaleCopy::default(),
            spinners: Spinners::default(),
            huge_page_backoff: Mutex::default(),
            link: Link::default(),
            timer: Timer::default(),
            epoch: Instant::now(),
            is_slow_to_wake: AtomicBool::new(false),
            may_guess: AtomicBool::new(true),
            has_saved_pages: AtomicBool::new(false),
            is_centralized: AtomicBool::new(is_centralized),
            centralization: Mutex::new(Centralization::new(nodes)),
            fail,
        }))
    }

    /// For message kinds 0 to 15 and 48 to 55.
    pub fn register(&'static self, builder: &mut Builder) {
        let memory = self;
        wire::register(builder, memory);
        broadcast::register(builder, memory);
        centralized::register(builder, memory);
        pool::register(builder, memory);
        hot_words::register(builder, memory);
        crate::placing::register(builder, memory);
        crate::mapping::frozen::register(builder, memory);
    }

    /// For a node that shares its cores with others. Its threads give way during every fault, so pages must wait for
    /// them.
    pub fn expect_slow_wakes(&self) {
        self.is_slow_to_wake.store(true, Relaxed);
    }

    /// Ends holds and stale copies on time. With more than one node, each gives this a thread.
    pub fn run_timer(&self) -> ! {
        loop {
            let shards = self.timer.wait();
            self.expire_stale_copy();
            let map = self.map.read();
            for index in shards {
                self.drive(&map, &mut self.shards.at(index).lock(), Machine::handle_timeout);
            }
        }
    }

    pub fn usage(&self) -> Usage {
        Usage {
            cap_bytes: self.pool.cap() * PAGE_BYTES as u64,
            pages_evicted: self.pool.evicted.load(Relaxed),
            faults: self.counters.faults.load(Relaxed),
            pages_in: self.counters.pages_in.load(Relaxed),
            pages_out: self.counters.pages_out.load(Relaxed),
            resident_bytes: self.counters.resident.load(Relaxed) * PAGE_BYTES as u64,
            peak_resident_bytes: self.counters.peak_resident.load(Relaxed) * PAGE_BYTES as u64,
        }
    }

    /// On the origin: how many changes of mappings the other nodes have been told of, while it was not centralized.
    pub fn broadcasts(&self) -> u64 {
        self.counters.broadcasts.load(Relaxed)
    }

    /// The time that has gone into other nodes' requests since this was last asked.
    pub fn take_serving_time(&self) -> Duration {
        Duration::from_nanos(self.counters.serving_nanos.swap(0, Relaxed))
    }

    /// What the protocol is waiting for on this node, a line each.
    pub fn describe_waits(&self) -> Vec<String> {
        self.shards.iter().flat_map(|shard| shard.lock().machine.describe_waits()).collect()
    }

    /// Looks at this node's copy of the map. `look` must not touch guest memory.
    pub fn with_space<T>(&self, look: impl FnOnce(&AddressSpace) -> T) -> T {
        look(&self.map.read().space)
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.link
    }

    pub(crate) fn fail(&self, cause: Arguments<'_>) -> ! {
        self.fail_with(Error::Other(cause.to_string()))
    }

    pub(crate) fn must<T>(&self, what: &str, result: Result<T, impl Display>) -> T {
        result.unwrap_or_else(|error| self.fail(format_args!("node {} cannot {what}: {error}", self.node)))
    }

    pub(crate) fn sent(&self, result: Result<(), dex_comm::Error>) {
        self.reached(result.or_else(dex_comm::Error::excuse_peer_failure));
    }

    pub(crate) fn reached<T>(&self, result: Result<T, dex_comm::Error>) -> T {
        result.unwrap_or_else(|error| self.fail_with(Error::Mesh(error)))
    }

    pub(crate) fn fail_with(&self, error: Error) -> ! {
        (self.fail)(error)
    }

    pub(crate) fn now(&self) -> Time {
        self.epoch.elapsed()
    }

    pub(crate) fn shard(&self, chunk: Chunk) -> &Mutex<Shard> {
        self.shards.of(chunk)
    }

    pub(crate) fn receive(&self, from: NodeId, message: Message, payload: &[u8]) {
        self.counters.pages_in.fetch_add((payload.len() / PAGE_BYTES) as u64, Relaxed);
        if let Message::Handoff(data) = message {
            self.pool.recency.lock().note_arrival(data.need.chunk(), false);
        }
        let (map, now) = (self.map.read(), self.now());
        let mut shard = self.shard(message.need().chunk()).lock();
        if let Some(writer) = message.writer(from).filter(|_| shard.machine.allows(message.need(), Access::Read)) {
            shard.hot_pages.note_taker(now, message.need(), writer);
        }
        shard.machine.handle_message(now, from, message);
        self.drain(&map, &mut shard, Payload::Bytes(payload));
        if matches!(message, Message::Request(_) | Message::Recall(_)) {
            self.counters.serving_nanos.fetch_add((self.now() - now).as_nanos() as u64, Relaxed);
        }
    }

    /// Gives the machine one event that brings no pages, and does all that follows from it.
    pub(crate) fn drive(&self, map: &Map, shard: &mut Shard, event: impl FnOnce(&mut Machine<Waiter>, Time)) {
        event(&mut shard.machine, self.now());
        self.drain(map, shard, Payload::Bytes(&[]));
    }
}

impl Map {
    pub(crate) fn add_file(&mut self, id: FileId, view: FileView) {
        self.inodes.extend(view.inode());
        self.has_writable_files |= view.shared && view.may_write && view.inode().is_some();
        self.files.insert(id, view);
    }

    pub(crate) fn keep_files(&mut self, used: &HashSet<FileId>) {
        self.inodes.clear();
        self.has_writable_files = false;
        let kept = std::mem::take(&mut self.files).into_iter().filter(|(id, _)| used.contains(id));
        kept.for_each(|(id, view)| self.add_file(id, view));
    }

    /// The file behind pages that one mapping holds.
    pub(crate) fn file_at(&self, pages: &PageRange) -> (&FileView, FileBacking) {
        let backing = self.space.find(pages.start).and_then(|(_, region)| region.backing);
        let backing = backing.expect("a fence keeps a mapping in place while its pages are requested");
        (&self.files[&backing.file], backing)
    }
}
