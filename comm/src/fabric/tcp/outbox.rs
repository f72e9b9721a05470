//! The outgoing side of a TCP lane.
//!
//! Senders queue their frames, and whichever finds no writer at work becomes the writer. It writes
//! outside the lock and takes along all that has been queued meanwhile, so the more threads send, the
//! fewer system calls each frame costs.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Mutex, MutexGuard};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, Shutdown, send, sendmsg, shutdown};

use super::cipher::Sealer;
use crate::Error;
use crate::fabric::ring::{Buffer, Geometry, SendRing};
use crate::fabric::{Compose, Progress, Ticket};
use crate::os::{lock, restart};

/// The most frames in one system call.
const BATCH_FRAMES: usize = 64;

const WRITE_FLAGS: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

/// The frames that the writer has taken from the queue.
struct Batch {
    frames: VecDeque<Buffer>,
    /// How much of the first has been written.
    written: usize,
    sealer: Option<Sealer>,
}

struct State {
    ring: SendRing,
    queue: VecDeque<Buffer>,
    /// `None` while a writer has it.
    batch: Option<Batch>,
    completed: u64,
    broken: bool,
}

/// The socket under an outbox.
pub trait Wire {
    fn socket(&self) -> &OwnedFd;
    /// Asks that [`Outbox::resume`] be called when the socket takes more, or withdraws that wish.
    fn want_room(&self, wanted: bool);
}

pub struct Outbox {
    state: Mutex<State>,
    pub progress: Progress,
}

impl Outbox {
    pub fn new(geometry: Geometry, sealer: Option<Sealer>) -> Result<Self, Error> {
        let state = State {
            ring: SendRing::private(geometry)?,
            queue: VecDeque::with_capacity(BATCH_FRAMES),
            batch: Some(Batch { frames: VecDeque::with_capacity(BATCH_FRAMES), written: 0, sealer }),
            completed: 0,
            broken: false,
        };
        Ok(Self { state: Mutex::new(state), progress: Progress::default() })
    }

    pub fn send(&self, wire: &impl Wire, len: usize, compose: Compose<'_>) -> Ticket {
        let mut buffer = lock(&self.state).ring.allocate(len);
        compose(&mut buffer);
        self.enqueue(wire, buffer)
    }

    /// Writes `payload` from where it is if the lane is idle, and copies only what the socket does not take.
    pub fn send_from(&self, wire: &impl Wire, head_len: usize, compose: Compose<'_>, payload: &[u8]) -> Ticket {
        let mut buffer = lock(&self.state).ring.allocate(head_len + payload.len());
        let (head, tail) = buffer.split_at_mut(head_len);
        compose(head);
        let mut state = lock(&self.state);
        let is_idle = !state.broken && !self.progress.is_stalled();
        let Some(mut batch) = state.batch.take_if(|_| is_idle) else {
            drop(state);
            tail.copy_from_slice(payload);
            return self.enqueue(wire, buffer);
        };
        let ticket = self.progress.issue();
        drop(state);
        // After an error the whole frame is queued, and the next write meets the error again.
        let count =
            write_slices(wire.socket(), &mut batch.sealer, &[IoSlice::new(head), IoSlice::new(payload)]).unwrap_or(0);
        let unsent = count.saturating_sub(head_len)..;
        tail[unsent.clone()].copy_from_slice(&payload[unsent]);
        batch.frames.push_back(buffer);
        let mut state = lock(&self.state);
        state.retire(&mut batch, count, &self.progress);
        state.batch = Some(batch);
        self.write_queue(wire, state);
        ticket
    }

    fn enqueue(&self, wire: &impl Wire, buffer: Buffer) -> Ticket {
        let mut state = lock(&self.state);
        let ticket = self.progress.issue();
        if state.broken {
            state.ring.release(buffer);
        } else {
            state.queue.push_back(buffer);
            if !self.progress.is_stalled() {
                self.write_queue(wire, state);
            }
        }
        ticket
    }

    /// Goes on writing if the socket was full. Returns whether it took anything.
    pub fn resume(&self, wire: &impl Wire) -> bool {
        self.progress.is_stalled() && self.write_queue(wire, lock(&self.state))
    }

    fn write_queue<'a>(&'a self, wire: &impl Wire, mut state: MutexGuard<'a, State>) -> bool {
        let Some(mut batch) = state.batch.take() else { return false };
        let (mut wrote, mut full) = (false, false);
        while !full && batch.frames.len() + state.queue.len() > 0 {
            let more = state.queue.len().min(BATCH_FRAMES - batch.frames.len());
            batch.frames.extend(state.queue.drain(..more));
            drop(state);
            let result = batch.write(wire.socket());
            state = lock(&self.state);
            match result {
                Ok(count) => {
                    wrote = true;
                    state.retire(&mut batch, count, &self.progress);
                }
                Err(Errno::EAGAIN) => full = true,
                Err(_) => state.abandon(&mut batch, wire.socket()),
            }
        }
        state.batch = Some(batch);
        if full != self.progress.is_stalled() {
            wire.want_room(full);
            self.progress.set_stalled(full);
        }
        drop(state);
        // Only now: a sender woken earlier could preempt this writer and then wait for it.
        self.progress.changed.notify_all();
        wrote
    }
}

impl Batch {
    fn write(&mut self, socket: &OwnedFd) -> nix::Result<usize> {
        let first = &self.frames[0][self.written..];
        if self.frames.len() == 1 && self.sealer.is_none() {
            return restart(|| send(socket.as_raw_fd(), first, WRITE_FLAGS));
        }
        let mut slices = [IoSlice::new(first); BATCH_FRAMES];
        for (slice, frame) in slices.iter_mut().zip(&self.frames).skip(1) {
            *slice = IoSlice::new(frame);
        }
        write_slices(socket, &mut self.sealer, &slices[..self.frames.len()])
    }
}

fn write_slices(socket: &OwnedFd, sealer: &mut Option<Sealer>, slices: &[IoSlice<'_>]) -> nix::Result<usize> {
    match sealer {
        Some(sealer) => sealer.write(slices, |record| restart(|| send(socket.as_raw_fd(), record, WRITE_FLAGS))),
        None => restart(|| sendmsg::<()>(socket.as_raw_fd(), slices, &[], WRITE_FLAGS, None)),
    }
}

impl State {
    /// Releases the frames that `count` more written bytes have completed.
    fn retire(&mut self, batch: &mut Batch, count: usize, progress: &Progress) {
        batch.written += count;
        while batch.frames.front().is_some_and(|frame| frame.len() <= batch.written) {
            if let Some(frame) = batch.frames.pop_front() {
                batch.written -= frame.len();
                self.ring.release(frame);
                self.completed += 1;
            }
        }
        progress.complete_quietly(Ticket(self.completed));
    }

    /// Gives up on a broken socket. Its reader reports the failure, after what has already arrived.
    fn abandon(&mut self, batch: &mut Batch, socket: &OwnedFd) {
        self.broken = true;
        for frame in batch.frames.drain(..).chain(self.queue.drain(..)) {
            self.ring.release(frame);
        }
        let _ = shutdown(socket.as_raw_fd(), Shutdown::Both);
    }
}
