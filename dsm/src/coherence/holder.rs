//! The holder's part: giving pages up, but not before the thread that asked for them has had its turn.

use super::{Access, Action, Data, Demand, Machine, Message, Recall, Time};
use crate::address::{PageNumber, PageRange, Pages};

/// When a hold ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lease {
    pub until: Time,
    /// Against a recall of this page alone. A recall of several keeps them all busy while it waits, and one of them
    /// may be what the holder needs next, so only `until` holds against those.
    pub until_alone: Time,
}

impl Lease {
    pub const OVER: Self = Self::until(Time::ZERO);

    pub const fn until(until: Time) -> Self {
        Self { until, until_alone: until }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Hold<W> {
    pub page: PageNumber,
    pub access: Access,
    pub by: W,
    /// The thread has run, and has said how long it wants the page.
    pub is_claimed: bool,
    pub lease: Lease,
}

impl<W> Hold<W> {
    /// The time before which this hold keeps `recall` waiting.
    fn delays(&self, recall: &Recall, is_fenced: bool) -> Time {
        let conflicts = self.access == Access::Write || recall.demand != Demand::Share;
        match recall.mask.count() {
            _ if !conflicts || !recall.pages().contains(self.page) => Time::ZERO,
            1 if !is_fenced => self.lease.until_alone,
            _ => self.lease.until,
        }
    }
}

impl<W: Clone + PartialEq> Machine<W> {
    /// Says when the hold that `waiter` has on `page` ends. Only its first word can make the hold longer.
    pub fn lease(&mut self, now: Time, waiter: &W, page: PageNumber, lease: Lease) {
        for hold in self.holds.iter_mut().filter(|hold| hold.page == page && hold.by == *waiter) {
            hold.lease = match std::mem::replace(&mut hold.is_claimed, true) {
                false => lease,
                true => Lease {
                    until: hold.lease.until.min(lease.until),
                    until_alone: hold.lease.until_alone.min(lease.until_alone),
                },
            };
        }
        self.handle_timeout(now);
    }

    /// Until [`Self::unpin`], this node gives up no right that `access` needs in `range`. `waiter` must not fault meanwhile.
    pub fn pin(&mut self, waiter: W, range: PageRange, access: Access) {
        self.pins.push((waiter, range, access));
    }

    pub fn unpin(&mut self, now: Time, waiter: &W) {
        self.pins.retain(|(by, ..)| by != waiter);
        self.handle_timeout(now);
    }

    /// Whether a pin stands against `demand` for any of `pages`.
    pub fn is_pinned(&self, pages: Pages, demand: Demand) -> bool {
        let conflicts = |access: Access| demand != Demand::Load && (access == Access::Write || demand != Demand::Share);
        let present = pages.mask & self.copies_of(pages.chunk).present;
        self.pins.iter().any(|(_, range, access)| conflicts(*access) && pages.chunk.mask_of(range).meets(present))
    }

    /// When [`Self::handle_timeout`] next has something to do.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.deferred.iter().map(|recall| self.held_until(recall)).filter(|until| *until != Time::MAX).min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.holds.retain(|hold| hold.lease.until_alone > now);
        self.retry_recalls(now);
        self.run_loopback(now);
    }

    pub(super) fn retry_recalls(&mut self, now: Time) {
        for recall in std::mem::take(&mut self.deferred) {
            self.on_recall(now, recall);
        }
    }

    fn has_overtaken_answer(&self, recall: &Recall) -> bool {
        let copies = self.copies_of(recall.need.chunk());
        let awaited = (recall.mask - copies.present) | (recall.upgraded - copies.writable);
        recall.demand != Demand::Load && !awaited.is_empty()
    }

    fn held_until(&self, recall: &Recall) -> Time {
        if self.has_overtaken_answer(recall) || self.is_pinned(recall.pages(), recall.demand) {
            return Time::MAX;
        }
        // The holder may be waiting behind a fence, which is waiting for this recall.
        self.holds.iter().map(|hold| hold.delays(recall, !self.fences.is_empty())).max().unwrap_or_default()
    }

    pub(super) fn on_recall(&mut self, now: Time, recall: Recall) {
        if self.held_until(&recall) > now {
            self.deferred.push(recall);
            return;
        }
        let (to, pages) = (recall.requester, recall.pages());
        let data = |acks| Data { need: recall.need, mask: recall.mask, acks, is_closed: recall.closes };
        match recall.demand {
            Demand::Load => self.actions.push_back(Action::Load { to, data: data(0) }),
            Demand::Release { target } => self.release(recall, target),
            Demand::Share => {
                self.stop_writes(pages);
                self.actions.push_back(Action::Transfer { to, message: Message::Data(data(0)), surrender: false });
            }
            Demand::Surrender { acks } => {
                self.stop_writes(pages);
                self.give_up(pages);
                self.actions.push_back(Action::Transfer { to, message: Message::Data(data(acks)), surrender: true });
            }
            Demand::Invalidate => {
                self.give_up(pages);
                self.actions.push_back(Action::Drop(pages));
                return match recall.closes {
                    true => self.grant_and_close(to, recall.need, recall.mask, false),
                    false => self.send(to, Message::Ack { need: recall.need }),
                };
            }
        }
        if recall.closes {
            self.send(self.node, Message::Done { need: recall.need, obtained: recall.mask });
        }
    }

    pub(super) fn stop_writes(&mut self, pages: Pages) {
        let mask = self.copies_of(pages.chunk).writable & pages.mask;
        if !mask.is_empty() {
            self.edit_copies(pages.chunk, |copies| copies.writable = copies.writable - mask);
            self.actions.push_back(Action::Protect(Pages { mask, ..pages }));
        }
    }

    pub(super) fn give_up(&mut self, pages: Pages) {
        self.edit_copies(pages.chunk, |copies| {
            copies.present = copies.present - pages.mask;
            copies.saved = copies.saved - pages.mask;
            copies.writable = copies.writable - pages.mask;
        });
    }
}
