//! When pages leave and arrive by way of the [`SpareFrames`]. What cannot be moved is copied.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::Pager;
use crate::address::{PAGE_BYTES, PageRange};
use crate::frames::spare::SpareFrames;
use crate::map::Map;
use crate::space::{Protection, Region};
use crate::tuning::{FAR_PAGES, SHORTEST_REUSED_RUN, SPARE_FRAME_LIFETIME};

#[derive(Default)]
enum Stock {
    /// Most processes never send a run.
    #[default]
    Unopened,
    Unavailable,
    Open {
        frames: SpareFrames,
        last_used: Instant,
    },
}

pub(crate) struct Moves {
    /// So a move interrupts no other.
    has_one_core: bool,
    stock: Mutex<Stock>,
    /// As of the last use, for those who do not want the lock.
    spare_pages: AtomicU64,
}

impl Moves {
    pub(super) fn new(cores: usize) -> Self {
        Self { has_one_core: cores == 1, stock: Mutex::default(), spare_pages: AtomicU64::new(0) }
    }
}

impl Pager {
    /// Gives how many of the run's first pages it has copied out and unmapped.
    pub(super) fn move_out(&self, map: &Map, run: &PageRange, into: &mut [u8]) -> u64 {
        // Without room, pages leave so that their frames become free.
        if !self.pool.has_room_for(self.moves.spare_pages.load(Relaxed) * PAGE_BYTES as u64) {
            return 0;
        }
        let moved = self.with_spare_frames(map, run, |spare| spare.take_out(&self.frames, run, into));
        self.pool.count_dropped(moved);
        moved
    }

    /// Gives how many of the run's first pages it has mapped, writable.
    pub(super) fn move_in(&self, map: &Map, run: &PageRange, contents: &[u8]) -> u64 {
        let pays = self.moves.has_one_core || run.end - run.start >= SHORTEST_REUSED_RUN;
        if !pays || self.moves.spare_pages.load(Relaxed) == 0 {
            return 0;
        }
        let moved = self.with_spare_frames(map, run, |spare| {
            self.link.must("map a page", spare.put_in(&self.frames, run, contents))
        });
        self.pool.count_resident(moved);
        moved
    }

    /// A thread that finds the frames in use copies instead, and so never waits for another shard.
    fn with_spare_frames(&self, map: &Map, run: &PageRange, work: impl FnOnce(&mut SpareFrames) -> u64) -> u64 {
        let is_plain = |(extent, region): (PageRange, Region)| {
            run.end <= extent.end && region.protection == Protection::READ_WRITE
        };
        let is_fit = map.space.find(run.start).is_some_and(is_plain);
        let Some(mut stock) = is_fit.then(|| self.open_stock()).flatten() else { return 0 };
        let Stock::Open { frames, last_used } = &mut *stock else { return 0 };
        let moved = work(frames);
        *last_used = Instant::now();
        if self.moves.spare_pages.swap(frames.count(), Relaxed) == 0 {
            self.timer.ring_by(*last_used + SPARE_FRAME_LIFETIME, None);
        }
        moved
    }

    fn open_stock(&self) -> Option<MutexGuard<'_, Stock>> {
        let mut stock = self.moves.stock.try_lock()?;
        if matches!(*stock, Stock::Unopened) {
            let open = |frames| Stock::Open { frames, last_used: Instant::now() };
            *stock = SpareFrames::new(&self.frames).map_or(Stock::Unavailable, open);
        }
        Some(stock)
    }

    /// After frames have come from the kernel. Spare ones never raise the node's peak by more than one batch.
    pub(super) fn keep_below_peak(&self) {
        let room = self.pool.peak_resident.load(Relaxed).saturating_sub(self.pool.resident_pages());
        if self.moves.spare_pages.load(Relaxed) > room + FAR_PAGES {
            self.trim_spare_frames(|_| room);
        }
    }

    pub(super) fn expire_spare_frames(&self) {
        if self.moves.spare_pages.load(Relaxed) > 0 {
            self.trim_spare_frames(|last_used| if last_used.elapsed() < SPARE_FRAME_LIFETIME { u64::MAX } else { 0 });
        }
    }

    fn trim_spare_frames(&self, kept: impl FnOnce(Instant) -> u64) {
        let Stock::Open { frames, last_used } = &mut *self.moves.stock.lock() else { return };
        self.link.must("drop a page", frames.trim(kept(*last_used)));
        self.moves.spare_pages.store(frames.count(), Relaxed);
        if frames.count() > 0 {
            self.timer.ring_by(*last_used + SPARE_FRAME_LIFETIME, None);
        }
    }
}
