//! The start of a program, before any thread or page has left the origin.
//!
//! Until then the origin is the home of every chunk and tells nobody of mapping changes, so loading libraries and
//! reading input cost no messages.

use std::sync::atomic::Ordering::{Acquire, Release};

use dex_comm::NodeSet;

use crate::address::GUEST_PAGES;
use crate::coherence::home_of;
use crate::mapping::replica::Edit;
use crate::memory::Memory;

impl Memory {
    /// Whether [`Self::end_solo`] has yet to be called.
    pub fn is_solo(&self) -> bool {
        self.is_solo.load(Acquire)
    }

    /// Gives the other nodes the map and their parts of the directory. No thread may go to one before this returns.
    pub fn end_solo(&self) {
        if !self.is_solo() {
            return;
        }
        let mut change = self.change();
        if !self.is_solo() {
            return;
        }
        let _fence = change.fence(&GUEST_PAGES);
        let (peers, nodes) = (self.endpoint().peers(), self.endpoint().nodes());
        let regions = change.regions(&GUEST_PAGES).into_iter();
        self.apply_on(peers, &regions.map(|(range, region)| Edit::Describe(range, region)).collect::<Vec<_>>());
        let mut parts = vec![Vec::new(); nodes];
        for adoption in self.shards.iter().flat_map(|shard| shard.lock().machine.share_directory(nodes)) {
            parts[home_of(adoption.pages.chunk, nodes).index()].push(adoption);
        }
        peers.iter().for_each(|home| self.adopt_on(NodeSet::only(home), &parts[home.index()]));
        self.is_solo.store(false, Release);
    }
}
