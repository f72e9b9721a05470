//! Carrying out what the protocol has decided: on the page tables, on the wire, and for the threads that wait.

use std::sync::atomic::Ordering::Relaxed;

use dex_comm::NodeId;

use super::shards::Shard;
use super::waiter::Waiter;
use super::{Pager, wire};
use crate::address::{GuestAddr, PAGE_BYTES, PageMask, PageRange, Pages, byte_len};
use crate::coherence::{Access, Action, Data, Message};
use crate::frames::chunk_cache::Digest;
use crate::map::Map;
use crate::space::Touch;
use crate::tuning::SMALLEST_BULK_PAGES;
use crate::{frames, tracing};

/// Where the contents of the pages in a message are.
#[derive(Clone, Copy)]
pub(crate) enum Payload<'message> {
    Bytes(&'message [u8]),
    /// The message is from the origin to itself, and they are still in their file.
    InFile,
    /// The holder has confirmed that this node's cache has them.
    InCache(Digest),
}

impl Pager {
    /// Copies out pages that the locked shard has, whatever their protection, and leaves them as they were.
    pub(crate) fn copy_out(&self, map: &Map, shard: &Shard, pages: Pages, into: &mut [u8]) {
        self.read_pages(map, pages, into);
        let hidden = pages.runs().filter(|run| !map.space.permits_all(run, Touch::Read));
        for page in hidden.flat_map(Pages::split).flat_map(Pages::iter) {
            if shard.machine.allows(page, Access::Write) && !shard.machine.is_saved_and_writable(page) {
                self.set_writable(Pages::one(page), true);
            }
        }
    }

    /// Does what the shard's machine has queued. `payload` came with the message that it has just handled.
    pub(crate) fn drain(&self, map: &Map, shard: &mut Shard, payload: Payload<'_>) {
        let (mut own_loads, mut unprotected) = (Vec::new(), PageMask::NONE);
        while let Some(action) = shard.machine.poll_action() {
            tracing::action(&action);
            if let Some(pages) = action.loses() {
                shard.history.note_loss(pages);
                if pages.mask.count() < SMALLEST_BULK_PAGES {
                    self.note_contention();
                }
            }
            if let Action::Protect(pages) = action {
                shard.history.note_downgrade(pages);
            }
            if let Some(pages) = action.touches() {
                self.restore_code(shard, |page| pages.contains(page));
            }
            self.make_private_for(map, shard, &action);
            if action.gains() {
                self.note_acquire();
            }
            match action {
                // A page that is moved out needs no protection first.
                Action::Protect(pages) if is_surrender_of(shard.machine.next_action(), pages) => {
                    unprotected = pages.mask
                }
                Action::Transfer { to, message, surrender: true } => {
                    let writable = std::mem::take(&mut unprotected);
                    self.send_pages(to, message, |pages, into| self.surrender(map, pages, writable, into));
                }
                Action::Load { to, data } if to == self.node => own_loads.push(data),
                Action::Quiet(id) => {
                    let quiet = shard.awaited_fences.iter().position(|(awaited, _)| *awaited == id);
                    drop(quiet.map(|index| shard.awaited_fences.swap_remove(index)));
                }
                action => self.carry_out(map, shard, action, payload),
            }
        }
        for wanted in own_loads {
            let data = readable_part(map, wanted);
            shard.machine.handle_message(self.now(), self.node, Message::Data(data));
            self.drain(map, shard, Payload::InFile);
        }
        self.release_claims(shard);
        if let Some(due) = shard.machine.poll_timeout() {
            self.timer.ring_by(self.epoch + due, Some(shard.index));
        }
    }

    fn carry_out(&self, map: &Map, shard: &mut Shard, action: Action<Waiter>, payload: Payload<'_>) {
        match action {
            Action::Send(to, message) => {
                self.link.sent(wire::send(self.link, to, message, self.offer_for(shard, message), |_| ()))
            }
            Action::Multicast(to, message) => self.link.sent(wire::invalidate(self.link, to, message)),
            Action::Transfer { to, message, surrender: false } => match self.accept_offer(map, shard, to, message) {
                None => self.send_pages(to, message, |pages, into| self.read_pages(map, pages, into)),
                digest => self.link.sent(wire::send(self.link, to, message, digest, |_| ())),
            },
            Action::Load { to, data } => {
                let data = readable_part(map, data);
                self.send_pages(to, Message::Data(data), |pages, into| self.read_file(map, pages, into));
            }
            Action::Install { pages, writable } => {
                self.pool.recency.lock().note_arrival(pages.chunk, true);
                match payload {
                    Payload::Bytes(contents)
                        if !writable && self.install_through_cache(map, shard, pages, contents) => {}
                    Payload::Bytes(contents) => {
                        runs_with_offsets(pages)
                            .for_each(|(run, bytes)| self.take_in(map, &run, &contents[bytes], writable));
                    }
                    Payload::InFile => pages.runs().for_each(|run| self.install_run_from_file(map, &run, writable)),
                    Payload::InCache(digest) => self.install_offered(map, shard, pages, digest),
                }
            }
            Action::Zero { pages, access } => {
                pages
                    .runs()
                    .for_each(|run| self.link.must("map a page", self.frames.zero(&run, access == Access::Write)));
                self.count_new_frames(pages.mask.count() as u64);
                self.pool.recency.lock().note_arrival(pages.chunk, true);
            }
            Action::Protect(pages) => self.set_writable(pages, false),
            Action::Unprotect(pages) => self.set_writable(pages, true),
            Action::Drop(pages) => pages.runs().for_each(|run| self.drop_run(&run)),
            Action::Wake(waiter, outcome) => waiter.wake(outcome),
            Action::Released(pages) => self.pool.note_released(pages.mask.count()),
            Action::Quiet(_) | Action::Transfer { surrender: true, .. } => unreachable!("`drain` takes these"),
        }
    }

