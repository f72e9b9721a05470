//! The outgoing side of a lane whose receiver reads frames at their place in the send ring: the very
//! same memory on shm, a copy that the adapter writes on rdma.
//!
//! A block stays allocated until the receiver has consumed its frame. Frames that find no room wait
//! in the backlog, always in temporary buffers: if they held blocks, the frame in front of them might
//! never get one.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::sync::Mutex;

use super::ring::{Block, Buffer, SendRing};
use super::{Compose, Payload, Progress, Ticket};
use crate::os::lock;
use crate::tuning::HOT_RING_BYTES;

/// Frames up to this size travel inside their announcement, without a block.
pub const SHORT_FRAME_BYTES: usize = 120;

/// How a transport tells the receiver about frames. All methods run under the lane's lock.
pub trait Conduit {
    /// The most frames that can be announced and not yet consumed.
    const DEPTH: u64;

    /// Whether the transport can take another announcement now.
    fn has_room(&self) -> bool {
        true
    }

    fn announce_short(&mut self, ticket: Ticket, frame: &[u8], progress: &Progress);

    /// `tail`, if given, takes the place of the block's last bytes.
    fn announce(&mut self, ticket: Ticket, block: &Block, tail: Option<Payload<'_>>, progress: &Progress);

    /// How many frames the receiver is known to have finished with.
    fn consumed(&mut self) -> u64;

    /// Asks that a poller be woken when the receiver consumes what has been announced, or withdraws that wish.
    fn want_room(&mut self, wanted: bool);
}

struct State<C> {
    conduit: C,
    ring: SendRing,
    announced: u64,
    consumed: u64,
    /// Blocks that the receiver may still be reading, oldest first.
    in_flight: VecDeque<(Ticket, Block)>,
    backlog: VecDeque<Vec<u8>>,
    closed: bool,
}

pub struct MirroredOutbox<C> {
    state: Mutex<State<C>>,
    pub progress: Progress,
}

impl<C: Conduit> MirroredOutbox<C> {
    pub fn new(conduit: C, ring: SendRing) -> Self {
        let in_flight = VecDeque::with_capacity(C::DEPTH as usize);
        let state =
            State { conduit, ring, announced: 0, consumed: 0, in_flight, backlog: VecDeque::new(), closed: false };
        Self { state: Mutex::new(state), progress: Progress::default() }
    }

    #[inline]
    pub fn send(&self, len: usize, compose: Compose<'_>) -> Ticket {
        if len > SHORT_FRAME_BYTES {
            return self.send_long(len, compose, None);
        }
        let frame = &mut [0; SHORT_FRAME_BYTES][..len];
        compose(frame);
        let mut state = lock(&self.state);
        let ticket = self.progress.issue();
        if state.backlog.is_empty() && state.can_announce() {
            state.announce_short(frame, &self.progress);
        } else {
            let copy = state.copy_to_temporary(frame);
            state.defer(copy, &self.progress);
        }
        ticket
    }

    /// Sends a frame that needs a block. `compose` writes all of it but `tail`, which only a conduit
    /// that can gather may be given.
    #[inline]
    pub fn send_long(&self, len: usize, compose: Compose<'_>, tail: Option<Payload<'_>>) -> Ticket {
        let tail_bytes = tail.map_or(&[][..], |tail| tail.bytes);
        let head_len = len - tail_bytes.len();
        let mut buffer = lock(&self.state).allocate(len);
        compose(&mut buffer[..head_len]);
        let mut state = lock(&self.state);
        let ticket = self.progress.issue();
        let mut waiting = match buffer {
            Buffer::Ring(block) if state.backlog.is_empty() && state.can_announce() => {
                state.announce(block, tail, &self.progress);
                return ticket;
            }
            Buffer::Ring(block) => {
                let copy = state.copy_to_temporary(&block);
                state.ring.release(Buffer::Ring(block));
                copy
            }
            Buffer::Temporary(frame) => frame,
        };
        waiting[head_len..].copy_from_slice(tail_bytes);
        state.defer(waiting, &self.progress);
        ticket
    }

    /// Announces as much of the backlog as there is room for. Returns whether there was any.
    pub fn pump(&self) -> bool {
        self.progress.is_stalled() && lock(&self.state).pump(&self.progress)
    }

    /// Drops the backlog and every later frame.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        state.closed = true;
        state.backlog = VecDeque::new();
        self.progress.set_stalled(false);
    }
}

impl<C: Conduit> State<C> {
    fn reclaim(&mut self) {
        // The count comes from the peer, so it is kept within what can be true.
        self.consumed = self.conduit.consumed().clamp(self.consumed, self.announced);
        while self.in_flight.front().is_some_and(|(ticket, _)| ticket.0 <= self.consumed) {
            if let Some((_, block)) = self.in_flight.pop_front() {
                self.ring.release(Buffer::Ring(block));
            }
        }
    }

    fn can_announce(&mut self) -> bool {
        if self.announced - self.consumed == C::DEPTH {
            self.reclaim();
        }
        !self.closed && self.announced - self.consumed < C::DEPTH && self.conduit.has_room()
    }

    fn allocate(&mut self, len: usize) -> Buffer {
        // Asking the receiver costs a cache miss, so it is put off while the ring is barely used.
        if self.ring.head() + len > HOT_RING_BYTES {
            self.reclaim();
        }
        self.ring.allocate(len)
    }

    fn announce_short(&mut self, frame: &[u8], progress: &Progress) {
        self.announced += 1;
        self.conduit.announce_short(Ticket(self.announced), frame, progress);
    }

    fn announce(&mut self, block: Block, tail: Option<Payload<'_>>, progress: &Progress) {
        self.announced += 1;
        self.conduit.announce(Ticket(self.announced), &block, tail, progress);
        self.in_flight.push_back((Ticket(self.announced), block));
    }

    fn copy_to_temporary(&mut self, frame: &[u8]) -> Vec<u8> {
        let mut copy = self.ring.temporary(frame.len());
        copy.copy_from_slice(frame);
        copy
    }

    fn defer(&mut self, frame: Vec<u8>, progress: &Progress) {
        if !self.closed {
            self.backlog.push_back(frame);
            progress.set_stalled(true);
            self.pump(progress);
        }
    }

    fn pump(&mut self, progress: &Progress) -> bool {
        let before = self.announced;
        self.announce_backlog(progress);
        if !self.backlog.is_empty() {
            // Room that appeared just before the wish would wake no one, hence the second look.
            self.conduit.want_room(true);
            self.announce_backlog(progress);
        }
        self.conduit.want_room(!self.backlog.is_empty());
        if self.backlog.is_empty() {
            progress.set_stalled(false);
        }
        self.announced != before
    }

    fn announce_backlog(&mut self, progress: &Progress) {
        self.reclaim();
        while self.can_announce()
            && let Some(frame) = self.backlog.pop_front()
        {
            if frame.len() <= SHORT_FRAME_BYTES {
                self.announce_short(&frame, progress);
            } else if let Some(mut block) = self.ring.try_allocate(frame.len()) {
                block.copy_from_slice(&frame);
                self.announce(block, None, progress);
            } else {
                self.backlog.push_front(frame);
                break;
            }
            self.ring.release(Buffer::Temporary(frame));
        }
    }
}
