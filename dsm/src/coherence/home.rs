//! The home's part: who holds each page, and whose turn it is.

use dex_comm::{NodeId, NodeSet};

use super::{Access, Action, Adoption, Demand, Fill, Machine, Message, ORIGIN, Recall, Want};
use crate::address::{Chunk, PageMask, PageNumber, Pages};
use crate::tuning::SMALLEST_BULK_PAGES;

/// The directory of one chunk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    /// Pages grouped by their holders, sorted; most chunks have one group. A page in none is untouched.
    groups: Vec<(NodeSet, PageMask)>,
    /// Transactions that have not said `Done`.
    active: Vec<Transaction>,
    /// Requests whose needed page is in an active transaction, oldest first.
    queue: Vec<(NodeId, Want, Message)>,
    /// Pages that may differ from their file.
    pub(super) written: PageMask,
    /// Pages whose last transaction ended with a closing `Grant` of the right to write.
    upgraded: PageMask,
    /// Of the last run of pages that was copied.
    last_reader: Option<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Transaction {
    need: PageNumber,
    busy: PageMask,
    /// `busy`, less what was discarded while `Done` was on its way.
    live: PageMask,
    holders_after: NodeSet,
}

impl Entry {
    pub(super) fn is_idle(&self) -> bool {
        self.active.is_empty() && self.queue.is_empty()
    }

    pub(super) fn is_blank(&self) -> bool {
        self.is_idle() && self.groups.is_empty()
    }

    fn busy(&self) -> PageMask {
        self.active.iter().fold(PageMask::NONE, |all, transaction| all | transaction.busy)
    }

    /// The holders of `page`, and all pages with just those holders.
    fn group_of(&self, page: PageNumber) -> (NodeSet, PageMask) {
        let touched = self.groups.iter().find(|(_, mask)| mask.meets(page.mask())).copied();
        touched
            .unwrap_or_else(|| (NodeSet::EMPTY, self.groups.iter().fold(PageMask::ALL, |rest, (_, mask)| rest - *mask)))
    }

    pub(super) fn groups_of(&self, holder: NodeId) -> impl Iterator<Item = (NodeSet, PageMask)> {
        self.groups.iter().copied().filter(move |(holders, _)| holders.contains(holder))
    }

    /// What another home needs to make the same entry.
    pub(super) fn adoptions(&self, chunk: Chunk) -> impl Iterator<Item = Adoption> {
        self.groups.iter().flat_map(move |&(holders, mask)| {
            holders.iter().map(move |holder| Adoption { holder, pages: Pages { chunk, mask }, written: self.written })
        })
    }

    pub(super) fn begin(&mut self, need: PageNumber, pages: PageMask, holders_after: NodeSet) {
        self.upgraded = self.upgraded - pages;
        self.active.push(Transaction { need, busy: pages | need.mask(), live: pages, holders_after });
    }

    fn set_holders(&mut self, pages: PageMask, holders: NodeSet) {
        self.groups.retain_mut(|(_, mask)| {
            *mask = *mask - pages;
            !mask.is_empty()
        });
        if holders.is_empty() || pages.is_empty() {
            return;
        }
        match self.groups.binary_search_by_key(&holders, |(set, _)| *set) {
            Ok(found) => self.groups[found].1 = self.groups[found].1 | pages,
            Err(place) => self.groups.insert(place, (holders, pages)),
        }
    }

    pub(super) fn add_holder(&mut self, mut pages: PageMask, node: NodeId, written: PageMask) {
        self.written = self.written | written;
        while !pages.is_empty() {
            let (holders, alike) = self.group_of(PageNumber(pages.0.trailing_zeros().into()));
            self.set_holders(pages & alike, holders.with(node));
            pages = pages - alike;
        }
    }

    pub(super) fn forget(&mut self, pages: PageMask) {
        self.set_holders(pages, NodeSet::EMPTY);
        (self.written, self.upgraded) = (self.written - pages, self.upgraded - pages);
        for transaction in &mut self.active {
            transaction.live = transaction.live - pages;
        }
    }
}

impl<W: Clone + PartialEq> Machine<W> {
    /// The nodes that this home knows to hold `page`.
    pub fn holders(&self, page: PageNumber) -> NodeSet {
        let Some(entry) = self.directory.get(&page.chunk()) else { return NodeSet::EMPTY };
        let arriving = entry.active.iter().find(|transaction| transaction.live.meets(page.mask()));
        arriving.map_or_else(|| entry.group_of(page).0, |transaction| transaction.holders_after)
    }

    /// The pages of a chunk of this home that some node holds.
    pub fn held_in(&self, chunk: Chunk) -> PageMask {
        let groups = self.directory.get(&chunk).map_or(&[][..], |entry| &entry.groups);
        groups.iter().fold(PageMask::NONE, |all, (_, mask)| all | *mask)
    }

    /// For each chunk of this home, the pages that some node holds, and those that may differ from their file.
    pub fn held_anywhere(&self) -> impl Iterator<Item = (Pages, PageMask)> {
        self.directory.iter().map(|(&chunk, entry)| (Pages { chunk, mask: self.held_in(chunk) }, entry.written))
    }

