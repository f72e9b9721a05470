//! Read-only copies that this process shares with its relatives on the node, through the [`ChunkCache`].
//!
//! The origin names the **candidates**: chunks that it has shared with others since a fork. Such a chunk is asked for whole, with
//! the digest of what the cache has in its place. That **offer** follows the request to the holder, which sends no contents if its
//! own are the same. The protocol knows nothing of this: to it, a cached chunk is a read-only copy like any other. Before anything
//! but reading is done to one, it turns into such a copy, and stops being a candidate.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dex_comm::NodeId;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::{Pager, Shard};
use crate::address::{CHUNK_PAGES, Chunk, PageMask, PageNumber, PageRange, Pages};
use crate::coherence::{Access, Action, Demand, Message, Recall, Want};
use crate::frames;
use crate::frames::chunk_cache::{CHUNK_BYTES, ChunkCache, Claim, Digest};
use crate::map::Map;
use crate::space::{Protection, Touch};
use crate::tuning::CATCH_UP_SLICE;

/// A relative's request may be behind others of its own, or its origin may have been stopped.
const LONGEST_WAIT_FOR_RELATIVE: Duration = Duration::from_millis(20);
/// 16 GiB. The kernel keeps a file's locks in a list, so scattered chunks get dearer with their number.
const MOST_CANDIDATES: u64 = 1 << 16;

#[derive(Default)]
pub(crate) struct Caching {
    cache: OnceLock<ChunkCache>,
    candidates: OnceLock<Mutex<RangeSet<Chunk>>>,
    mapped_pages: AtomicU64,
}

/// One shard's part.
#[derive(Default)]
pub(crate) struct CachedChunks {
    mapped: BTreeSet<Chunk>,
    /// For as long as the chunk is being asked for.
    claims: BTreeMap<Chunk, Claim>,
    /// By the requester and the page that name their transaction.
    offers: BTreeMap<(NodeId, PageNumber), Digest>,
}

/// How to ask for pages.
#[derive(PartialEq, Eq)]
pub(crate) enum Asking {
    AsPlanned,
    ForWholeChunk,
    /// A relative is fetching the chunk.
    NotYet,
}

impl Pager {
    /// Before the node connects.
    pub fn use_cache(&self, cache: ChunkCache) {
        self.caching.cache.get_or_init(|| cache);
    }

    /// Each may come to cost two of the kernel's mappings, and half of those are left for the program's.
    pub(crate) fn set_candidates(&self, runs: Vec<Range<Chunk>>) {
        let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok().and_then(|it| it.trim().parse().ok());
        let mut room = MOST_CANDIDATES.min(limit.unwrap_or(0_u64) / 4);
        let within_room = |run: Range<Chunk>| {
            let count = run.end.0.saturating_sub(run.start.0).min(room);
            room -= count;
            (count > 0).then(|| run.start..Chunk(run.start.0 + count))
        };
        if self.caching.cache.get().is_some() {
            self.caching.candidates.get_or_init(|| Mutex::new(runs.into_iter().filter_map(within_room).collect()));
        }
    }

    /// The pages that this process has mapped of the cache, and all that are in it.
    pub(crate) fn cached_pages(&self) -> (u64, u64) {
        let mapped = self.caching.mapped_pages.load(Relaxed);
        (mapped, self.caching.cache.get().filter(|_| mapped > 0).map_or(0, ChunkCache::pages))
    }

    fn cache_for(&self, chunk: Chunk) -> Option<&ChunkCache> {
        self.caching.candidates.get()?.lock().contains(&chunk).then(|| self.caching.cache.get())?
    }

    fn strike_candidate(&self, chunk: Chunk) {
        if let Some(candidates) = self.caching.candidates.get() {
            candidates.lock().remove(chunk..Chunk(chunk.0 + 1));
        }
    }

