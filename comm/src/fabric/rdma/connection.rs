//! One lane to one peer: what each completion means for it.

use std::sync::{Arc, Mutex};

use super::adapter::Pool;
use super::completions::Completion;
use super::poster::FramePoster;
use super::sender::{PROBE, STAGING_BYTES, Sender, WINDOW_FRAMES};
use crate::fabric::Sink;
use crate::fabric::mirror::MirroredOutbox;
use crate::fabric::ring::{Geometry, SendRing};
use crate::frame::CACHE_LINE;
use crate::os::lock;
use crate::tuning::HOT_RING_BYTES;
use crate::{Error, FrameError, NodeId};

#[derive(Default)]
struct Received {
    frames: u64,
    unacknowledged_frames: usize,
    unacknowledged_bytes: usize,
}

pub struct Connection {
    peer: NodeId,
    pub sender: Arc<Sender>,
    pub outbox: MirroredOutbox<FramePoster>,
    /// The copy of the peer's send ring, which its adapter writes.
    mirror: Pool,
    received: Mutex<Received>,
}

impl Connection {
    pub fn new(peer: NodeId, sender: Sender, geometry: Geometry, mirror: Pool) -> Self {
        let sender = Arc::new(sender);
        let ring = SendRing::new(Arc::clone(&sender.pool.memory), STAGING_BYTES, geometry);
        let outbox = MirroredOutbox::new(FramePoster::new(Arc::clone(&sender)), ring);
        Self { peer, sender, outbox, mirror, received: Mutex::default() }
    }

    pub fn handle(&self, completion: Completion<'_>, sink: &dyn Sink) {
        let node = self.peer;
        match completion {
            Completion::Short(frame) => self.deliver(frame, sink),
            Completion::Written { immediate, len } => match self.mirrored(immediate as usize * CACHE_LINE, len) {
                Ok(frame) => self.deliver(frame, sink),
                Err(cause) => sink.peer_failed(node, Error::BadFrame { node, cause }),
            },
            Completion::Notice(PROBE) => self.acknowledge(&mut lock(&self.received)),
            Completion::Notice(consumed) => {
                self.sender.acknowledged(consumed);
                self.outbox.pump();
            }
            Completion::Sent(request) => {
                self.sender.completed(request, &self.outbox.progress);
                self.outbox.pump();
            }
            Completion::Failed(cause) => sink.peer_failed(node, Error::PeerLost { node, cause }),
        }
    }

    fn mirrored(&self, offset: usize, len: usize) -> Result<&[u8], FrameError> {
        if offset + len > self.mirror.memory.len() {
            return Err(FrameError::Malformed("place in the ring"));
        }
        // SAFETY: the bytes lie in the mirror, and the peer leaves them alone until they are acknowledged.
        Ok(unsafe { std::slice::from_raw_parts(self.mirror.memory.as_ptr().add(offset), len) })
    }

    fn deliver(&self, frame: &[u8], sink: &dyn Sink) {
        sink.deliver(self.peer, frame);
        let mut received = lock(&self.received);
        received.frames += 1;
        received.unacknowledged_frames += 1;
        received.unacknowledged_bytes += frame.len();
        // Early enough that a steady sender never has to probe.
        if received.unacknowledged_frames >= WINDOW_FRAMES / 4 || received.unacknowledged_bytes >= HOT_RING_BYTES {
            self.acknowledge(&mut received);
        }
    }

    fn acknowledge(&self, received: &mut Received) {
        *received = Received { frames: received.frames, ..Received::default() };
        self.sender.acknowledge(received.frames);
    }
}
