//! A centralized directory: while only the origin uses the memory, it is the home of every chunk and keeps mapping
//! changes to itself. New memory then costs no messages.
//!
//! A job starts that way, and may return to it. The other nodes are then **dormant**. They keep the pages that they
//! have and answer recalls, but start nothing. Their maps go stale, except that they forget pages that the program
//! gives up. Whoever wants to use a dormant node's memory calls [`Mappings::enter`], which distributes the directory
//! first.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Message, Mode, NodeSet, Request};

use crate::address::{Chunk, GUEST_PAGES, PageMask, PageRange};
use crate::coherence::{Adoption, ORIGIN, home_of};
use crate::link::messages;
use crate::mapping::Change;
use crate::mapping::Mappings;
use crate::mapping::broadcast::BATCH;
use crate::mapping::edit::Edit;
use crate::time_base::{TIME_BASE, UNKNOWN_CPU};

/// The answer says whether the node is now as asked. One that has users cannot become dormant.
#[derive(Encode, Decode)]
struct SetDormant(bool);
/// Asks a home to give up some of its directory. `None` means that a `Done` has yet to reach it.
#[derive(Encode, Decode)]
struct CedeDirectory;
#[derive(Encode, Decode)]
struct Distribute;

messages! {
    48 "directory_dormant" SetDormant -> bool;
    49 "directory_cede" CedeDirectory -> Option<Vec<Adoption>>;
    50 "directory_distribute" Distribute -> ();
}

pub(crate) fn register(builder: &mut Builder, mappings: &'static Mappings) {
    builder.serve::<SetDormant>(Mode::Inline, move |_, incoming, responder| {
        mappings.link.sent(responder.reply(&mappings.set_dormant(incoming.message.0)));
    });
    builder.serve::<CedeDirectory>(Mode::Inline, move |_, _, responder| {
        let mut parts = mappings.pager.shards.iter().map(|shard| shard.lock().machine.cede_directory(BATCH));
        let part = parts.find(|part| part.as_ref().is_none_or(|part| !part.is_empty()));
        mappings.link.sent(responder.reply(&part.unwrap_or(Some(Vec::new()))));
    });
    builder.serve::<Distribute>(Mode::Ordered, move |_, _, responder| {
        mappings.change().distribute();
        mappings.link.sent(responder.reply(&()));
    });
}

pub(crate) struct Centralization {
    /// Between [`Mappings::enter`] and [`Mappings::leave`].
    users: usize,
    is_dormant: bool,
    /// On the origin: the pages that other nodes held, or had written, when it was centralized.
    left_behind: BTreeMap<Chunk, PageMask>,
}

impl Centralization {
    pub(crate) fn new(nodes: usize) -> Self {
        Self { users: 0, is_dormant: nodes > 1, left_behind: BTreeMap::new() }
    }

    pub(super) fn has_left_pages_in(&self, range: &PageRange) -> bool {
        self.left_behind.range(Chunk::covering(range)).any(|(chunk, mask)| mask.meets(chunk.mask_of(range)))
    }

    /// What the other nodes must hear of an edit.
    pub(super) fn forward(&mut self, edit: &Edit) -> Option<Edit> {
        let Edit::Replace(range, _) = edit else { return None };
        self.has_left_pages_in(range).then(|| {
            let chunks = self.left_behind.range_mut(Chunk::covering(range));
            chunks.for_each(|(chunk, mask)| *mask = *mask - chunk.mask_of(range));
            Edit::Replace(range.clone(), None)
        })
    }
}

impl Mappings {
    /// On the origin: the other nodes have used this much CPU time. While they are dormant it will hardly change.
    pub fn note_others_cpu(&self, time: Duration) {
        if let Some(_unchanging) = self.changing.try_lock().filter(|_| self.pager.is_sole_home()) {
            TIME_BASE.idle_cpu.fetch_max(time.as_nanos() as i64, Release);
        }
    }

