//! The job's one account of what its processes want of each node. Only those that are awake are in it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU64};

use super::{MOST_MEMBERS, ProcessTable, now};

/// Far longer than a decision takes.
const LOCK_NANOS: i64 = 5_000_000;

#[repr(C)]
pub(super) struct Loads {
    locked_until: AtomicI64,
    /// A bit for each entry that has a load.
    loaded: [AtomicU64; MOST_MEMBERS / 64],
}

impl Loads {
    pub fn drop_load(&self, index: usize) {
        self.loaded[index / 64].fetch_and(!(1 << (index % 64)), SeqCst);
    }

    fn indices(&self) -> impl Iterator<Item = usize> {
        let bits = |word: u64| {
            std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1))).take_while(|it| *it != 0)
        };
        let words = self.loaded.iter().enumerate();
        words.flat_map(move |(at, word)| {
            bits(word.load(SeqCst)).map(move |rest| at * 64 + rest.trailing_zeros() as usize)
        })
    }
}

impl ProcessTable {
    /// The process has fallen asleep.
    pub fn drop_load(&self) {
        self.own_index().inspect(|index| self.loads.drop_load(*index));
    }

    /// `decide` is given the others' load on each node, and gives this process's. Processes take turns, or all would
    /// move to the same empty node.
    pub fn place<T>(&self, nodes: usize, decide: impl FnOnce(Vec<f64>) -> (T, Vec<f64>)) -> T {
        let Loads { locked_until, loaded } = &self.loads;
        let started = loop {
            let (held_until, now) = (locked_until.load(SeqCst), now());
            if held_until < now && locked_until.compare_exchange(held_until, now + LOCK_NANOS, SeqCst, SeqCst).is_ok() {
                break now;
            }
            std::thread::yield_now();
        };
        let (mut background, own) = (vec![0.0; nodes], self.own_index());
        let others = self.loads.indices().filter(|index| Some(*index) != own).map(|index| &self.entries[index]);
        for entry in others.filter(|entry| started < entry.fresh_until.load(Relaxed)) {
            let loads = entry.loads.iter().map(|load| f64::from(f32::from_bits(load.load(Relaxed))));
            background.iter_mut().zip(loads).for_each(|(sum, load)| *sum += load);
        }
        let (decision, loads) = decide(background);
        if let Some(index) = own {
            let entry = &self.entries[index];
            entry.loads.iter().zip(loads).for_each(|(known, load)| known.store((load as f32).to_bits(), Relaxed));
            entry.refresh();
            loaded[index / 64].fetch_or(1 << (index % 64), SeqCst);
        }
        let _ = locked_until.compare_exchange(started + LOCK_NANOS, 0, SeqCst, SeqCst);
        decision
    }
}
