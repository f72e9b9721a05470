//! The send queue of one connection, as a pool of numbered work requests.
//!
//! Requests finish in order, so one completion frees all before it and few need to be signalled.
//! Besides frames, the queue carries notices, which are immediates without data: an acknowledgement
//! says how many frames this node has consumed, and a probe asks for one. A notice that finds the
//! queue full stays due until a completion makes room.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use ibverbs_sys::ibv_sge;
use ibverbs_sys::ibv_wr_opcode::*;
use nix::sys::socket::{Shutdown, shutdown};

use super::Transfer;
use super::adapter::Pool;
use super::queue_pair::{QueuePair, Work};
use crate::fabric::mirror::{Conduit, SHORT_FRAME_BYTES};
use crate::fabric::ring::Block;
use crate::fabric::{Payload, Progress, Ticket};
use crate::frame::CACHE_LINE;
use crate::os::lock;

/// Frames that may be on their way to one peer and not yet acknowledged.
pub const WINDOW_FRAMES: usize = 128;
pub const SEND_QUEUE_DEPTH: usize = 2 * WINDOW_FRAMES;
pub const SLOT_BYTES: usize = SHORT_FRAME_BYTES.next_multiple_of(CACHE_LINE);
/// The send pool starts with a slot for each short frame in flight, for devices that cannot inline them.
pub const STAGING_BYTES: usize = WINDOW_FRAMES * SLOT_BYTES;

/// At least every so many requests, one is signalled.
const SIGNAL_INTERVAL: u64 = 32;

/// The notice that is a probe. Any other holds the low bits of a count of consumed frames.
pub const PROBE: u32 = 1 << 31;

#[derive(Default)]
struct State {
    posted: u64,
    last_signalled: u64,
    /// The last frame that has been posted.
    last_frame: u64,
    /// Signalled requests that are under way, each with the last frame that it covers.
    signalled: VecDeque<(u64, Ticket)>,
    /// The last frame that a signalled request covers.
    covered_frame: u64,
    /// Someone waits, or is about to wait, for frames up to this one.
    awaited_frame: u64,
    acknowledgement_due: Option<u64>,
    probe_due: bool,
    signal_due: bool,
}

pub struct Sender {
    pub pair: QueuePair,
    /// The staging slots, then the send ring.
    pub pool: Pool,
    /// The address and key of the peer's copy of the ring.
    mirror: (u64, u32),
    socket: Arc<OwnedFd>,
    state: Mutex<State>,
    finished: AtomicU64,
    /// Frames that the peer has acknowledged.
    consumed: AtomicU64,
}

impl Sender {
    pub fn new(pair: QueuePair, pool: Pool, mirror: (u64, u32), socket: Arc<OwnedFd>) -> Self {
        let state = Mutex::new(State { signalled: VecDeque::with_capacity(SEND_QUEUE_DEPTH), ..State::default() });
        Self { pair, pool, mirror, socket, state, finished: AtomicU64::new(0), consumed: AtomicU64::new(0) }
    }

    /// The last request is kept for a frame, whose sender checks for room before it takes the lock.
    fn has_room(&self, state: &State) -> bool {
        state.posted - self.finished.load(SeqCst) < SEND_QUEUE_DEPTH as u64 - 1
    }

    fn post(&self, state: &mut State, work: &Work<'_>, awaited: bool) {
        state.posted += 1;
        let signalled = awaited || state.signal_due || state.posted - state.last_signalled >= SIGNAL_INTERVAL;
        if signalled {
            state.signalled.push_back((state.posted, Ticket(state.last_frame)));
            (state.last_signalled, state.covered_frame, state.signal_due) = (state.posted, state.last_frame, false);
        }
        // SAFETY: the pool's pieces are kept until the peer acknowledges them, and callers that lend
        // their own memory wait for the completion or the halt.
        if let Err(cause) = unsafe { self.pair.post(state.posted, work, signalled) } {
            tracing::warn!(%cause, "the adapter refused a work request");
            // Both ends then report the connection as lost.
            let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
        }
    }

    fn post_frame(&self, ticket: Ticket, work: &Work<'_>) {
        let state = &mut *lock(&self.state);
        state.last_frame = ticket.0;
        self.post(state, work, ticket.0 <= state.awaited_frame);
    }

    /// Changes the state, then posts whatever is due and has room.
    fn update(&self, change: impl FnOnce(&mut State)) {
        let state = &mut *lock(&self.state);
        change(state);
        while self.has_room(state) {
            let notice = |immediate| Work { opcode: IBV_WR_SEND_WITH_IMM, immediate, ..Work::default() };
            let work = if let Some(consumed) = state.acknowledgement_due.take() {
                notice(consumed as u32 % PROBE)
            } else if std::mem::take(&mut state.probe_due) {
                notice(PROBE)
            } else if state.signal_due {
                // An empty write does nothing but complete.
                Work { opcode: IBV_WR_RDMA_WRITE, remote: self.mirror, ..Work::default() }
            } else {
                return;
            };
            self.post(state, &work, false);
        }
    }