    /// Keeps the directory distributed until [`Self::leave`]. On a node other than the origin, nothing may touch the
    /// program's memory or look at its map at any other time.
    pub fn enter(&self) {
        let mut state = self.centralization.lock();
        state.users += 1;
        let is_dormant = state.is_dormant;
        drop(state);
        match self.pager.node {
            _ if !is_dormant => {}
            ORIGIN => self.change().distribute(),
            _ => self.link.reached(self.link.request(ORIGIN, &Distribute, None)),
        }
    }

    /// Runs `work` between [`Self::enter`] and [`Self::leave`], unless that would have to wait.
    pub fn unless_dormant(&self, work: impl FnOnce()) {
        let mut state = self.centralization.lock();
        if !state.is_dormant {
            state.users += 1;
            drop(state);
            work();
            self.leave();
        }
    }

    pub fn leave(&self) {
        self.centralization.lock().users -= 1;
    }

    fn set_dormant(&self, is_dormant: bool) -> bool {
        let mut state = self.centralization.lock();
        state.is_dormant = is_dormant && state.users == 0;
        state.is_dormant == is_dormant
    }

    /// Says whether all nodes are as asked.
    fn set_all_dormant(&self, is_dormant: bool) -> bool {
        self.set_dormant(is_dormant) && !self.link.ask_all(self.link.peers(), &SetDormant(is_dormant)).contains(&false)
    }

    /// On the origin. It does nothing if some node's memory has users, or if the origin would soon have to evict.
    pub fn centralize(&self) {
        let mut change = self.change();
        if self.pager.is_sole_home() || !self.pool.has_room() {
            return;
        }
        if !self.set_all_dormant(true) {
            self.set_all_dormant(false);
            return;
        }
        let _fence = change.fence(&GUEST_PAGES);
        let mut left_behind = BTreeMap::<Chunk, PageMask>::new();
        for (_, holding) in self.survey_others(&GUEST_PAGES) {
            let mask = left_behind.entry(holding.chunk).or_default();
            *mask = *mask | holding.present | holding.dirtied;
        }
        self.centralization.lock().left_behind = left_behind;
        self.pager.shards.iter().for_each(|shard| shard.lock().machine.become_sole_home());
        let mut homes = self.link.peers();
        while !homes.is_empty() {
            for (home, part) in homes.iter().zip(self.link.ask_all(homes, &CedeDirectory)) {
                match part {
                    Some(part) if part.is_empty() => homes = homes.without(home),
                    part => self.adopt_here(&part.unwrap_or_default()),
                }
            }
        }
        self.pager.is_centralized.store(true, Release);
    }
}

impl Change<'_> {
    /// Gives the other nodes the map and their parts of the directory.
    pub(super) fn distribute(&mut self) {
        let mappings = self.mappings;
        if !mappings.pager.is_centralized() {
            return;
        }
        TIME_BASE.idle_cpu.store(UNKNOWN_CPU, Release);
        let _fence = self.fence(&GUEST_PAGES);
        let (peers, nodes) = (mappings.link.peers(), mappings.link.nodes());
        let holes =
            self.with_space(|space| space.holes(&GUEST_PAGES)).into_iter().map(|hole| Edit::Replace(hole, None));
        let regions = self.regions(&GUEST_PAGES).into_iter().map(|(range, region)| Edit::Describe(range, region));
        mappings.apply_on(peers, &holes.chain(regions).collect::<Vec<_>>());
        let mut parts = vec![Vec::new(); nodes];
        for adoption in mappings.pager.shards.iter().flat_map(|shard| shard.lock().machine.share_directory(nodes)) {
            parts[home_of(adoption.pages.chunk, nodes).index()].push(adoption);
        }
        peers.iter().for_each(|home| mappings.adopt_on(NodeSet::only(home), &parts[home.index()]));
        mappings.centralization.lock().left_behind.clear();
        mappings.pager.is_centralized.store(false, Release);
        mappings.set_all_dormant(false);
    }
}
