//! Sums by key in bounded memory, of which only the costliest matter.

use std::cmp::Reverse;
use std::hash::Hash;

use rustc_hash::FxHashMap;

pub trait Costly: Default {
    fn cost(&self) -> u64;
}

/// How often threads waited, and how long in all.
#[derive(Clone, Copy, Default)]
pub struct Waits {
    pub count: u64,
    pub total_ns: u64,
}

impl Waits {
    pub fn add(&mut self, wait_ns: u64) {
        *self += Self { count: 1, total_ns: wait_ns };
    }
}

impl std::ops::AddAssign for Waits {
    fn add_assign(&mut self, other: Self) {
        *self = Self { count: self.count + other.count, total_ns: self.total_ns.saturating_add(other.total_ns) };
    }
}

impl Costly for Waits {
    fn cost(&self) -> u64 {
        self.total_ns
    }
}

/// Once it has `MOST` keys, it forgets the cheaper half.
pub struct Tally<K, V, const MOST: usize>(FxHashMap<K, V>);

impl<K, V, const MOST: usize> Default for Tally<K, V, MOST> {
    fn default() -> Self {
        Self(FxHashMap::default())
    }
}

impl<K: Hash + Eq, V: Costly, const MOST: usize> Tally<K, V, MOST> {
    pub fn entry(&mut self, key: K) -> &mut V {
        if self.0.len() >= MOST && !self.0.contains_key(&key) {
            let mut entries: Vec<_> = self.0.drain().collect();
            entries.select_nth_unstable_by_key(MOST / 2, |(_, value)| Reverse(value.cost()));
            self.0.extend(entries.into_iter().take(MOST / 2));
        }
        self.0.entry(key).or_default()
    }

    /// The costliest first.
    pub fn ranked(&self) -> Vec<(&K, &V)> {
        let mut entries: Vec<_> = self.0.iter().collect();
        entries.sort_by_key(|(_, value)| Reverse(value.cost()));
        entries
    }
}
