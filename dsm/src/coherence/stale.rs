//! When a node may read a **stale copy**: a page as it was at one instant, which its holder has gone on writing.
//!
//! A node that learns nothing from the others cannot tell how much time passes for them. So all that it does until its
//! next **acquire** can be counted as done at the instant of the copy, and there is still one order of all accesses. An acquire
//! is any gain of a right to a page, and any other message that can tell a thread something. The copy is dropped
//! before that takes effect, and the home never hears of it.

use super::Time;
use crate::address::PageNumber;

/// Taken before a copy is asked for. An acquire that comes between the two may be later than the copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(u64);

/// One for each node. Methods give the page that must be dropped before anything else is done.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Staleness {
    /// Since the last moment without tickets.
    acquires: u64,
    tickets_out: usize,
    copy: Option<(PageNumber, Time)>,
}

impl Staleness {
    /// Each must come back through [`Self::handle_reply`].
    pub fn take_ticket(&mut self) -> Ticket {
        self.tickets_out += 1;
        Ticket(self.acquires)
    }

    /// While this holds, acquires need not be reported.
    pub fn is_idle(&self) -> bool {
        self.tickets_out == 0 && self.copy.is_none()
    }

    #[must_use]
    pub fn handle_acquire(&mut self) -> Option<PageNumber> {
        self.acquires = if self.tickets_out == 0 { 0 } else { self.acquires + 1 };
        self.copy.take().map(|(page, _)| page)
    }

    /// The reply is an acquire too. Also says whether the copy that it has `offered`, to be kept until then, may be mapped.
    #[must_use]
    pub fn handle_reply(&mut self, ticket: Ticket, offered: Option<(PageNumber, Time)>) -> (Option<PageNumber>, bool) {
        let accepted = offered.filter(|_| ticket.0 == self.acquires);
        self.tickets_out -= 1;
        let dropped = self.handle_acquire();
        self.copy = accepted;
        (dropped, accepted.is_some())
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.copy.map(|(_, until)| until)
    }

    #[must_use]
    pub fn handle_timeout(&mut self, now: Time) -> Option<PageNumber> {
        self.copy.take_if(|(_, until)| *until <= now).map(|(page, _)| page)
    }
}
