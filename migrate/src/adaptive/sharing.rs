//! Which threads exchange pages. Two that wait for the same page are linked, by as much as they have waited.

use std::collections::BTreeMap;
use std::time::Duration;

use dex_dsm::PageNumber;
use petgraph::unionfind::UnionFind;

use super::tuning::{SHARING_MEMORY, STRONG_LINK_SHARE, WAITERS_PER_PAGE};
use super::{PageWait, SlotIndex};

/// In seconds of waiting; a link that has faded to this is dropped.
const WEAKEST_LINK: f64 = 1e-6;

#[derive(Debug, Default)]
pub struct SharingGraph {
    now: Duration,
    /// Who last waited for each page and when, the latest last.
    waiters: BTreeMap<PageNumber, Vec<(SlotIndex, Duration)>>,
    links: BTreeMap<(SlotIndex, SlotIndex), f64>,
}

impl SharingGraph {
    pub fn advance(&mut self, now: Duration) {
        let fading = libm::exp(-(now - std::mem::replace(&mut self.now, now)).div_duration_f64(SHARING_MEMORY));
        self.links.retain(|_, weight| {
            *weight *= fading;
            *weight > WEAKEST_LINK
        });
        self.waiters.retain(|_, waiters| {
            waiters.retain(|(_, when)| now - *when < SHARING_MEMORY);
            !waiters.is_empty()
        });
    }

    pub fn note_wait(&mut self, slot: SlotIndex, (page, wait): PageWait) {
        let waiters = self.waiters.entry(page).or_default();
        waiters.retain(|(other, _)| *other != slot);
        for (other, _) in waiters.iter() {
            *self.links.entry((slot.min(*other), slot.max(*other))).or_default() +=
                wait.as_secs_f64() / waiters.len() as f64;
        }
        if waiters.len() == WAITERS_PER_PAGE {
            waiters.remove(0);
        }
        waiters.push((slot, self.now));
    }

    /// Partitions the first `slots` slots by their strong links.
    pub fn clusters(&self, slots: usize) -> UnionFind<SlotIndex> {
        let mut strongest = vec![0.0_f64; slots];
        for (&(one, other), weight) in &self.links {
            [one, other].into_iter().for_each(|slot| strongest[slot] = strongest[slot].max(*weight));
        }
        let mut clusters = UnionFind::new(slots);
        for (&(one, other), weight) in &self.links {
            if *weight >= STRONG_LINK_SHARE * strongest[one].max(strongest[other]) {
                clusters.union(one, other);
            }
        }
        clusters
    }
}
