//! The messages with which the origin changes the mappings of every node, and its side of each exchange.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Event, Message, Mode, NodeId, NodeSet, Request};
use nix::errno::Errno;

use crate::address::{Chunk, PageNumber, PageRange, Pages};
use crate::coherence::{Adoption, FenceId, Holding, home_of};
use crate::link::messages;
use crate::mapping::Mappings;
use crate::mapping::edit::Edit;
use crate::pager::QuietSignal;

/// Entries of a list that go into one message.
pub(crate) const BATCH: usize = 2048;

#[derive(Encode, Decode)]
struct Raise(FenceId, PageRange);
#[derive(Encode, Decode)]
struct Lift(FenceId, PageRange);
#[derive(Encode, Decode)]
struct Apply(Vec<Edit>);
/// Asks for a node's first [`BATCH`] holdings in a range.
#[derive(Encode, Decode)]
struct Survey(PageRange);
#[derive(Encode, Decode)]
struct Adopt(Vec<Adoption>);
/// Asks a home who holds a page.
#[derive(Encode, Decode)]
struct Locate(PageNumber);

messages! {
    14 "map_fence" Raise -> ();
    9 "map_lift" Lift;
    10 "map_apply" Apply -> ();
    11 "map_survey" Survey -> Vec<Holding>;
    12 "map_adopt" Adopt -> ();
    13 "page_locate" Locate -> NodeSet;
}

pub(crate) fn register(builder: &mut Builder, mappings: &'static Mappings) {
    builder.serve::<Raise>(Mode::Inline, move |_, incoming, responder| {
        let Raise(id, range) = incoming.message;
        let responder = parking_lot::Mutex::new(responder);
        mappings.raise_here(id, &range, move || mappings.link.sent(responder.into_inner().reply(&())));
    });
    builder.on::<Lift>(Mode::Inline, move |_, incoming| mappings.lift_here(incoming.message.0, &incoming.message.1));
    builder.serve::<Apply>(Mode::Inline, move |_, incoming, responder| {
        mappings.link.must("change a mapping", mappings.apply_here(&incoming.message.0).1);
        mappings.link.sent(responder.reply(&()));
    });
    builder.serve::<Survey>(Mode::Inline, move |_, incoming, responder| {
        let mut holdings = mappings.pager.holdings(&incoming.message.0);
        holdings.truncate(BATCH);
        mappings.link.sent(responder.reply(&holdings));
    });
    builder.serve::<Adopt>(Mode::Inline, move |_, incoming, responder| {
        mappings.adopt_here(&incoming.message.0);
        mappings.link.sent(responder.reply(&()));
    });
    builder.serve::<Locate>(Mode::Inline, move |_, incoming, responder| {
        mappings.link.sent(responder.reply(&mappings.holders_here(incoming.message.0)));
    });
}

/// A range in which some nodes start no request until this is dropped.
pub(crate) struct Fence<'a> {
    mappings: &'a Mappings,
    id: FenceId,
    range: PageRange,
    others: NodeSet,
}

impl Drop for Fence<'_> {
    fn drop(&mut self) {
        self.mappings.link.sent(self.mappings.link.multicast(self.others, &Lift(self.id, self.range.clone())));
        self.mappings.lift_here(self.id, &self.range);
    }
}

impl<'a> Fence<'a> {
    /// Returns once the other nodes have no request under way in `range`. This node may still ask for pages.
    pub(crate) fn around_others(mappings: &'a Mappings, id: FenceId, range: &PageRange) -> Self {
        let others = mappings.others();
        mappings.link.ask_all(others, &Raise(id, range.clone()));
        Self { mappings, id, range: range.clone(), others }
    }

    /// Stops this node too.
    pub(crate) fn close(&self) {
        let quiet = Arc::new(Event::new());
        let signal = Arc::clone(&quiet);
        self.mappings.raise_here(self.id, &self.range, move || signal.notify());
        self.mappings.link.wait(&quiet, None);
    }
}

impl Mappings {
    /// The nodes that have a copy of `page`, as its home last knew.
    pub fn holders(&self, page: PageNumber) -> NodeSet {
        self.start_paging();
        match home_of(page.chunk(), self.link.nodes()) {
            home if home == self.pager.node || self.pager.is_centralized() => self.holders_here(page),
            home => self.link.reached(self.link.request(home, &Locate(page), None)),
        }
    }

    /// For each page of `range`, 1 if some node or the origin's kernel has it and 0 if not, as `mincore` says.
    pub fn residency(&self, range: &PageRange) -> Vec<u8> {
        self.start_paging();
        let mut resident = vec![0; (range.end - range.start) as usize];
        for (_, holding) in self.survey_all(range) {
            (Pages { chunk: holding.chunk, mask: holding.present })
                .iter()
                .for_each(|page| resident[(page - range.start) as usize] = 1);
        }
        let map = self.pager.map.read();
        for (part, _) in map.space.regions(range).iter().filter(|(_, region)| region.backing.is_some()) {
            let (view, backing) = map.file_at(part);
            let cached = view.residency(backing.file_page(part.start), part.end - part.start);
            resident[(part.start - range.start) as usize..]
                .iter_mut()
                .zip(cached)
                .for_each(|(ours, kernels)| *ours |= kernels & 1);
        }
        resident
    }

