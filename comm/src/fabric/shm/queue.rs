//! Announcing and reading frames in one shared channel.
//!
//! Frame `n` is announced in slot `(n - 1) % SLOTS` by one store of a stamp. A short frame lies in
//! the slot itself, so the receiver finds it in the cache lines that it polls.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::segment::{Channel, RING_OFFSET, SLOTS, Slot};
use crate::fabric::mirror::{Conduit, SHORT_FRAME_BYTES};
use crate::fabric::ring::Block;
use crate::fabric::{Payload, Progress, Sink, Ticket};
use crate::frame::CACHE_LINE;
use crate::tuning::{POLL_BATCH_BYTES, PREFETCH_BYTES};
use crate::{Error, FrameError, NodeId};

/// From the low bits up: 16 of the frame's number, 20 of its length, 28 of its cache line in the ring.
#[derive(Clone, Copy)]
struct Stamp(u64);

impl Stamp {
    fn new(ticket: Ticket, len: usize, offset: usize) -> Self {
        Self(u64::from(ticket.0 as u16) | (len as u64) << 16 | ((offset / CACHE_LINE) as u64) << 36)
    }

    fn announces(self, ticket: Ticket) -> bool {
        self.0 as u16 == ticket.0 as u16
    }

    fn len(self) -> usize {
        (self.0 >> 16) as usize % (1 << 20)
    }

    fn offset(self) -> usize {
        (self.0 >> 36) as usize * CACHE_LINE
    }
}

impl Channel {
    fn slot(&self, ticket: Ticket) -> &Slot {
        &self.queue().slots[(ticket.0 - 1) as usize % SLOTS]
    }
}

fn prefetch_for_writing(line: *const u8) {
    // SAFETY: a prefetch is only a hint, and never faults.
    unsafe { std::arch::asm!("prefetchw [{}]", in(reg) line, options(nostack, readonly, preserves_flags)) };
}

/// The sender's end.
pub struct Announcer(pub Channel);

impl Announcer {
    fn publish(&self, ticket: Ticket, stamp: Stamp, progress: &Progress) {
        self.0.slot(ticket).stamp.store(stamp.0, Release);
        // Each send ends with a fence, which would otherwise wait for lines that the receiver has read.
        let later = std::ptr::from_ref(self.0.slot(Ticket(ticket.0 + 3))).cast::<u8>();
        (0..size_of::<Slot>()).step_by(CACHE_LINE).for_each(|offset| prefetch_for_writing(later.wrapping_add(offset)));
        progress.complete(ticket);
    }
}

impl Conduit for Announcer {
    const DEPTH: u64 = SLOTS as u64;

    fn announce_short(&mut self, ticket: Ticket, frame: &[u8], progress: &Progress) {
        // SAFETY: the receiver has consumed the slot's previous frame and does not read it before the new stamp.
        let room = unsafe { &mut *self.0.slot(ticket).short_frame.get() };
        room[..frame.len()].copy_from_slice(frame);
        self.publish(ticket, Stamp::new(ticket, frame.len(), 0), progress);
    }

    fn announce(&mut self, ticket: Ticket, block: &Block, _: Option<Payload<'_>>, progress: &Progress) {
        self.publish(ticket, Stamp::new(ticket, block.len(), block.offset()), progress);
        if block.len() <= PREFETCH_BYTES {
            let next = block.as_ptr_range().end;
            (CACHE_LINE..block.len() + CACHE_LINE)
                .step_by(CACHE_LINE)
                .for_each(|offset| prefetch_for_writing(next.wrapping_add(offset)));
        }
    }

    fn consumed(&mut self) -> u64 {
        self.0.queue().consumed.load(SeqCst)
    }

    fn want_room(&mut self, wanted: bool) {
        let wants_room = &self.0.queue().wants_room;
        if wants_room.load(Relaxed) != wanted {
            wants_room.store(wanted, SeqCst);
        }
    }
}

/// The receiver's end.
pub struct Inbox {
    from: NodeId,
    channel: Channel,
    /// A private copy of the queue's count, which the peer cannot change. Written by the [`Reader`].
    consumed: AtomicU64,
    /// A thread is delivering frames. Giving this up is a plain store, which a mutex's unlock is not.
    reading: AtomicBool,
}

/// The right to deliver an inbox's frames.
struct Reader<'a>(&'a AtomicBool);

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        self.0.store(false, Release);
    }
}

impl Inbox {
    pub fn new(from: NodeId, channel: Channel) -> Self {
        Self { from, channel, consumed: AtomicU64::new(0), reading: AtomicBool::new(false) }
    }

    fn try_read(&self) -> Option<Reader<'_>> {
        (!self.reading.swap(true, Acquire)).then(|| Reader(&self.reading))
    }

    #[inline]
    fn next(&self) -> Option<(Ticket, Stamp)> {
        let ticket = Ticket(self.consumed.load(Relaxed) + 1);
        let stamp = Stamp(self.channel.slot(ticket).stamp.load(SeqCst));
        stamp.announces(ticket).then_some((ticket, stamp))
    }

    #[inline]
    pub fn has_frame(&self) -> bool {
        self.next().is_some()
    }

    pub fn sender_wants_room(&self) -> bool {
        self.channel.queue().wants_room.load(SeqCst)
    }

    /// Delivers a batch of frames, unless another thread is doing so. Returns whether it delivered any.
    #[inline]
    pub fn poll(&self, sink: &dyn Sink) -> bool {
        self.has_frame() && self.try_read().is_some_and(|_reader| self.deliver(sink, POLL_BATCH_BYTES))
    }

    /// Delivers all that a departed sender has left.
    pub fn drain(&self, sink: &dyn Sink) {
        let _reader = loop {
            match self.try_read() {
                Some(reader) => break reader,
                None => std::thread::yield_now(),
            }
        };
        self.deliver(sink, usize::MAX);
    }

    fn deliver(&self, sink: &dyn Sink, byte_budget: usize) -> bool {
        let (mut frames, mut bytes) = (0, 0);
        while let Some((ticket, stamp)) = self.next().filter(|_| frames < SLOTS && bytes < byte_budget) {
            match self.frame(ticket, stamp) {
                Ok(frame) => sink.deliver(self.from, frame),
                Err(cause) => sink.peer_failed(self.from, Error::BadFrame { node: self.from, cause }),
            }
            self.consumed.store(ticket.0, Relaxed);
            (frames, bytes) = (frames + 1, bytes + stamp.len());
        }
        // Once a batch, because a stalled sender polls this line.
        self.channel.queue().consumed.store(self.consumed.load(Relaxed), SeqCst);
        frames > 0
    }

    fn frame(&self, ticket: Ticket, stamp: Stamp) -> Result<&[u8], FrameError> {
        let start: *const u8 = if stamp.len() <= SHORT_FRAME_BYTES {
            self.channel.slot(ticket).short_frame.get().cast_const().cast()
        } else if stamp.offset() + stamp.len() <= self.channel.geometry.bytes() {
            self.channel.memory.as_ptr().wrapping_add(RING_OFFSET + stamp.offset())
        } else {
            return Err(FrameError::Malformed("place in the ring"));
        };
        // Otherwise the payload's lines would be asked for only after the header's had come from the sender's core.
        for offset in (0..stamp.len().min(PREFETCH_BYTES)).step_by(CACHE_LINE) {
            // SAFETY: a prefetch is only a hint, and never faults.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset).cast()) };
        }
        // SAFETY: the bytes lie in the slot or the ring, and the sender leaves them alone until `consumed` passes them.
        Ok(unsafe { std::slice::from_raw_parts(start, stamp.len()) })
    }
}
