//! What joining the other nodes late, and leaving them early, means for the memory.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Message, Mode, Request};
use rangemap::RangeSet;

use super::Mappings;
use super::centralized::Centralization;
use crate::address::{CHUNK_PAGES, Chunk, GUEST_PAGES, PageMask, Pages};
use crate::coherence::Access;
use crate::link::messages;

/// So that they fit a message.
const MOST_CANDIDATE_RUNS: usize = 256;

/// The chunks that relatives probably have too, the longest run first.
#[derive(Encode, Decode)]
struct CacheCandidates(Vec<Range<Chunk>>);

messages! {
    56 "cache_candidates" CacheCandidates -> ();
}

pub(super) fn register(builder: &mut Builder, mappings: &'static Mappings) {
    builder.serve::<CacheCandidates>(Mode::Inline, move |_, incoming, responder| {
        mappings.pager.set_candidates(incoming.message.0);
        mappings.link.sent(responder.reply(&()));
    });
}

impl Mappings {
    /// The other nodes are ready, and have been given this memory's handlers.
    pub fn attach_peers(&self, endpoint: Endpoint) {
        let mut change = self.change();
        change.start_paging();
        *self.centralization.lock() = Centralization::new(endpoint.nodes());
        self.pager.is_centralized.store(true, SeqCst);
        if let candidates @ [_, ..] = &self.chunks_shared_since_fork()[..] {
            self.link.reached(endpoint.request_all(endpoint.peers(), &CacheCandidates(candidates.to_vec()), None));
        }
        self.link.join_peers(endpoint);
    }

    fn chunks_shared_since_fork(&self) -> Vec<Range<Chunk>> {
        let Some(pagemap) = &self.pager.frames.pagemap else { return Vec::new() };
        let whole = self.pager.holdings(&GUEST_PAGES).into_iter().filter(|holding| holding.present == PageMask::ALL);
        let held = RangeSet::from_iter(whole.map(|holding| holding.chunk.pages()));
        let shared = held.iter().flat_map(|run| pagemap.pages_shared_since_fork(run).unwrap_or_default());
        let mut runs = Vec::from_iter(shared.map(|run| Chunk(run.start.0.div_ceil(CHUNK_PAGES))..run.end.chunk()));
        runs.retain(|run| !run.is_empty());
        runs.sort_by_key(|run| Reverse(run.end.0 - run.start.0));
        runs.truncate(MOST_CANDIDATE_RUNS);
        runs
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
