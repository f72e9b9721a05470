//! The order in which a node's chunks are offered for eviction.
//!
//! Nothing tells which resident pages are in use, so a chunk shows its worth by coming back soon after it was evicted.
//! It is then hot, and goes only when few cold chunks are left. A long scan never comes back soon, and so passes
//! through the cold queue without touching the hot one.
#![forbid(unsafe_code)]

use std::collections::{HashMap, VecDeque};

use crate::address::Chunk;

/// The cold queue keeps at least one chunk in this many, so that a stream is not evicted before it is used.
const COLD_SHARE: usize = 4;

#[derive(Clone, Copy)]
enum Standing {
    Queued,
    /// After this many evictions in all.
    Evicted(usize),
}

#[derive(Default)]
pub(crate) struct Recency {
    cold: VecDeque<Chunk>,
    hot: VecDeque<Chunk>,
    standings: HashMap<Chunk, Standing>,
    evictions: usize,
}

impl Recency {
    /// Pages of `chunk` have come; `is_wanted` if a thread here asked for them.
    pub(crate) fn note_arrival(&mut self, chunk: Chunk, is_wanted: bool) {
        match self.standings.insert(chunk, Standing::Queued) {
            Some(Standing::Queued) => {}
            Some(Standing::Evicted(then)) if is_wanted && self.evictions - then < self.len() => {
                self.hot.push_back(chunk)
            }
            _ => self.cold.push_back(chunk),
        }
    }

    pub(crate) fn take_victim(&mut self) -> Option<Chunk> {
        let takes_cold = self.hot.is_empty() || self.cold.len() * COLD_SHARE > self.len();
        let victim = if takes_cold { self.cold.pop_front() } else { self.hot.pop_front() }?;
        self.evictions += 1;
        self.standings.insert(victim, Standing::Evicted(self.evictions));
        Some(victim)
    }

    pub(crate) fn len(&self) -> usize {
        self.cold.len() + self.hot.len()
    }

    /// Every chunk that may have pages here, the cold ones first.
    pub(crate) fn all(&self) -> Vec<Chunk> {
        self.cold.iter().chain(&self.hot).copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_long_scan_does_not_flush_the_hot_set() {
        let (mut recency, mut resident, mut hot_misses) = (Recency::default(), HashSet::new(), 0);
        for step in 0..10_000 {
            for chunk in [Chunk(step % 20), Chunk(1000 + step % 300)] {
                if resident.insert(chunk) {
                    recency.note_arrival(chunk, true);
                    hot_misses += usize::from(chunk.0 < 20);
                }
                if resident.len() > 100 {
                    resident.remove(&recency.take_victim().unwrap());
                }
            }
        }
        // Once to come in, and once to show that they are hot.
        assert_eq!(hot_misses, 40);
    }
}
