//! One node's share of the guest's memory: feeds events to the protocol and carries out its actions.

use std::collections::HashMap;
use std::fmt::{Arguments, Display};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use dex_comm::{Builder, Endpoint, NodeId};
use parking_lot::{Mutex, RwLock};

use crate::address::{Chunk, PAGE_BYTES, PageMask, PageRange, Pages, byte_len};
use crate::broadcast::QuietSignal;
use crate::coherence::{Access, Action, Data, FenceId, Machine, Message, Time};
use crate::fault::Waiter;
use crate::file_view::FileView;
use crate::frames::{self, Frames};
use crate::history::History;
use crate::pool::{self, Pool};
use crate::space::{AddressSpace, FileBacking, FileId, Touch};
use crate::timer::Timer;
use crate::tuning::SHARDS;
use crate::{broadcast, tracing, wire};

/// What is mapped. While it is read-locked, the kernel's protections agree with it.
#[derive(Default)]
pub(crate) struct Map {
    pub space: AddressSpace,
    /// On the origin only.
    pub files: HashMap<FileId, FileView>,
    /// How many of them are shared. Mostly none is, and then reads and writes of files need not look at them.
    pub shared_files: usize,
    /// What a trace is to call the mapping being made.
    pub label: &'static str,
}

/// The protocol for every [`SHARDS`]th chunk. Its actions are carried out under its lock, which keeps them in order.
pub(crate) struct Shard {
    pub machine: Machine<Waiter>,
    pub history: History,
    /// Dropped as each fence falls quiet.
    pub awaited_fences: Vec<(FenceId, Arc<QuietSignal>)>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub faults: AtomicU64,
    pages_in: AtomicU64,
    pages_out: AtomicU64,
    resident: AtomicU64,
    peak_resident: AtomicU64,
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
    pub(crate) map: RwLock<Map>,
    pub(crate) shards: [Mutex<Shard>; SHARDS],
    pub(crate) frames: Frames,
    pub(crate) counters: Counters,
    pub(crate) pool: Pool,
    endpoint: OnceLock<Endpoint>,
    timer: Timer,
    epoch: Instant,
    fail: fn(Arguments<'_>) -> !,
}

impl Memory {
    /// Registers the handlers of message kinds 0 to 15. `fail` ends the job, when going on could lose a page.
    pub fn new(
        frames: Frames,
        cap_bytes: u64,
        node: NodeId,
        nodes: usize,
        builder: &mut Builder,
        fail: fn(Arguments<'_>) -> !,
    ) -> &'static Self {
        let shard = |_| {
            Mutex::new(Shard {
                machine: Machine::new(node, nodes),
                history: History::default(),
                awaited_fences: Vec::new(),
            })
        };
        let memory = Box::leak(Box::new(Self {
            node,
            changing: Mutex::new(0),
            map: RwLock::default(),
            shards: std::array::from_fn(shard),
            frames,
            counters: Counters::default(),
            pool: Pool::new(cap_bytes),
            endpoint: OnceLock::new(),
            timer: Timer::default(),
            epoch: Instant::now(),
            fail,
        }));
        wire::register(builder, memory);
        broadcast::register(builder, memory);
        pool::register(builder, memory);
        memory
    }

    /// Every node must have done this before the origin maps anything.
    pub fn attach(&self, endpoint: Endpoint) {
        self.endpoint.get_or_init(|| endpoint);
    }