    pub(super) fn on_request(&mut self, requester: NodeId, want: Want, request: Message) {
        let entry = self.directory.entry(want.need.chunk()).or_default();
        let busy = entry.busy();
        if busy.meets(want.need.mask()) {
            entry.queue.push((requester, want, request));
            return;
        }
        // A page that somebody is waiting for is never taken as a mere extra.
        let awaited = entry.queue.iter().fold(PageMask::NONE, |all, (_, queued, _)| all | queued.need.mask());
        let free = (want.along - busy - awaited) | want.need.mask();
        if let Message::Evict { target, .. } = request {
            return self.decide_eviction(requester, want, free, target);
        }
        let (holders, alike) = entry.group_of(want.need);
        let granted =
            if holders.is_empty() && want.fill == Fill::SparseZeros { want.need.mask() } else { free & alike };
        if want.access == Access::Write {
            entry.written = entry.written | granted;
        }
        let holders_after = match want.access {
            Access::Read => holders.with(requester),
            Access::Write => NodeSet::only(requester),
        };
        let upgraded = entry.upgraded & granted;
        entry.begin(want.need, granted, holders_after);
        let is_copy_of_run = want.access == Access::Read && granted.count() >= SMALLEST_BULK_PAGES;
        let relay = if is_copy_of_run { entry.last_reader.replace(requester) } else { None };
        self.start_transfer(requester, Want { along: granted, ..want }, holders, relay, upgraded);
    }

    fn start_transfer(
        &mut self,
        requester: NodeId,
        want: Want,
        holders: NodeSet,
        relay: Option<NodeId>,
        upgraded: PageMask,
    ) {
        let (need, mask, home) = (want.need, want.along, self.node);
        let recall = |demand, closes| Message::Recall(Recall { requester, need, mask, demand, closes, upgraded });
        if holders.is_empty() {
            return match want.fill {
                Fill::Zeros | Fill::SparseZeros => self.grant_and_close(requester, need, mask, true),
                Fill::File => self.send(ORIGIN, recall(Demand::Load, false)),
            };
        }
        let source = self.choose_source(holders, requester, relay);
        let losers = if want.access == Access::Write { holders.without(source) } else { NodeSet::EMPTY };
        if source == requester && losers == NodeSet::only(home) {
            return self.send(home, recall(Demand::Invalidate, true));
        }
        let acks = losers.len() as u8;
        let remote_losers = losers.without(home);
        if !remote_losers.is_empty() {
            self.actions.push_back(Action::Multicast(remote_losers, recall(Demand::Invalidate, false)));
        }
        let closes = source == home && acks == 0;
        match want.access {
            _ if source == requester => {
                self.send(requester, Message::Grant { need, granted: mask, acks, untouched: false, is_closed: false });
            }
            Access::Read => self.send(source, recall(Demand::Share, closes)),
            Access::Write => self.send(source, recall(Demand::Surrender { acks }, closes)),
        }
        if losers.contains(home) {
            self.send(home, recall(Demand::Invalidate, false));
        }
    }

    pub(super) fn grant_and_close(&mut self, requester: NodeId, need: PageNumber, granted: PageMask, untouched: bool) {
        if let Some(entry) = self.directory.get_mut(&need.chunk()).filter(|_| !untouched) {
            entry.upgraded = entry.upgraded | granted;
        }
        self.send(requester, Message::Grant { need, granted, acks: 0, untouched, is_closed: true });
        self.send(self.node, Message::Done { need, obtained: granted });
    }

    /// The requester's own copy saves the data. A run that many read is passed on by each to the next, the `relay`, so
    /// that each sends it once. Otherwise our copy saves a hop, or else the readers share the work.
    fn choose_source(&self, holders: NodeSet, requester: NodeId, relay: Option<NodeId>) -> NodeId {
        let preferred = [Some(requester), relay, Some(self.node)];
        let nearest = preferred.into_iter().flatten().find(|node| holders.contains(*node));
        nearest.or_else(|| holders.iter().nth(requester.index() % holders.len())).expect("the page has a holder")
    }

    pub(super) fn on_done(&mut self, need: PageNumber, obtained: PageMask) {
        let Some(entry) = self.directory.get_mut(&need.chunk()) else { return };
        let Some(index) = entry.active.iter().position(|transaction| transaction.need == need) else { return };
        let finished = entry.active.remove(index);
        entry.set_holders(obtained & finished.live, finished.holders_after);
        while let Some(entry) = self.directory.get_mut(&need.chunk()) {
            let busy = entry.busy();
            let Some(next) = entry.queue.iter().position(|(_, want, _)| !busy.meets(want.need.mask())) else {
                if entry.is_blank() {
                    self.directory.remove(&need.chunk());
                }
                return;
            };
            let (requester, want, request) = entry.queue.remove(next);
            self.on_request(requester, want, request);
        }
    }
}
