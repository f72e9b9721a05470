//! Making room: a node gives up pages that it holds, without any being lost.
//!
//! It is a transaction like the others, with the evicting node as its requester. The home lets it drop pages that
//! have another holder or are still as their file has them. Any others go to the **target** that it named, if it did.

use dex_comm::{NodeId, NodeSet};

use super::{Access, Action, Data, Demand, Fill, Machine, Message, Recall, Time, Want, home_of};
use crate::address::{PageMask, Pages};

impl<W: Clone + PartialEq> Machine<W> {
    /// Offers to give up those of `pages` that are here and not in use by the protocol. Some or all may stay.
    /// Gives the number offered; unless that is zero, [`Action::Released`] follows.
    pub fn handle_eviction(&mut self, now: Time, pages: Pages, fill: Fill, target: Option<NodeId>) -> usize {
        let copies = self.copies_of(pages.chunk);
        let along = (pages.mask & copies.present) - copies.requested - self.fenced(pages.chunk);
        if let Some(need) = (Pages { mask: along, ..pages }).first() {
            let want = Want { need, along, access: Access::Read, fill };
            self.begin_transaction(want, true);
            self.send(home_of(pages.chunk, self.nodes), Message::Evict { want, target });
            self.run_loopback(now);
        }
        along.count()
    }

    /// The home's part. `free` are the offered pages that are in no other transaction.
    pub(super) fn decide_eviction(&mut self, evictor: NodeId, want: Want, free: PageMask, target: Option<NodeId>) {
        let entry = self.directory.entry(want.need.chunk()).or_default();
        let held = entry.groups_of(evictor).map(|(holders, mask)| (holders.without(evictor), mask & free));
        let (copies, sole): (Vec<_>, Vec<_>) = held.partition(|(others, _)| !others.is_empty());
        let sole = sole.first().map_or(PageMask::NONE, |(_, mask)| *mask);
        let clean = if want.fill == Fill::File { sole - entry.written } else { PageMask::NONE };
        let droppable = copies.into_iter().chain([(NodeSet::EMPTY, clean)]).filter(|(_, mask)| !mask.is_empty());
        let (holders_after, mask, target) = match (droppable.max_by_key(|(_, mask)| mask.count()), target) {
            (Some((others, mask)), _) => (others, mask, None),
            (None, Some(target)) if !sole.is_empty() => (NodeSet::only(target), sole, Some(target)),
            (None, _) => (NodeSet::EMPTY, PageMask::NONE, None),
        };
        entry.begin(want.need, mask, holders_after);
        let (need, demand) = (want.need, Demand::Release { target });
        let recall = Recall { requester: evictor, need, mask, demand, closes: false, upgraded: PageMask::NONE };
        self.send(evictor, Message::Recall(recall));
    }

    /// The evictor's part, once no hold is in the way.
    pub(super) fn release(&mut self, recall: Recall, target: Option<NodeId>) {
        let pages = recall.pages();
        self.note_answer(recall.need, recall.mask, target.is_some().into(), false);
        match target {
            Some(to) => {
                self.stop_writes(pages);
                let data = Data { need: recall.need, mask: recall.mask, acks: 0, is_closed: false };
                self.actions.push_back(Action::Transfer { to, message: Message::Handoff(data), surrender: true });
            }
            None => self.actions.push_back(Action::Drop(pages)),
        }
        self.give_up(pages);
        self.finish_if_complete(recall.need);
    }

    /// The target's part. It is now the only holder.
    pub(super) fn on_handoff(&mut self, from: NodeId, data: Data) {
        self.actions.push_back(Action::Install { pages: data.pages(), writable: true });
        self.take_copies(data.pages(), true);
        self.send(from, Message::Ack { need: data.need });
    }
}
