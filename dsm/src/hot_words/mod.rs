//! Leaving a page where it is, when nodes fight over a few of its words.
//!
//! A thread **delegates** its access: the node that has the page makes the [`Update`], if the access is one, and
//! replies with a copy of the page. The thread goes on reading that for as long as [`Staleness`] allows, while the
//! holder goes on writing its own. [`heat`] chooses the pages.

pub(crate) mod heat;
mod update;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};

use bincode::{Decode, Encode};
use dex_comm::{Builder, Message, Mode, NodeId, Request};
use parking_lot::Mutex;

pub use update::{Operation, Update};

use crate::address::{GuestAddr, PAGE_BYTES, PageNumber, Pages};
use crate::coherence::{Access, Demand, Staleness};
use crate::fault::{Attempt, Faulter};
use crate::frames;
use crate::mapping::broadcast::messages;
use crate::memory::{Map, Memory};
use crate::space::{Protection, Sharing, Touch};
use crate::time_base::{Stamp, TIME_BASE};
use crate::tuning::DENSE_ACCESS_WITHIN;
use heat::Observation;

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

/// What became of an access that was not left to [`Memory::fault`].
#[derive(Clone, Copy, Debug)]
pub enum Delegated {
    /// The page can be read now.
    Readable,
    /// The update has been made, to bytes that had this value.
    Updated(u64),
}

#[derive(Default)]
pub(crate) struct StaleCopy {
    state: Mutex<Staleness>,
    /// Spares most acquires the lock.
    awaits_acquire: AtomicBool,
}

pub(crate) fn register(builder: &mut Builder, memory: &'static Memory) {
    builder.serve::<Delegate>(Mode::Inline, move |_, incoming, responder| {
        let Delegate { sent, addr, update } = incoming.message;
        if update.is_some_and(|update| !update.fits_at(addr.page_offset())) {
            memory.fail(format_args!("node {} sent a damaged page message", incoming.from));
        }
        let started = memory.now();
        memory.observe(sent);
        memory.sent(responder.reply(&memory.serve(addr, update)));
        memory.counters.serving_nanos.fetch_add((memory.now() - started).as_nanos() as u64, Relaxed);
    });
}

impl Memory {
    /// Has another node make an access that has faulted, if that is better than fetching its page. For a write,
    /// `decode` gives the instruction's update.
    pub fn delegate(
        &self,
        faulter: &mut Faulter,
        attempt: Attempt,
        decode: impl FnOnce() -> Option<Update>,
    ) -> Option<Delegated> {
        let (page, is_write, faulted) = (attempt.addr.page(), attempt.touch == Touch::Write, self.now());
        let holder = self.choose_holder(attempt)?;
        let update = is_write.then(decode).flatten().filter(|update| update.fits_at(attempt.addr.page_offset()));
        // A read that faults again unchanged is spinning, or has lost its copy before it could use it.
        let is_repeat = faulter.is_repeat(attempt.fingerprint);
        let is_possible = if is_write { update.is_some() } else { !is_repeat };
        let outcome = is_possible.then(|| self.send_access(faulter, holder, attempt.addr, update)).flatten();
        if outcome.is_none() {
            self.shard(page.chunk()).lock().hot_pages.give_up(faulted, page);
        }
        outcome
    }

    fn choose_holder(&self, attempt: Attempt) -> Option<NodeId> {
        let page = attempt.addr.page();
        let mut shard = self.shard(page.chunk()).lock();
        let is_absent = attempt.touch != Touch::Execute && !shard.machine.allows(page, Access::Read);
        let holder = is_absent.then(|| shard.hot_pages.note_fault(self.now(), page))??;
        drop(shard);
        is_plain_data(&self.map.read(), attempt.addr).then_some(holder)
    }

