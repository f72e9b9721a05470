//! What joining the other nodes late, and leaving them early, means for the memory.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use dex_comm::Endpoint;

use super::Mappings;
use super::centralized::Centralization;
use crate::address::{Chunk, GUEST_PAGES, PageMask, Pages};
use crate::coherence::Access;

impl Mappings {
    /// The other nodes are ready, and have been given this memory's handlers.
    pub fn attach_peers(&self, endpoint: Endpoint) {
        let mut change = self.change();
        change.start_paging();
        *self.centralization.lock() = Centralization::new(endpoint.nodes());
        self.pager.is_centralized.store(true, SeqCst);
        self.link.join_peers(endpoint);
    }

    /// After [`crate::Link::begin_leaving`], when all threads are at the origin: brings every page there, whatever its cap, and
    /// forgets the other nodes. False means that one is still busy.
    pub fn leave_peers(&self) -> bool {
        self.pool.set_cap(GUEST_PAGES.end.0);
        if self.link.nodes() == 1 {
            return true;
        }
        self.centralize();
        let mut change = self.change();
        if !self.pager.is_centralized() {
            return false;
        }
        let mut wanted = BTreeMap::<Chunk, PageMask>::new();
        for (_, holding) in self.survey_others(&GUEST_PAGES) {
            let mask = wanted.entry(holding.chunk).or_default();
            *mask = *mask | holding.present;
        }
        for (chunk, mask) in wanted {
            self.faults.fetch_pages(&mut change.faulter, Pages { chunk, mask }, GUEST_PAGES.start, Access::Write);
        }
        let _fence = change.fence(&GUEST_PAGES);
        self.link.leave_peers(|| {
            self.pager.is_centralized.store(false, SeqCst);
            *self.centralization.lock() = Centralization::new(1);
        });
        true
    }
}