    /// The other nodes that keep their map up to date.
    fn others(&self) -> NodeSet {
        if self.pager.is_centralized() { NodeSet::EMPTY } else { self.link.peers() }
    }

    /// Applies edits here first. If the kernel refuses one, the other nodes get only those before it.
    pub(crate) fn apply_everywhere(&self, edits: &[Edit]) -> Result<(), Errno> {
        let (applied, result) = self.apply_here(edits);
        self.apply_elsewhere(&edits[..applied]);
        result
    }

    pub(crate) fn apply_elsewhere(&self, edits: &[Edit]) {
        if !self.pager.is_centralized() {
            self.broadcasts.fetch_add(1, Relaxed);
            return self.apply_on(self.others(), edits);
        }
        let forwarded: Vec<_> = edits.iter().filter_map(|edit| self.centralization.lock().forward(edit)).collect();
        self.apply_on(self.link.peers(), &forwarded);
    }

    pub(crate) fn apply_on(&self, nodes: NodeSet, edits: &[Edit]) {
        for batch in edits.chunks(BATCH) {
            self.link.ask_all(nodes, &Apply(batch.to_vec()));
        }
    }

    pub(crate) fn adopt_on(&self, nodes: NodeSet, adoptions: &[Adoption]) {
        for batch in adoptions.chunks(BATCH) {
            self.link.ask_all(nodes, &Adopt(batch.to_vec()));
        }
    }

    /// What each node has of `range`.
    pub(crate) fn survey_all(&self, range: &PageRange) -> impl Iterator<Item = (NodeId, Holding)> + use<> {
        let node = self.pager.node;
        self.pager.holdings(range).into_iter().map(move |holding| (node, holding)).chain(self.survey_others(range))
    }

    /// What each other node has of `range`.
    pub(crate) fn survey_others(&self, range: &PageRange) -> Vec<(NodeId, Holding)> {
        let mut all = Vec::new();
        let nodes = if self.centralization.lock().has_left_pages_in(range) { self.link.peers() } else { self.others() };
        for (node, mut batch) in nodes.iter().zip(self.link.ask_all(nodes, &Survey(range.clone()))) {
            while batch.len() == BATCH {
                let rest = Chunk(batch[BATCH - 1].chunk.0 + 1).first_page().min(range.end)..range.end;
                all.extend(batch.into_iter().map(|holding| (node, holding)));
                batch = match rest.is_empty() {
                    true => Vec::new(),
                    false => self.link.reached(self.link.request(node, &Survey(rest), None)),
                };
            }
            all.extend(batch.into_iter().map(|holding| (node, holding)));
        }
        all
    }

    /// Tells the homes of a fenced `range` which nodes have moved pages into it.
    pub(crate) fn rebuild_directory(&self, range: &PageRange) {
        let adoption = |(holder, Holding { chunk, present: mask, .. })| Adoption {
            holder,
            pages: Pages { chunk, mask },
            written: mask,
        };
        let adoptions: Vec<_> = self.survey_all(range).map(adoption).collect();
        self.adopt_here(&adoptions);
        self.adopt_on(self.others(), &adoptions);
    }

    fn raise_here(&self, id: FenceId, range: &PageRange, on_quiet: impl FnOnce() + Send + Sync + 'static) {
        let signal = Arc::new(QuietSignal(Some(Box::new(on_quiet))));
        let map = self.pager.map.read();
        for shard in self.pager.shards.covering(range) {
            let mut shard = shard.lock();
            shard.awaited_fences.push((id, Arc::clone(&signal)));
            self.pager.drive(&map, &mut shard, |machine, _| machine.raise_fence(id, range.clone()));
        }
    }

    fn lift_here(&self, id: FenceId, range: &PageRange) {
        let map = self.pager.map.read();
        for shard in self.pager.shards.covering(range) {
            self.pager.drive(&map, &mut shard.lock(), |machine, _| machine.lift_fence(id));
        }
    }

    /// How many of the edits took effect, and why the next did not.
    pub(super) fn apply_here(&self, edits: &[Edit]) -> (usize, Result<(), Errno>) {
        let mut map = self.pager.map.write();
        let failure =
            edits.iter().enumerate().find_map(|(index, edit)| Some((index, self.apply(&mut map, edit).err()?)));
        failure.map_or((edits.len(), Ok(())), |(index, error)| (index, Err(error)))
    }

    pub(super) fn adopt_here(&self, adoptions: &[Adoption]) {
        for adoption in adoptions {
            self.pager.shard(adoption.pages.chunk).lock().machine.adopt_holder(*adoption);
        }
    }

    fn holders_here(&self, page: PageNumber) -> NodeSet {
        self.pager.shard(page.chunk()).lock().machine.holders(page)
    }
}