    fn send_access(
        &self,
        faulter: &mut Faulter,
        holder: NodeId,
        addr: GuestAddr,
        update: Option<Update>,
    ) -> Option<Delegated> {
        let (page, offset) = (addr.page(), addr.page_offset());
        let is_dense = self.now() < faulter.last_delegation + DENSE_ACCESS_WITHIN;
        self.pause(faulter);
        let ticket = self.edit_staleness(Staleness::take_ticket);
        let reply = self.endpoint().request(holder, &Delegate { sent: TIME_BASE.stamp(), addr, update }, None);
        let served = self.reached(reply);
        if served.as_ref().is_some_and(|served| served.copy.len() != PAGE_BYTES) {
            self.fail(format_args!("node {holder} sent a damaged page message"));
        }

        let map = self.map.read();
        let mut shard = self.shard(page.chunk()).lock();
        let until = served.as_ref().and_then(|Served { sent, word, copy }| {
            TIME_BASE.observe(*sent);
            let seen = Observation { copy, offset, overwritten: update.map(|_| *word), is_dense };
            shard.hot_pages.note_reply(self.now(), page, seen)
        });
        let is_mappable = !shard.machine.allows(page, Access::Read) && is_plain_data(&map, addr);
        let is_mapped = self.edit_staleness(|staleness| {
            let offered = until.filter(|_| is_mappable).map(|until| (page, until));
            let (dropped, may_map) = staleness.handle_reply(ticket, offered);
            self.drop_stale_copy(dropped);
            if let Some(served) = served.as_ref().filter(|_| may_map) {
                self.must("map a page", self.frames.install(&(page..page + 1), served.copy.as_ptr(), false));
            }
            may_map
        });
        until.filter(|_| is_mapped).inspect(|until| self.timer.ring_by(self.epoch + *until, None));
        faulter.last_delegation = self.now();
        match update {
            Some(update) => Some(Delegated::Updated(update.extract(served?.word, offset))),
            None => is_mapped.then_some(Delegated::Readable),
        }
    }

    fn serve(&self, addr: GuestAddr, update: Option<Update>) -> Option<Served> {
        let (page, map) = (addr.page(), self.map.read());
        let mut shard = self.shard(page.chunk()).lock();
        let is_pinned = shard.machine.is_pinned(Pages::one(page), Demand::Share);
        if !shard.machine.allows(page, Access::Write) || is_pinned || !is_plain_data(&map, addr) {
            return None;
        }
        self.unsave(&mut shard, Pages::one(page));
        let word = update.map_or(0, |update| frames::update_word(addr, |word| update.apply(word, addr.page_offset())));
        update.inspect(|_| self.note_contention());
        // The copy must be of one instant, and threads on other cores may be writing.
        let mut copy = vec![0; PAGE_BYTES];
        self.set_writable(Pages::one(page), false);
        self.read_pages(&map, Pages::one(page), &mut copy);
        self.set_writable(Pages::one(page), true);
        self.counters.pages_out.fetch_add(1, Relaxed);
        Some(Served { sent: TIME_BASE.stamp(), word, copy })
    }

    /// For a message through which a thread can learn of another node's work, before the message takes effect.
    pub fn observe(&self, sent: Stamp) {
        TIME_BASE.observe(sent);
        self.note_acquire();
    }

    /// The same for anything else that can tell a thread so.
    pub fn note_acquire(&self) {
        if self.stale_copy.awaits_acquire.load(SeqCst) {
            self.edit_staleness(|staleness| self.drop_stale_copy(staleness.handle_acquire()));
        }
    }

    /// Says whether there was one. Its page is fetched from now on.
    pub(crate) fn give_up_stale_copy(&self) -> bool {
        let take =
            |staleness: &mut Staleness| staleness.handle_acquire().inspect(|page| self.drop_stale_copy(Some(*page)));
        let page = self.stale_copy.awaits_acquire.load(SeqCst).then(|| self.edit_staleness(take)).flatten();
        page.inspect(|page| self.shard(page.chunk()).lock().hot_pages.give_up(self.now(), *page)).is_some()
    }

    pub(crate) fn expire_stale_copy(&self) {
        let due = self.edit_staleness(|staleness| {
            self.drop_stale_copy(staleness.handle_timeout(self.now()));
            staleness.poll_timeout()
        });
        due.inspect(|due| self.timer.ring_by(self.epoch + *due, None));
    }

    fn edit_staleness<T>(&self, edit: impl FnOnce(&mut Staleness) -> T) -> T {
        let mut staleness = self.stale_copy.state.lock();
        let result = edit(&mut staleness);
        self.stale_copy.awaits_acquire.store(!staleness.is_idle(), SeqCst);
        result
    }

    fn drop_stale_copy(&self, page: Option<PageNumber>) {
        page.inspect(|page| self.must("drop a page", frames::drop_pages(&(*page..*page + 1))));
    }
}

fn is_plain_data(map: &Map, addr: GuestAddr) -> bool {
    let region = map.space.find(addr.page()).map(|(_, region)| region);
    region.is_some_and(|region| region.protection == Protection::READ_WRITE && region.sharing() == Sharing::Private)
}
