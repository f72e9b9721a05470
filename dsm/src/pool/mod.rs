//! How many pages a node has, how many it may have, and which to give up first.

mod recency;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use dex_comm::Event;
use parking_lot::{Condvar, Mutex, RwLock};
use recency::Recency;

use crate::address::{CHUNK_PAGES, PAGE_BYTES};
use crate::tracing;
use crate::tuning::{LARGEST_SLACK_PAGES, MOST_EVICTED_AT_ONCE, SLACK_SHARE};

pub struct Pool {
    cap: AtomicU64,
    resident: AtomicU64,
    pub(crate) peak_resident: AtomicU64,
    pub(crate) recency: Mutex<Recency>,
    /// Write-locked on the origin while it needs to keep all the pages that it gathers.
    pub(crate) permit: RwLock<()>,
    pub(crate) evicted: AtomicU64,
    /// Evictions under way. `landed` is notified when the last has ended.
    pub(crate) in_flight: AtomicUsize,
    pub(crate) landed: Event,
    /// Wakes the evictor.
    pub(crate) wanted: Event,
    waiting_for_room: (Mutex<()>, Condvar),
}

impl Pool {
    pub(crate) fn new(cap_bytes: u64) -> Self {
        Self {
            cap: AtomicU64::new(cap_bytes / PAGE_BYTES as u64),
            resident: AtomicU64::new(0),
            peak_resident: AtomicU64::new(0),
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
    pub(crate) fn slack(&self) -> u64 {
        (self.cap() / SLACK_SHARE).min(LARGEST_SLACK_PAGES)
    }

    pub(crate) fn batch_chunks(&self) -> u64 {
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

    pub(crate) fn set_cap(&self, pages: u64) {
        self.cap.store(pages, Relaxed);
        self.note_resident(self.resident_pages());
        self.note_room();
    }

    /// Whether this node is well short of evicting.
    pub(crate) fn has_room(&self) -> bool {
        self.has_room_for(0)
    }

    /// Whether it would be with so many bytes more.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.resident_pages() + bytes.div_ceil(PAGE_BYTES as u64) + 2 * self.slack() < self.cap()
    }

    /// Before a thread asks for more pages.
    pub(crate) fn await_room(&self) {
        if self.resident_pages() > self.cap() {
            let (lock, changed) = &self.waiting_for_room;
            changed.wait_while(&mut lock.lock(), |()| self.resident_pages() > self.cap());
        }
    }

    pub(crate) fn count_resident(&self, pages: u64) {
        let resident = self.resident.fetch_add(pages, Relaxed) + pages;
        self.peak_resident.fetch_max(resident, Relaxed);
        self.note_resident(resident);
        tracing::residency(resident - pages, resident, self.cap());
    }

    pub(crate) fn resident_pages(&self) -> u64 {
        self.resident.load(Relaxed)
    }

    pub(crate) fn count_dropped(&self, pages: u64) {
        let before = self.resident.fetch_sub(pages, Relaxed);
        tracing::residency(before, before - pages, self.cap());
    }
}
