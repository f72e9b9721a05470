//! The holder's part: giving pages up, but not before the thread that asked for them has had its turn.

use super::{Access, Action, Data, Demand, Machine, Message, Recall, Time};
use crate::address::{PageNumber, Pages};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Hold<W> {
    pub page: PageNumber,
    pub access: Access,
    pub by: W,
    /// `None` until the woken thread runs, however long the scheduler takes.
    pub until: Option<Time>,
}

impl<W> Hold<W> {
    fn delays(&self, recall: &Recall) -> bool {
        recall.pages().contains(self.page) && (self.access == Access::Write || recall.demand != Demand::Share)
    }
}

impl<W: Clone + PartialEq> Machine<W> {
    /// Lets the hold that `waiter` has on `page` end at `until`, unless it ends sooner already.
    pub fn lease(&mut self, now: Time, waiter: &W, page: PageNumber, until: Time) {
        for hold in self.holds.iter_mut().filter(|hold| hold.page == page && hold.by == *waiter) {
            hold.until = Some(hold.until.map_or(until, |earlier| earlier.min(until)));
        }
        self.handle_timeout(now);
    }

    /// When [`Self::handle_timeout`] next has something to do.
    pub fn poll_timeout(&self) -> Option<Time> {
        let in_the_way = self.holds.iter().filter(|hold| self.deferred.iter().any(|recall| hold.delays(recall)));
        in_the_way.filter_map(|hold| hold.until).min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.expire_holds(now);
        for recall in std::mem::take(&mut self.deferred) {
            self.on_recall(now, recall);
        }
        self.run_loopback(now);
    }

    fn expire_holds(&mut self, now: Time) {
        self.holds.retain(|hold| hold.until.is_none_or(|until| until > now));
    }

    pub(super) fn on_recall(&mut self, now: Time, recall: Recall) {
        let ongoing = |hold: &&Hold<W>| hold.until.is_none_or(|until| until > now);
        if self.holds.iter().filter(ongoing).any(|hold| hold.delays(&recall)) {
            self.deferred.push(recall);
            return;
        }
        let (to, pages) = (recall.requester, recall.pages());
        let data = |acks| Data { need: recall.need, mask: recall.mask, acks };
        match recall.demand {
            Demand::Load => self.actions.push_back(Action::Load { to, data: data(0) }),
            Demand::Share => {
                self.stop_writes(pages);
                self.actions.push_back(Action::Transfer { to, data: data(0), surrender: false });
            }
            Demand::Surrender { acks } => {
                self.stop_writes(pages);
                self.give_up(pages);
                self.actions.push_back(Action::Transfer { to, data: data(acks), surrender: true });
            }
            Demand::Invalidate => {
                self.give_up(pages);
                self.actions.push_back(Action::Drop(pages));
                self.send(to, Message::Ack { need: recall.need });
            }
        }
    }

    fn stop_writes(&mut self, pages: Pages) {
        let mask = self.copies_of(pages.chunk).writable & pages.mask;
        if !mask.is_empty() {
            self.edit_copies(pages.chunk, |copies| copies.writable = copies.writable - mask);
            self.actions.push_back(Action::Protect(Pages { mask, ..pages }));
        }
    }

    fn give_up(&mut self, pages: Pages) {
        self.edit_copies(pages.chunk, |copies| copies.present = copies.present - pages.mask);
    }
}