    pub fn acknowledge(&self, consumed: u64) {
        self.update(|state| state.acknowledgement_due = Some(consumed));
    }

    /// Takes in the peer's acknowledgement. Only the lane's reader calls this.
    pub fn acknowledged(&self, low_bits: u32) {
        let known = self.consumed.load(SeqCst);
        self.consumed.store(known + u64::from(low_bits.wrapping_sub(known as u32) % PROBE), SeqCst);
    }

    pub fn request_completion(&self, ticket: Ticket) {
        self.update(|state| {
            state.awaited_frame = state.awaited_frame.max(ticket.0);
            state.signal_due |= (state.covered_frame + 1..=state.last_frame).contains(&ticket.0);
        });
    }

    /// Takes in the completion of request number `request`.
    pub fn completed(&self, request: u64, progress: &Progress) {
        self.update(|state| {
            self.finished.store(request, SeqCst);
            while let Some(&(_, ticket)) = state.signalled.front().filter(|(number, _)| *number <= request) {
                state.signalled.pop_front();
                progress.complete(ticket);
            }
        });
    }

    /// Posts `transfer` if there is room, and returns its request number.
    pub fn start_transfer(&self, transfer: &Transfer) -> Option<u64> {
        let state = &mut *lock(&self.state);
        self.has_room(state).then(|| {
            let opcode = if transfer.is_read { IBV_WR_RDMA_READ } else { IBV_WR_RDMA_WRITE };
            let pieces = &[ibv_sge { addr: transfer.local.0, length: transfer.len as u32, lkey: transfer.local.1 }];
            self.post(state, &Work { opcode, pieces, immediate: 0, remote: transfer.remote }, true);
            state.posted
        })
    }

    pub fn has_finished(&self, request: u64) -> bool {
        self.finished.load(SeqCst) >= request
    }
}

fn piece(bytes: &[u8], lkey: u32) -> ibv_sge {
    ibv_sge { addr: bytes.as_ptr() as u64, length: bytes.len() as u32, lkey }
}

/// The frames' way into a [`Sender`].
pub struct FramePoster {
    sender: Arc<Sender>,
    /// Frames have been posted since the last probe.
    unprobed: bool,
}

impl FramePoster {
    pub fn new(sender: Arc<Sender>) -> Self {
        Self { sender, unprobed: false }
    }
}

impl Conduit for FramePoster {
    const DEPTH: u64 = WINDOW_FRAMES as u64;

    fn has_room(&self) -> bool {
        self.sender.has_room(&lock(&self.sender.state))
    }

    fn announce_short(&mut self, ticket: Ticket, frame: &[u8], _: &Progress) {
        let pool = &self.sender.pool;
        let offset = ticket.0 as usize % WINDOW_FRAMES * SLOT_BYTES;
        // SAFETY: the slot lies in the pool, and the peer has acknowledged the frame that was in it.
        let slot = unsafe { std::slice::from_raw_parts_mut(pool.memory.as_mut_ptr().add(offset), SLOT_BYTES) };
        slot[..frame.len()].copy_from_slice(frame);
        let pieces = &[piece(&slot[..frame.len()], pool.registration.local_key())];
        self.sender.post_frame(ticket, &Work { opcode: IBV_WR_SEND, pieces, ..Work::default() });
        self.unprobed = true;
    }

    fn announce(&mut self, ticket: Ticket, block: &Block, tail: Option<Payload<'_>>, _: &Progress) {
        let tail = tail.and_then(|tail| Some(piece(tail.bytes, tail.local_key?)));
        let head = &block[..block.len() - tail.map_or(0, |tail| tail.length as usize)];
        let pieces = [piece(head, self.sender.pool.registration.local_key()), tail.unwrap_or_default()];
        let (mirror, key) = self.sender.mirror;
        let work = Work {
            opcode: IBV_WR_RDMA_WRITE_WITH_IMM,
            pieces: &pieces[..1 + usize::from(tail.is_some())],
            immediate: (block.offset() / CACHE_LINE) as u32,
            remote: (mirror.wrapping_add(block.offset() as u64), key),
        };
        self.sender.post_frame(ticket, &work);
        self.unprobed = true;
    }

    fn consumed(&mut self) -> u64 {
        self.sender.consumed.load(SeqCst)
    }

    fn want_room(&mut self, wanted: bool) {
        if wanted && std::mem::take(&mut self.unprobed) {
            self.sender.update(|state| state.probe_due = true);
        }
    }
}