    /// For a thread that needs `page`, and has no lock. Waiting a little saves sending its chunk twice.
    pub(crate) fn await_relative(&self, page: PageNumber) {
        let Some(cache) = self.cache_for(page.chunk()) else { return };
        let deadline = Instant::now() + LONGEST_WAIT_FOR_RELATIVE;
        while cache.is_being_filled(page.chunk()) && Instant::now() < deadline {
            std::thread::sleep(CATCH_UP_SLICE);
        }
    }

    /// The request must be made before the shard is unlocked.
    pub(crate) fn prepare_request(&self, map: &Map, shard: &mut Shard, chunk: Chunk, access: Access) -> Asking {
        let whole = Pages { chunk, mask: PageMask::ALL };
        let may_share = access == Access::Read
            && self.caching.candidates.get().is_some()
            && shard.machine.requestable(whole, access) == whole.mask
            && is_plain(map, chunk);
        let Some(cache) = may_share.then(|| self.cache_for(chunk)).flatten() else { return Asking::AsPlanned };
        let Some(claim) = cache.claim(chunk) else { return Asking::NotYet };
        shard.cached.claims.insert(chunk, claim);
        Asking::ForWholeChunk
    }

    /// For every message that comes, before the machine gets it.
    pub(super) fn note_offer(&self, shard: &mut Shard, from: NodeId, message: Message, offer: Option<Digest>) {
        let transaction = match message {
            Message::Request(want) => (from, want.need),
            Message::Recall(recall) => (recall.requester, recall.need),
            _ => return,
        };
        match offer {
            Some(digest) => shard.cached.offers.insert(transaction, digest),
            None => shard.cached.offers.remove(&transaction),
        };
        if message.writer(from).is_some() {
            self.strike_candidate(message.need().chunk());
        }
    }

    /// What goes with a message that has no contents.
    pub(super) fn offer_for(&self, shard: &mut Shard, message: Message) -> Option<Digest> {
        let requester = match message {
            Message::Request(Want { access: Access::Read, .. }) => self.node,
            Message::Recall(Recall { demand: Demand::Share, requester, .. }) => requester,
            _ => return None,
        };
        match shard.cached.claims.get(&message.need().chunk()) {
            _ if requester != self.node => shard.cached.offers.remove(&(requester, message.need())),
            Some(Claim::Holds(digest)) => Some(*digest),
            _ => None,
        }
    }

    /// The offer of the node that is to get a copy, if that can stand for the contents of `message`.
    pub(super) fn accept_offer(&self, map: &Map, shard: &mut Shard, to: NodeId, message: Message) -> Option<Digest> {
        let offer = shard.cached.offers.remove(&(to, message.need()))?;
        let (pages, mut contents) = (message.contents().filter(|it| it.mask == PageMask::ALL)?, vec![0; CHUNK_BYTES]);
        self.read_pages(map, pages, &mut contents);
        (Digest::of(&contents) == offer).then_some(offer)
    }

    /// For an answer that has only confirmed this node's offer.
    pub(super) fn install_offered(&self, map: &Map, shard: &mut Shard, pages: Pages, digest: Digest) {
        let is_offered =
            pages.mask == PageMask::ALL && shard.cached.claims.get(&pages.chunk) == Some(&Claim::Holds(digest));
        let Some(cache) = self.caching.cache.get().filter(|_| is_offered) else {
            self.link.fail(format_args!("node {} has been sent a page message without its pages", self.node))
        };
        if !self.map_cached(map, shard, cache, pages.chunk) {
            let contents = self.link.must("read its cache", cache.read(pages.chunk));
            self.install_run(&pages.chunk.pages(), contents.as_ptr(), false);
        }
    }

    /// For read-only copies that have come. Says whether they have been mapped from the cache.
    pub(super) fn install_through_cache(&self, map: &Map, shard: &mut Shard, pages: Pages, contents: &[u8]) -> bool {
        let Some(cache) = self.cache_for(pages.chunk).filter(|_| pages.mask == PageMask::ALL) else { return false };
        let Some(claim) = shard.cached.claims.get(&pages.chunk).copied().or_else(|| cache.claim(pages.chunk)) else {
            return false;
        };
        shard.cached.claims.insert(pages.chunk, claim);
        let digest = Digest::of(contents);
        let is_there = match claim {
            Claim::Holds(stored) => stored == digest,
            Claim::Fills => cache.fill(pages.chunk, contents, digest).is_ok(),
        };
        is_there && self.map_cached(map, shard, cache, pages.chunk)
    }

