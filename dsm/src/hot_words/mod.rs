//! Leaving a page where it is, when nodes fight over a few of its words.
//!
//! A thread **delegates** its access: the node that has the page makes the [`Update`], if the access is one, and
//! replies with a copy of the page. The thread goes on reading that for as long as [`Staleness`] allows, while the
//! holder goes on writing its own. [`crate::pager::heat`] chooses the pages.

mod update;

use std::sync::atomic::Ordering::Relaxed;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Message, Mode, NodeId, Request};

pub use update::{Operation, Update};

use crate::address::{GuestAddr, PAGE_BYTES, Pages};
use crate::coherence::{Access, Demand, Staleness};
use crate::faults::{Attempt, Faulter, Faults};
use crate::frames;
use crate::link::{Link, messages};
use crate::map::Map;
use crate::pager::Pager;
use crate::pager::heat::Observation;
use crate::space::{Protection, Sharing, Touch};
use crate::time_base::{Stamp, TIME_BASE};
use crate::tuning::DENSE_ACCESS_WITHIN;

#[derive(Encode, Decode)]
struct Delegate {
    sent: Stamp,
    addr: GuestAddr,
    update: Option<Update>,
}

/// A node that cannot write the page sends none.
#[derive(Encode, Decode)]
struct Served {
    sent: Stamp,
    /// The aligned word, before the update.
    word: u64,
    copy: Vec<u8>,
}

messages! {
    51 "page_delegate" Delegate -> Option<Served>;
}

/// What became of an access that was not left to [`Faults::resolve`].
#[derive(Clone, Copy, Debug)]
pub enum Delegated {
    /// The page can be read now.
    Readable,
    /// The update has been made, to bytes that had this value.
    Updated(u64),
}

pub struct HotWords {
    pub(crate) link: &'static Link,
    pub(crate) pager: &'static Pager,
    pub(crate) faults: &'static Faults,
}

pub(crate) fn register(builder: &mut Builder, hot_words: &'static HotWords) {
    builder.serve::<Delegate>(Mode::Inline, move |_, incoming, responder| {
        let Delegate { sent, addr, update } = incoming.message;
        if update.is_some_and(|update| !update.fits_at(addr.page_offset())) {
            hot_words.link.fail(format_args!("node {} sent a damaged page message", incoming.from));
        }
        let started = hot_words.pager.now();
        hot_words.pager.observe(sent);
        hot_words.link.sent(responder.reply(&hot_words.serve(addr, update)));
        hot_words.pager.counters.serving_nanos.fetch_add((hot_words.pager.now() - started).as_nanos() as u64, Relaxed);
    });
}

impl HotWords {
    /// Has another node make an access that has faulted, if that is better than fetching its page. For a write,
    /// `decode` gives the instruction's update.
    pub fn delegate(
        &self,
        faulter: &mut Faulter,
        attempt: Attempt,
        decode: impl FnOnce() -> Option<Update>,
    ) -> Option<Delegated> {
        let (page, is_write, faulted) = (attempt.addr.page(), attempt.touch == Touch::Write, self.pager.now());
        let holder = self.choose_holder(attempt)?;
        let update = is_write.then(decode).flatten().filter(|update| update.fits_at(attempt.addr.page_offset()));
        // A read that faults again unchanged is spinning, or has lost its copy before it could use it.
        let is_repeat = faulter.is_repeat(attempt.fingerprint);
        let is_possible = if is_write { update.is_some() } else { !is_repeat };
        let outcome = is_possible.then(|| self.send_access(faulter, holder, attempt.addr, update)).flatten();
        if outcome.is_none() {
            self.pager.shard(page.chunk()).lock().hot_pages.give_up(faulted, page);
        }
        outcome
    }