    fn send_pages(&self, to: NodeId, message: Message, fill: impl FnOnce(Pages, &mut [u8])) {
        let pages = message.contents().expect("only such a message is transferred");
        self.counters.pages_out.fetch_add(pages.mask.count() as u64, Relaxed);
        self.link.sent(wire::send(self.link, to, message, None, |into| fill(pages, into)));
    }

    /// Copies out pages and drops them. Threads may still be storing to those that are `writable`.
    fn surrender(&self, map: &Map, pages: Pages, writable: PageMask, into: &mut [u8]) {
        for (run, bytes) in runs_with_offsets(pages) {
            let into = &mut into[bytes];
            let rest = run.start + self.move_out(map, &run, into)..run.end;
            if !rest.is_empty() {
                let (mask, moved_bytes) = (pages.chunk.mask_of(&rest), into.len() - byte_len(&rest));
                self.set_writable(Pages { mask: mask & writable, ..pages }, false);
                self.read_pages(map, Pages { mask, ..pages }, &mut into[moved_bytes..]);
                self.drop_run(&rest);
            }
        }
    }

    fn take_in(&self, map: &Map, run: &PageRange, contents: &[u8], writable: bool) {
        // A move cannot write-protect, and a store could come before a second step did.
        let moved = if writable { self.move_in(map, run, contents) } else { 0 };
        let rest = run.start + moved..run.end;
        if !rest.is_empty() {
            self.install_run(&rest, contents[moved as usize * PAGE_BYTES..].as_ptr(), writable);
        }
    }

    pub(super) fn count_new_frames(&self, pages: u64) {
        self.pool.count_resident(pages);
        self.keep_below_peak();
    }

    pub(crate) fn set_writable(&self, pages: Pages, writable: bool) {
        pages.runs().for_each(|run| self.link.must("protect a page", self.frames.set_writable(&run, writable)));
    }

    pub(crate) fn install_run(&self, run: &PageRange, source: *const u8, writable: bool) {
        self.link.must("map a page", self.frames.install(run, source, writable));
        self.count_new_frames(run.end - run.start);
    }

    fn install_run_from_file(&self, map: &Map, run: &PageRange, writable: bool) {
        let (view, backing) = map.file_at(run);
        let file_page = backing.file_page(run.start);
        self.link.must("map a page", self.frames.install_from_file(run, view.at(file_page).cast(), writable));
        view.release(file_page, byte_len(run));
        self.count_new_frames(run.end - run.start);
    }

    pub(crate) fn drop_run(&self, run: &PageRange) {
        self.link.must("drop a page", frames::drop_pages(run));
        self.pool.count_dropped(run.end - run.start);
    }

    /// Copies out pages that the locked shard has present. See [`frames::Frames::read`] for those without access.
    pub(crate) fn read_pages(&self, map: &Map, pages: Pages, into: &mut [u8]) {
        for (run, bytes) in runs_with_offsets(pages) {
            let accessible = map.space.permits_all(&run, Touch::Read);
            if accessible || bytes.len() == PAGE_BYTES {
                self.link.must("read a page", self.frames.read(&run, accessible, &mut into[bytes]));
                continue;
            }
            for (index, into) in into[bytes].chunks_mut(PAGE_BYTES).enumerate() {
                self.read_pages(map, Pages::one(run.start + index as u64), into);
            }
        }
    }

    /// The program's data from `addr` on, up to `len` bytes or the first page that this node lacks.
    pub fn read_present(&self, addr: GuestAddr, len: u64) -> Vec<u8> {
        let (map, mut bytes) = (self.map.read(), Vec::new());
        for page in Pages::split(addr.pages(len)).flat_map(Pages::iter) {
            let shard = self.shard(page.chunk()).lock();
            if !shard.machine.allows(page, Access::Read) || !map.space.permits_all(&(page..page + 1), Touch::Write) {
                break;
            }
            let start = bytes.len();
            bytes.resize(start + PAGE_BYTES, 0);
            self.read_pages(&map, Pages::one(page), &mut bytes[start..]);
        }
        bytes.into_iter().skip(addr.page_offset()).take(len as usize).collect()
    }

    fn read_file(&self, map: &Map, pages: Pages, into: &mut [u8]) {
        for (run, bytes) in runs_with_offsets(pages) {
            let (view, backing) = map.file_at(&run);
            self.link.must("read a mapped file", view.read(backing.file_page(run.start), &mut into[bytes]));
        }
    }
}

fn is_surrender_of(action: Option<&Action<Waiter>>, pages: Pages) -> bool {
    let Some(Action::Transfer { message, surrender: true, .. }) = action else { return false };
    message.contents().is_some_and(|sent| sent.chunk == pages.chunk && (pages.mask - sent.mask).is_empty())
}

/// `data`, less the pages past the end of their file.
fn readable_part(map: &Map, data: Data) -> Data {
    let readable = data.pages().runs().map(|run| {
        let (view, backing) = map.file_at(&run);
        let count = view.readable_pages(backing.file_page(run.start), run.end - run.start);
        data.need.chunk().mask_of(&(run.start..run.start + count))
    });
    Data { mask: readable.fold(PageMask::NONE, |all, run| all | run), ..data }
}

/// Each run of `pages`, with its place in a buffer that holds them end to end.
fn runs_with_offsets(pages: Pages) -> impl Iterator<Item = (PageRange, std::ops::Range<usize>)> {
    pages.runs().scan(0, |offset, run| {
        let bytes = *offset..*offset + byte_len(&run);
        *offset = bytes.end;
        Some((run, bytes))
    })
}