    fn map_cached(&self, map: &Map, shard: &mut Shard, cache: &ChunkCache, chunk: Chunk) -> bool {
        let is_mapped = is_plain(map, chunk) && cache.map(chunk).is_ok();
        if is_mapped {
            shard.cached.claims.remove(&chunk);
            shard.cached.mapped.insert(chunk);
            self.caching.mapped_pages.fetch_add(CHUNK_PAGES, Relaxed);
            self.count_new_frames(CHUNK_PAGES);
        }
        is_mapped
    }

    /// Before `action` is carried out.
    pub(super) fn make_private_for<W>(&self, map: &Map, shard: &mut Shard, action: &Action<W>) {
        match *action {
            Action::Transfer { surrender: false, .. } => {}
            Action::Drop(pages) => self.make_private(map, shard, pages.chunk, pages.mask != PageMask::ALL),
            Action::Install { pages, writable: true } | Action::Zero { pages, .. } => {
                self.strike_candidate(pages.chunk)
            }
            _ => {
                if let Some(pages) = action.touches() {
                    self.make_private(map, shard, pages.chunk, true);
                }
            }
        }
    }

    /// Before the mapping of `range` changes, for a caller that has the map locked for writing.
    pub(crate) fn make_private_in(&self, map: &Map, range: &PageRange, keeps_contents: bool) {
        for shard in self.shards.covering(range).filter(|_| self.caching.mapped_pages.load(Relaxed) > 0) {
            let shard = &mut *shard.lock();
            for chunk in Vec::from_iter(shard.cached.mapped.range(Chunk::covering(range)).copied()) {
                self.make_private(map, shard, chunk, keeps_contents || chunk.mask_of(range) != PageMask::ALL);
            }
        }
    }

    /// A thread that reads there in between faults, and waits for the shard.
    fn make_private(&self, map: &Map, shard: &mut Shard, chunk: Chunk, keeps_contents: bool) {
        let Some(cache) = self.caching.cache.get().filter(|_| shard.cached.mapped.remove(&chunk)) else { return };
        let (pages, region) = (chunk.pages(), map.space.find(chunk.first_page()).map(|(_, region)| region));
        let protection = region.map_or(Protection::NONE, |region| region.protection);
        self.link.must("unmap its cache", self.frames.reserve(&pages));
        self.link.must("protect a page", frames::set_protection(&pages, protection));
        if keeps_contents {
            let contents = self.link.must("read its cache", cache.read(chunk));
            self.link.must("map a page", self.frames.install(&pages, contents.as_ptr(), false));
            self.strike_candidate(chunk);
        }
        self.caching.mapped_pages.fetch_sub(CHUNK_PAGES, Relaxed);
        cache.release(chunk);
    }

    /// Gives up the claims of requests that have ended without a cached chunk.
    pub(super) fn release_claims(&self, Shard { cached, machine, .. }: &mut Shard) {
        let Some(cache) = self.caching.cache.get() else { return };
        cached.claims.retain(|chunk, _| {
            let is_under_way = !machine.copies_of(*chunk).requested.is_empty();
            if !is_under_way {
                cache.release(*chunk);
                self.strike_candidate(*chunk);
            }
            is_under_way
        });
    }
}

/// Whether the chunk lies in one mapping of anonymous data.
fn is_plain(map: &Map, chunk: Chunk) -> bool {
    map.space.find(chunk.first_page()).is_some_and(|(extent, region)| {
        chunk.pages().end <= extent.end
            && region.backing.is_none()
            && region.protection.permits(Touch::Read)
            && !region.protection.permits(Touch::Execute)
    })
}
