//! The send queue of one connection, as a pool of numbered work requests.
//!
//! Requests finish in order, so one completion frees all before it and few need to be signalled.
//! Besides frames, the queue carries notices, which are immediates without data: an acknowledgement
//! says how many frames this node has consumed, and a probe asks for one. A notice that finds the
//! queue full stays due until a completion makes room.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use ibverbs_sys::ibv_sge;
use ibverbs_sys::ibv_wr_opcode::*;
use nix::sys::socket::{Shutdown, shutdown};

use super::adapter::Pool;
use super::queue_pair::{Posted, QueuePair, Work};
use crate::fabric::mirror::SHORT_FRAME_BYTES;
use crate::fabric::remote_access::Transfer;
use crate::fabric::{Progress, Ticket};
use crate::frame::CACHE_LINE;
use crate::os::{Doorbell, lock};

/// Frames that may be on their way to one peer and not yet acknowledged.
pub const WINDOW_FRAMES: usize = 128;
pub const SEND_QUEUE_DEPTH: usize = 2 * WINDOW_FRAMES;
pub const SLOT_BYTES: usize = SHORT_FRAME_BYTES.next_multiple_of(CACHE_LINE);
/// The send pool starts with a slot for each short frame in flight, for devices that cannot inline them.
pub const STAGING_BYTES: usize = WINDOW_FRAMES * SLOT_BYTES;

/// Requests kept for a frame, whose sender checks for room before it takes the lock, and for starting stranded work.
const RESERVE: u64 = 3;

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
    pub mirror: (u64, u32),
    socket: Arc<OwnedFd>,
    service: Arc<Doorbell>,
    /// The last post was stranded. Written under `state`.
    stranded: AtomicBool,
    state: Mutex<State>,
    finished: AtomicU64,
    /// Frames that the peer has acknowledged.
    consumed: AtomicU64,
}

impl Sender {
    pub fn new(pair: QueuePair, pool: Pool, mirror: (u64, u32), socket: Arc<OwnedFd>, service: Arc<Doorbell>) -> Self {
        let state = Mutex::new(State { signalled: VecDeque::with_capacity(SEND_QUEUE_DEPTH), ..State::default() });
        Self {
            pair,
            pool,
            mirror,
            socket,
            service,
            stranded: AtomicBool::new(false),
            state,
            finished: AtomicU64::new(0),
            consumed: AtomicU64::new(0),
        }
    }

    /// Whether there is room, leaving `reserve` requests free.
    fn has_room(&self, state: &State, reserve: u64) -> bool {
        state.posted - self.finished.load(SeqCst) + reserve < SEND_QUEUE_DEPTH as u64
    }

    pub fn has_room_for_frame(&self) -> bool {
        self.has_room(&lock(&self.state), RESERVE)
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
        match unsafe { self.pair.post(state.posted, work, signalled) } {
            Ok(Posted::Started) => self.stranded.store(false, Relaxed),
            Ok(Posted::Stranded) => {
                self.stranded.store(true, Relaxed);
                self.service.ring();
            }
            Err(cause) => self.give_up(&cause.to_string()),
        }
    }

    /// Makes both ends report the connection as lost.
    fn give_up(&self, cause: &str) {
        tracing::warn!(cause, "the adapter refused a work request");
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }

    /// An empty write, which does nothing but complete.
    fn marker(&self) -> Work<'static> {
        Work { opcode: IBV_WR_RDMA_WRITE, remote: self.mirror, ..Work::default() }
    }

    /// For the service thread, whose ids are those that opened the device: see [`Posted::Stranded`].
    pub fn start_stranded_work(&self) {
        if !self.stranded.load(Relaxed) {
            return;
        }
        let state = &mut *lock(&self.state);
        if self.has_room(state, 1) {
            self.post(state, &self.marker(), true);
            if self.stranded.swap(false, Relaxed) {
                self.give_up("every thread has changed its ids since the device was opened");
            }
        }
    }

    pub fn post_frame(&self, ticket: Ticket, work: &Work<'_>) {
        let state = &mut *lock(&self.state);
        state.last_frame = ticket.0;
        self.post(state, work, ticket.0 <= state.awaited_frame);
    }

    /// Changes the state, then posts whatever is due and has room.
    fn update(&self, change: impl FnOnce(&mut State)) {
        let state = &mut *lock(&self.state);
        change(state);
        while self.has_room(state, RESERVE) {
            let notice = |immediate| Work { opcode: IBV_WR_SEND_WITH_IMM, immediate, ..Work::default() };
            let work = if let Some(consumed) = state.acknowledgement_due.take() {
                notice(consumed as u32 % PROBE)
            } else if std::mem::take(&mut state.probe_due) {
                notice(PROBE)
            } else if state.signal_due {
                self.marker()
            } else {
                return;
            };
            self.post(state, &work, false);
        }
    }

    pub fn probe(&self) {
        self.update(|state| state.probe_due = true);
    }

    pub fn consumed(&self) -> u64 {
        self.consumed.load(SeqCst)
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
            if self.stranded.load(Relaxed) {
                // The service thread may have found no room before.
                self.service.ring();
            }
        });
    }

    /// Posts `transfer` if there is room, and returns its request number.
    pub fn start_transfer(&self, transfer: &Transfer) -> Option<u64> {
        let state = &mut *lock(&self.state);
        self.has_room(state, RESERVE).then(|| {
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
