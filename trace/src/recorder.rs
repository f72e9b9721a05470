//! This node's buffer of events.
//!
//! Its lock is a leaf, held only to append, so any thread may record under any other lock. Events are stamped under
//! it, so they are in order of time, and a [`Batch`] can promise that nothing earlier will follow.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bincode::{Decode, Encode};
use parking_lot::Mutex;

use crate::encoding::{self, decode_first};
use crate::{Categories, Category, Event, Record};

/// A batch ends once it has this much, so that it fits one message.
const BATCH_BYTES: usize = 64 << 10;
const USUAL_EVENT_BYTES: usize = 256;
/// 8 MiB, or about 300,000 events. The runtime empties the buffer many times a second.
const MOST_BATCHES: usize = 128;
/// Extra room for threads and mappings, without which the other events cannot be named.
const RESERVE_BATCHES: usize = 16;

static ON: AtomicU32 = AtomicU32::new(0);
static CLOCK: OnceLock<fn() -> u64> = OnceLock::new();
static BUFFER: Mutex<Buffer> = Mutex::new(Buffer { batches: VecDeque::new(), lost: 0, latest_ns: 0 });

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

/// Takes the oldest events out of the buffer.
pub fn take() -> Batch {
    let mut buffer = BUFFER.lock();
    if buffer.batches.len() > 1 {
        return buffer.batches.pop_front().expect("there are several");
    }
    buffer.admit_losses();
    let mut batch = buffer.batches.pop_front().unwrap_or_default();
    if buffer.batches.is_empty() {
        batch.until_ns = buffer.tick();
    }
    batch
}

#[inline(never)]
fn append(event: Event) {
    if let Event::ThreadArrive { tid, .. } = event {
        GUEST_THREAD.set(tid);
    }
    let is_essential = matches!(event.category(), Category::Threads | Category::Mappings);
    let mut buffer = BUFFER.lock();
    if buffer.batches.len() < MOST_BATCHES + if is_essential { RESERVE_BATCHES } else { 0 } {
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
    batches: VecDeque<Batch>,
    lost: u64,
    latest_ns: u64,
}

impl Buffer {
    fn tick(&mut self) -> u64 {
        self.latest_ns = self.latest_ns.max(now());
        self.latest_ns
    }

    fn push(&mut self, thread: i32, event: &Event) {
        let time_ns = self.tick();
        if self.batches.back().is_none_or(|batch| batch.bytes.len() >= BATCH_BYTES) {
            self.batches.push_back(Batch { bytes: Vec::with_capacity(BATCH_BYTES + USUAL_EVENT_BYTES), until_ns: 0 });
        }
        let batch = self.batches.back_mut().expect("one has just been made");
        encoding::append((time_ns, thread, event), &mut batch.bytes).expect("a vector takes any write");
        batch.until_ns = time_ns;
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
    /// No later batch of the node has an event before this.
    pub until_ns: u64,
}

impl Batch {
    /// From a node that does not exist yet.
    pub fn empty_until(until_ns: u64) -> Self {
        Self { until_ns, ..Self::default() }
    }

    pub fn into_records(self, node: u8) -> impl Iterator<Item = Record> {
        let mut offset = 0;
        std::iter::from_fn(move || {
            let ((time_ns, thread, event), len) = decode_first::<_, BATCH_BYTES>(&self.bytes[offset..])?;
            offset += len;
            Some(Record { time_ns, node, thread, event })
        })
    }
}
