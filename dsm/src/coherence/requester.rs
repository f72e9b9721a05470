//! The requester's part: asking for pages, and waking the threads that wait for them.

use super::holder::{Hold, Lease};
use super::{Access, Action, Data, Fill, Machine, Message, Outcome, Time, Want, home_of};
use crate::address::{Chunk, PageMask, PageNumber, Pages};

/// A request that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Pending {
    access: Access,
    /// What was asked for; once answered, what was obtained.
    mask: PageMask,
    answered: bool,
    is_eviction: bool,
    is_closed: bool,
    /// Acknowledgements still to come. Negative while they are ahead of the answer that gives their number.
    acks_due: i8,
}

impl<W: Clone + PartialEq> Machine<W> {
    /// A thread needs a page. It gets exactly one [`Action::Wake`]; threads that need one page share one request.
    /// When the page comes it is held until the thread calls [`Self::lease`], but for no longer than `wake_timeout`.
    pub fn handle_fault(&mut self, now: Time, waiter: W, want: Want, wake_timeout: Time) {
        self.waiters.push((waiter, want, wake_timeout));
        self.serve_waiters(Pages { chunk: want.need.chunk(), mask: PageMask::NONE });
        self.run_loopback(now);
    }

    /// Asks for pages that no thread waits for yet. Some or all of them may not come.
    pub fn handle_prefetch(&mut self, now: Time, pages: Pages, access: Access, fill: Fill) {
        let along = self.requestable(pages, access);
        if let Some(need) = (Pages { mask: along, ..pages }).first() {
            self.request(Want { need, along, access, fill });
            self.run_loopback(now);
        }
    }

    /// Those of `pages` that are lacking, and not already asked for or behind a fence.
    pub fn requestable(&self, pages: Pages, access: Access) -> PageMask {
        self.lacking(pages, access) - self.copies_of(pages.chunk).requested - self.fenced(pages.chunk)
    }

    /// The pages of a chunk that threads wait for.
    pub fn awaited_in(&self, chunk: Chunk) -> PageMask {
        let needs = self.waiters.iter().map(|(_, want, _)| want.need).filter(|need| need.chunk() == chunk);
        needs.fold(PageMask::NONE, |all, need| all | need.mask())
    }

    fn request(&mut self, want: Want) {
        let chunk = want.need.chunk();
        let along = self.requestable(Pages { chunk, mask: want.along | want.need.mask() }, want.access);
        self.begin_transaction(Want { along, ..want }, false);
        self.send(home_of(chunk, self.nodes), Message::Request(Want { along, ..want }));
    }

    pub(super) fn begin_transaction(&mut self, want: Want, is_eviction: bool) {
        self.edit_copies(want.need.chunk(), |copies| copies.requested = copies.requested | want.along);
        self.requests.insert(
            want.need,
            Pending {
                access: want.access,
                mask: want.along,
                answered: false,
                is_eviction,
                is_closed: false,
                acks_due: 0,
            },
        );
    }

    /// Wakes the waiters in the chunk of `arrived` who can go on, and asks on behalf of the others.
    fn serve_waiters(&mut self, arrived: Pages) {
        let mut index = 0;
        while let Some((_, want, _)) = self.waiters.get(index) {
            let want = *want;
            if want.need.chunk() == arrived.chunk && self.allows(want.need, want.access) {
                let (waiter, _, wake_timeout) = self.waiters.remove(index);
                // Only a page that has just arrived is held, so local faults cannot keep a recall waiting for ever.
                if arrived.contains(want.need) {
                    self.holds.push(Hold {
                        page: want.need,
                        access: want.access,
                        by: waiter.clone(),
                        is_claimed: false,
                        lease: Lease::until(self.now.saturating_add(wake_timeout)),
                    });
                }
                self.actions.push_back(Action::Wake(waiter, Outcome::Ready));
                continue;
            }
            if want.need.chunk() == arrived.chunk && !self.requestable(Pages::one(want.need), want.access).is_empty() {
                self.request(want);
            }
            if !self.requests.contains_key(&want.need) {
                // The page is an extra in another request, which may be queued behind one that this thread holds.
                let waiter = &self.waiters[index].0;
                for hold in
                    self.holds.iter_mut().filter(|hold| hold.by == *waiter && hold.page.chunk() == want.need.chunk())
                {
                    hold.lease.until_alone = hold.lease.until;
                }
            }
            index += 1;
        }
    }

