//! From a received frame to its handler.
//!
//! Inline handlers read the transport's own buffer. A frame for a worker is copied to a recycled
//! buffer, so that a slow handler never holds up the lane and the replies behind it; credit bounds
//! those buffers.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam::channel::{Receiver, Sender, unbounded};
use crossbeam::queue::ArrayQueue;

use crate::fabric::Sink;
use crate::frame::{Class, Frame};
use crate::tuning::{POLL_BATCH_BYTES, SPARE_BUFFERS};
use crate::{Endpoint, Error, FrameError, Mode, NodeId};

pub type Run = Box<dyn Fn(&Endpoint, NodeId, Frame<'_>) -> Result<(), FrameError> + Send + Sync>;
pub type FailureHandler = Box<dyn Fn(NodeId, &Error) + Send + Sync>;

pub struct Handler {
    pub name: &'static str,
    pub mode: Mode,
    pub takes_requests: bool,
    pub run: Run,
}

pub enum Job {
    Handle { from: NodeId, frame: Vec<u8> },
    Stop,
}

pub struct Queue {
    pub sender: Sender<Job>,
    receiver: Receiver<Job>,
}

impl Queue {
    fn new() -> Self {
        let (sender, receiver) = unbounded();
        Self { sender, receiver }
    }
}

pub struct Dispatcher {
    /// Indexed by wire kind.
    handlers: Vec<Option<Handler>>,
    pub on_failure: FailureHandler,
    ordered: Queue,
    pool: Queue,
    spare: ArrayQueue<Vec<u8>>,
}

impl Dispatcher {
    pub fn new(handlers: Vec<Option<Handler>>, on_failure: FailureHandler) -> Self {
        let spare = ArrayQueue::new(SPARE_BUFFERS);
        Self { handlers, on_failure, ordered: Queue::new(), pool: Queue::new(), spare }
    }

    pub fn uses(&self, mode: Mode) -> bool {
        self.handlers.iter().flatten().any(|handler| handler.mode == mode)
    }

    pub fn queue(&self, mode: Mode) -> &Queue {
        if mode == Mode::Ordered { &self.ordered } else { &self.pool }
    }

    fn handler(&self, frame: &Frame<'_>) -> Result<&Handler, FrameError> {
        let kind = frame.header.kind;
        let handler = self.handlers.get(usize::from(kind)).and_then(Option::as_ref);
        handler
            .filter(|handler| handler.takes_requests == (frame.header.class == Class::Request))
            .ok_or(FrameError::UnknownKind(kind))
    }

    fn enqueue(&self, mode: Mode, from: NodeId, bytes: &[u8]) {
        // A small frame must not tie up a large buffer: credit counts only the frame.
        let fits = |buffer: &Vec<u8>| (bytes.len()..=2 * bytes.len()).contains(&buffer.capacity());
        let mut frame = self.spare.pop().filter(fits).unwrap_or_default();
        frame.clear();
        frame.extend_from_slice(bytes);
        // The queue owns both its ends, so this cannot fail.
        let _ = self.queue(mode).sender.send(Job::Handle { from, frame });
    }
}

impl Sink for Endpoint {
    fn deliver(&self, from: NodeId, frame: &[u8]) {
        if self.shared.options.cores.is_some() {
            self.shared.allowance.note_arrival();
        }
        if !self.shared.peers[from.index()].failing.load(Relaxed)
            && let Err(cause) = self.route(from, frame)
        {
            self.fail(from, Error::BadFrame { node: from, cause });
        }
    }

    fn peer_failed(&self, peer: NodeId, error: Error) {
        self.fail(peer, error);
    }
}

impl Endpoint {
    fn route(&self, from: NodeId, bytes: &[u8]) -> Result<(), FrameError> {
        let shared = &*self.shared;
        let frame = Frame::parse(bytes)?;
        shared.counts.observe_incoming(from, &frame.header, || Some(shared.dispatcher.handler(&frame).ok()?.name));
        match frame.header.class {
            Class::Reply => shared.calls.answer(frame.header.call, from, Ok(frame.message)),
            Class::Unanswered => shared.calls.answer(frame.header.call, from, Err(Error::Unanswered { node: from })),
            Class::Posted | Class::Credited | Class::Request => match shared.dispatcher.handler(&frame)? {
                handler if handler.mode == Mode::Inline => self.handle(handler, from, frame)?,
                handler => shared.dispatcher.enqueue(handler.mode, from, bytes),
            },
        }
        Ok(())
    }

    fn handle(&self, handler: &Handler, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        (handler.run)(self, from, frame)?;
        if frame.header.class == Class::Credited {
            self.return_credit(from, &frame.header);
        }
        Ok(())
    }

    /// A worker thread: it runs the handlers of `mode` until the endpoint closes.
    pub(crate) fn run_worker(&self, mode: Mode) {
        let dispatcher = &self.shared.dispatcher;
        while let Ok(Job::Handle { from, frame: bytes }) = dispatcher.queue(mode).receiver.recv() {
            if self.shared.closing.load(SeqCst) {
                continue;
            }
            let handled = Frame::parse(&bytes).and_then(|frame| self.handle(dispatcher.handler(&frame)?, from, frame));
            if let Err(cause) = handled {
                self.fail(from, Error::BadFrame { node: from, cause });
            }
            if bytes.capacity() <= POLL_BATCH_BYTES {
                // With enough spares already, this one is freed.
                let _ = dispatcher.spare.push(bytes);
            }
        }
    }
}