    fn choose_holder(&self, attempt: Attempt) -> Option<NodeId> {
        let page = attempt.addr.page();
        let mut shard = self.pager.shard(page.chunk()).lock();
        let is_absent = attempt.touch != Touch::Execute && !shard.machine.allows(page, Access::Read);
        let holder = is_absent.then(|| shard.hot_pages.note_fault(self.pager.now(), page))??;
        drop(shard);
        is_plain_data(&self.pager.map.read(), attempt.addr).then_some(holder)
    }

    fn send_access(
        &self,
        faulter: &mut Faulter,
        holder: NodeId,
        addr: GuestAddr,
        update: Option<Update>,
    ) -> Option<Delegated> {
        let (page, offset) = (addr.page(), addr.page_offset());
        let is_dense = self.pager.now() < faulter.last_delegation + DENSE_ACCESS_WITHIN;
        self.faults.pause(faulter);
        let ticket = self.pager.edit_staleness(Staleness::take_ticket);
        let reply = self.link.request(holder, &Delegate { sent: TIME_BASE.stamp(), addr, update }, None);
        let served = self.link.reached(reply);
        if served.as_ref().is_some_and(|served| served.copy.len() != PAGE_BYTES) {
            self.link.fail(format_args!("node {holder} sent a damaged page message"));
        }

        let map = self.pager.map.read();
        let mut shard = self.pager.shard(page.chunk()).lock();
        let until = served.as_ref().and_then(|Served { sent, word, copy }| {
            TIME_BASE.observe(*sent);
            self.pager.count_acquire();
            let seen = Observation { copy, offset, overwritten: update.map(|_| *word), is_dense };
            shard.hot_pages.note_reply(self.pager.now(), page, seen)
        });
        let is_mappable = !shard.machine.allows(page, Access::Read) && is_plain_data(&map, addr);
        let is_mapped = self.pager.edit_staleness(|staleness| {
            let offered = until.filter(|_| is_mappable).map(|until| (page, until));
            let (dropped, may_map) = staleness.handle_reply(ticket, offered);
            self.pager.drop_stale_copy(dropped);
            if let Some(served) = served.as_ref().filter(|_| may_map) {
                self.link.must("map a page", self.pager.frames.install(&(page..page + 1), served.copy.as_ptr(), false));
            }
            may_map
        });
        until.filter(|_| is_mapped).inspect(|until| self.pager.timer.ring_by(self.pager.epoch + *until, None));
        faulter.last_delegation = self.pager.now();
        match update {
            Some(update) => Some(Delegated::Updated(update.extract(served?.word, offset))),
            None => is_mapped.then_some(Delegated::Readable),
        }
    }

    fn serve(&self, addr: GuestAddr, update: Option<Update>) -> Option<Served> {
        let (page, map) = (addr.page(), self.pager.map.read());
        let mut shard = self.pager.shard(page.chunk()).lock();
        let is_pinned = shard.machine.is_pinned(Pages::one(page), Demand::Share);
        if !shard.machine.allows(page, Access::Write) || is_pinned || !is_plain_data(&map, addr) {
            return None;
        }
        self.pager.unsave(&mut shard, Pages::one(page));
        let word = update.map_or(0, |update| frames::update_word(addr, |word| update.apply(word, addr.page_offset())));
        update.inspect(|_| self.pager.note_contention());
        // The copy must be of one instant, and threads on other cores may be writing.
        let mut copy = vec![0; PAGE_BYTES];
        self.pager.set_writable(Pages::one(page), false);
        self.pager.read_pages(&map, Pages::one(page), &mut copy);
        self.pager.set_writable(Pages::one(page), true);
        self.pager.counters.pages_out.fetch_add(1, Relaxed);
        Some(Served { sent: TIME_BASE.stamp(), word, copy })
    }
}

fn is_plain_data(map: &Map, addr: GuestAddr) -> bool {
    let region = map.space.find(addr.page()).map(|(_, region)| region);
    region.is_some_and(|region| region.protection == Protection::READ_WRITE && region.sharing() == Sharing::Private)
}