    pub(super) fn dismiss_waiters(&mut self, affected: impl Fn(PageNumber) -> bool, outcome: Outcome) {
        for (waiter, ..) in self.waiters.extract_if(.., |(_, want, _)| affected(want.need)) {
            self.actions.push_back(Action::Wake(waiter, outcome));
        }
    }

    pub(super) fn on_grant(&mut self, need: PageNumber, granted: PageMask, acks: u8, untouched: bool, is_closed: bool) {
        let Some(pending) = self.note_answer(need, granted, acks, is_closed) else { return };
        if untouched {
            // Nobody else has these pages, so even a reader gets to write them.
            let pages = Pages { chunk: need.chunk(), mask: granted };
            self.actions.push_back(Action::Zero { pages, access: pending.access });
            self.take_copies(pages, true);
        }
        self.finish_if_complete(need);
    }

    pub(super) fn on_data(&mut self, data: Data) {
        let Some(pending) = self.note_answer(data.need, data.mask, data.acks, data.is_closed) else { return };
        // While others still have copies ours is read-only, which needs no buffer to keep the contents in.
        let writable = pending.access == Access::Write && pending.acks_due == 0;
        self.actions.push_back(Action::Install { pages: data.pages(), writable });
        self.take_copies(data.pages(), writable);
        if !data.pages().contains(data.need) {
            self.dismiss_waiters(|page| page == data.need, Outcome::Unbacked);
        }
        self.finish_if_complete(data.need);
    }

    pub(super) fn on_ack(&mut self, need: PageNumber) {
        if let Some(pending) = self.requests.get_mut(&need) {
            pending.acks_due -= 1;
            self.finish_if_complete(need);
        }
    }

    pub(super) fn note_answer(
        &mut self,
        need: PageNumber,
        obtained: PageMask,
        acks: u8,
        is_closed: bool,
    ) -> Option<Pending> {
        let pending = self.requests.get_mut(&need)?;
        // The needed page names the transaction, so it stays taken to the end.
        let refused = pending.mask - obtained - need.mask();
        *pending =
            Pending { mask: obtained, answered: true, is_closed, acks_due: pending.acks_due + acks as i8, ..*pending };
        let pending = *pending;
        self.edit_copies(need.chunk(), |copies| copies.requested = copies.requested - refused);
        Some(pending)
    }

    pub(super) fn take_copies(&mut self, pages: Pages, writable: bool) {
        self.edit_copies(pages.chunk, |copies| {
            copies.present = copies.present | pages.mask;
            copies.saved = copies.saved - pages.mask;
            if writable {
                copies.writable = copies.writable | pages.mask;
                copies.dirtied = copies.dirtied | pages.mask;
            }
        });
    }

    pub(super) fn finish_if_complete(&mut self, need: PageNumber) {
        let chunk = need.chunk();
        let pending = self.requests[&need];
        if !pending.answered {
            return;
        }
        if pending.acks_due != 0 {
            // Pages that were refused can be asked for again. Waiting for this transaction to end would let a
            // page that is held elsewhere delay threads that do not need it.
            return self.serve_waiters(Pages { chunk, mask: PageMask::NONE });
        }
        self.requests.remove(&need);
        let pages = Pages { chunk, mask: pending.mask };
        let read_only = self.lacking(pages, Access::Write);
        if pending.access == Access::Write && !read_only.is_empty() {
            self.actions.push_back(Action::Unprotect(Pages { chunk, mask: read_only }));
            self.take_copies(pages, true);
        }
        self.edit_copies(chunk, |copies| copies.requested = copies.requested - pages.mask - need.mask());
        if !pending.is_closed {
            self.send(home_of(chunk, self.nodes), Message::Done { need, obtained: pages.mask });
        }
        if pending.is_eviction {
            self.actions.push_back(Action::Released(pages));
        }
        self.serve_waiters(pages);
        if pending.is_closed {
            self.retry_recalls(self.now);
        }
        self.report_quiet_fences();
    }
}