    /// Ends holds on time. With more than one node, each gives this a thread.
    pub fn run_timer(&self) -> ! {
        loop {
            self.timer.wait();
            let map = self.map.read();
            for shard in &self.shards {
                self.drive(&map, &mut shard.lock(), &[], Machine::handle_timeout);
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

    /// What the protocol is waiting for on this node, a line each.
    pub fn describe_waits(&self) -> Vec<String> {
        self.shards.iter().flat_map(|shard| shard.lock().machine.describe_waits()).collect()
    }

    /// Looks at this node's copy of the map. `look` must not touch guest memory.
    pub fn with_space<T>(&self, look: impl FnOnce(&AddressSpace) -> T) -> T {
        look(&self.map.read().space)
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        self.endpoint.get().expect("nodes attach before the program starts")
    }

    pub(crate) fn fail(&self, cause: Arguments<'_>) -> ! {
        (self.fail)(cause)
    }

    pub(crate) fn must<T>(&self, what: &str, result: Result<T, impl Display>) -> T {
        result.unwrap_or_else(|error| self.fail(format_args!("node {} cannot {what}: {error}", self.node)))
    }

    pub(crate) fn now(&self) -> Time {
        self.epoch.elapsed()
    }

    pub(crate) fn shard(&self, chunk: Chunk) -> &Mutex<Shard> {
        &self.shards[chunk.0 as usize % SHARDS]
    }

    pub(crate) fn receive(&self, from: NodeId, message: Message, payload: &[u8]) {
        self.counters.pages_in.fetch_add((payload.len() / PAGE_BYTES) as u64, Relaxed);
        if let Message::Bequest(data) = message {
            self.pool.recency.lock().note_arrival(data.need.chunk(), false);
        }
        let map = self.map.read();
        let mut shard = self.shard(message.need().chunk()).lock();
        self.drive(&map, &mut shard, payload, |machine, now| machine.handle_message(now, from, message));
    }

    /// Gives the machine one event, and does all that follows from it.
    pub(crate) fn drive(
        &self,
        map: &Map,
        shard: &mut Shard,
        payload: &[u8],
        event: impl FnOnce(&mut Machine<Waiter>, Time),
    ) {
        event(&mut shard.machine, self.now());
        self.drain(map, shard, payload);
    }

    fn drain(&self, map: &Map, shard: &mut Shard, payload: &[u8]) {
        let mut own_loads = Vec::new();
        while let Some(action) = shard.machine.poll_action() {
            tracing::action(&action);
            action.loses().into_iter().for_each(|pages| shard.history.note_loss(pages));
            match action {
                Action::Load { to, data } if to == self.node => own_loads.push(data),
                Action::Quiet(id) => {
                    let quiet = shard.awaited_fences.iter().position(|(awaited, _)| *awaited == id);
                    drop(quiet.map(|index| shard.awaited_fences.swap_remove(index)));
                }
                action => self.carry_out(map, action, payload),
            }
        }
        for wanted in own_loads {
            let data = readable_part(map, wanted);
            let mut contents = vec![0; data.mask.count() * PAGE_BYTES];
            self.read_file(map, data.pages(), &mut contents);
            self.drive(map, shard, &contents, |machine, now| {
                machine.handle_message(now, self.node, Message::Data(data))
            });
        }
        if let Some(due) = shard.machine.poll_timeout() {
            self.timer.ring_by(self.epoch + due);
        }
    }

    fn carry_out(&self, map: &Map, action: Action<Waiter>, payload: &[u8]) {
        match action {
            Action::Send(to, message) => self.must("send", wire::send(self.endpoint(), to, message, |_| ())),
            Action::Multicast(to, message) => self.must("send", wire::invalidate(self.endpoint(), to, message)),
            Action::Transfer { to, message, surrender } => self.send_pages(to, message, |pages, into| {
                self.read_pages(map, pages, into);
                if surrender {
                    pages.runs().for_each(|run| self.drop_run(&run));
                }
            }),
            Action::Load { to, data } => {
                let data = readable_part(map, data);
                self.send_pages(to, Message::Data(data), |pages, into| self.read_file(map, pages, into));
            }
            Action::Install { pages, writable } => {
                self.pool.recency.lock().note_arrival(pages.chunk, true);
                for (run, bytes) in runs_with_offsets(pages) {
                    self.install_run(&run, payload[bytes].as_ptr(), writable);
                }
            }
            Action::Zero { pages, access } => {
                pages.runs().for_each(|run| self.must("map a page", self.frames.zero(&run, access == Access::Write)));
                self.count_resident(pages.mask.count() as u64);
                self.pool.recency.lock().note_arrival(pages.chunk, true);
            }
            Action::Protect(pages) => self.set_writable(pages, false),
            Action::Unprotect(pages) => self.set_writable(pages, true),
            Action::Drop(pages) => pages.runs().for_each(|run| self.drop_run(&run)),
            Action::Wake(waiter, outcome) => waiter.wake(outcome),
            Action::Released(pages) => self.pool.note_released(pages.mask.count()),
            Action::Quiet(_) => unreachable!("`drain` takes these"),
        }
    }

    fn send_pages(&self, to: NodeId, message: Message, fill: impl FnOnce(Pages, &mut [u8])) {
        let pages = message.contents().expect("only such a message is transferred");
        self.counters.pages_out.fetch_add(pages.mask.count() as u64, Relaxed);
        self.must("send", wire::send(self.endpoint(), to, message, |into| fill(pages, into)));
    }

    fn set_writable(&self, pages: Pages, writable: bool) {
        pages.runs().for_each(|run| self.must("protect a page", self.frames.set_writable(&run, writable)));
    }

    pub(crate) fn install_run(&self, run: &PageRange, source: *const u8, writable: bool) {
        self.must("map a page", self.frames.install(run, source, writable));
        self.count_resident(run.end - run.start);
    }

    pub(crate) fn drop_run(&self, run: &PageRange) {
        self.must("drop a page", frames::drop_pages(run));
        self.count_dropped(run.end - run.start);
    }

    fn count_resident(&self, pages: u64) {
        let resident = self.counters.resident.fetch_add(pages, Relaxed) + pages;
        self.counters.peak_resident.fetch_max(resident, Relaxed);
        self.pool.note_resident(resident);
        tracing::residency(resident - pages, resident, self.pool.cap());
    }

    pub(crate) fn resident_pages(&self) -> u64 {
        self.counters.resident.load(Relaxed)
    }

    pub(crate) fn count_dropped(&self, pages: u64) {
        let before = self.counters.resident.fetch_sub(pages, Relaxed);
        tracing::residency(before, before - pages, self.pool.cap());
    }

    /// Copies out pages that the locked shard has present.
    pub(crate) fn read_pages(&self, map: &Map, pages: Pages, into: &mut [u8]) {
        for (run, bytes) in runs_with_offsets(pages) {
            let accessible = map.space.permits_all(&run, Touch::Read);
            self.must("read a page", self.frames.read(&run, accessible, &mut into[bytes]));
        }
    }

    fn read_file(&self, map: &Map, pages: Pages, into: &mut [u8]) {
        for (run, bytes) in runs_with_offsets(pages) {
            let (view, backing) = map.file_at(&run);
            self.must("read a mapped file", view.read(backing.file_page(run.start), &mut into[bytes]));
        }
    }
}

impl Map {
    /// The file behind pages that one mapping holds.
    pub(crate) fn file_at(&self, pages: &PageRange) -> (&FileView, FileBacking) {
        let backing = self.space.find(pages.start).and_then(|(_, region)| region.backing);
        let backing = backing.expect("a fence keeps a mapping in place while its pages are requested");
        (&self.files[&backing.file], backing)
    }
}

/// `data`, less the pages past the end of their file.
fn readable_part(map: &Map, data: Data) -> Data {
    let readable = data.pages().runs().map(|run| {
        let (view, backing) = map.file_at(&run);
        let count = view.readable_pages(backing.file_page(run.start), run.end - run.start);
        data.need.chunk().mask_of(&(run.start..run.start + count))
    });
    Data { mask: readable.fold(PageMask::NONE, |all, run| all | run), ..data }
}

/// Each run of `pages`, with its place in a buffer that holds them end to end.
fn runs_with_offsets(pages: Pages) -> impl Iterator<Item = (PageRange, std::ops::Range<usize>)> {
    pages.runs().scan(0, |offset, run| {
        let bytes = *offset..*offset + byte_len(&run);
        *offset = bytes.end;
        Some((run, bytes))
    })
}
