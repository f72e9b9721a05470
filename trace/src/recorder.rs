//! This node's buffer of events.
//!
//! Its lock is a leaf, held only to append, so any thread may record under any other lock. Events are stamped under
//! it, so they are in order of time, and a [`Batch`] can promise that nothing earlier will follow.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bincode::config::standard;
use bincode::{Decode, Encode};
use parking_lot::Mutex;

use crate::{Categories, Category, Event, Record};

/// About 200,000 events; the runtime empties the buffer many times a second.
pub const BUFFER_BYTES: usize = 4 << 20;
/// Extra room for threads and mappings, without which the other events cannot be named.
const RESERVE_BYTES: usize = 1 << 20;

static ON: AtomicU32 = AtomicU32::new(0);
static CLOCK: OnceLock<fn() -> u64> = OnceLock::new();
static BUFFER: Mutex<Buffer> = Mutex::new(Buffer { bytes: Vec::new(), events: 0, lost: 0, latest_ns: 0 });

thread_local! {
    static GUEST_THREAD: Cell<i32> = const { Cell::new(0) };
}

/// Costs one relaxed load while `category` is off.
#[inline]
pub fn record(category: Category, event: impl FnOnce() -> Event) {
    if is_on(category) {
        append(event());
    }
}

#[inline]
pub fn is_on(category: Category) -> bool {
    Categories(ON.load(Relaxed)).contains(category)
}

/// The job's clock in nanoseconds, for timing a wait; 0 while nothing is recorded.
#[inline]
pub fn now() -> u64 {
    CLOCK.get().map_or(0, |clock| clock())
}

/// The guest thread that the caller runs, or 0. It is known only while something is recorded.
pub fn guest_thread() -> i32 {
    GUEST_THREAD.get()
}

pub fn start(categories: Categories, clock: fn() -> u64) {
    CLOCK.get_or_init(|| clock);
    ON.store(categories.with(Category::Threads).0, Relaxed);
}

/// Takes no lock, so a forked child may call it.
pub fn stop() {
    ON.store(0, Relaxed);
}

/// Empties the buffer.
pub fn take() -> Batch {
    let mut buffer = BUFFER.lock();
    buffer.admit_losses();
    let until_ns = buffer.tick();
    Batch { bytes: std::mem::take(&mut buffer.bytes), events: std::mem::take(&mut buffer.events), until_ns }
}

#[inline(never)]
fn append(event: Event) {
    if let Event::ThreadArrive { tid, .. } = event {
        GUEST_THREAD.set(tid);
    }
    let is_essential = matches!(event.category(), Category::Threads | Category::Mappings);
    let mut buffer = BUFFER.lock();
    if buffer.bytes.len() < BUFFER_BYTES + if is_essential { RESERVE_BYTES } else { 0 } {
        buffer.admit_losses();
        buffer.push(GUEST_THREAD.get(), &event);
    } else {
        buffer.lost += 1;
        if buffer.lost == 1 {
            // Marks where the gap begins; its size is known only later.
            buffer.push(0, &Event::Lost { events: 0 });
        }
    }
    if matches!(event, Event::ThreadLeave { .. } | Event::ThreadExit { .. }) {
        GUEST_THREAD.set(0);
    }
}

struct Buffer {
    bytes: Vec<u8>,
    events: u64,
    lost: u64,
    latest_ns: u64,
}

impl Buffer {
    fn tick(&mut self) -> u64 {
        self.latest_ns = self.latest_ns.max(now());
        self.latest_ns
    }

    fn push(&mut self, thread: i32, event: &Event) {
        let entry = (self.tick(), thread, event);
        bincode::encode_into_std_write(entry, &mut self.bytes, standard()).expect("a vector takes any write");
        self.events += 1;
    }

    fn admit_losses(&mut self) {
        if self.lost > 0 {
            let events = std::mem::take(&mut self.lost);
            self.push(0, &Event::Lost { events });
        }
    }
}

/// Events of one node, in order of time.
#[derive(Debug, Default, Encode, Decode)]
pub struct Batch {
    bytes: Vec<u8>,
    events: u64,
    /// No later batch of the node has an event before this.
    pub until_ns: u64,
}

impl Batch {
    pub fn into_records(self, node: u8) -> impl Iterator<Item = Record> {
        let mut offset = 0;
        (0..self.events).map_while(move |_| {
            let ((time_ns, thread, event), len) = bincode::decode_from_slice(&self.bytes[offset..], standard()).ok()?;
            offset += len;
            Some(Record { time_ns, node, thread, event })
        })
    }
}
