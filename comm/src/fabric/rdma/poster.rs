//! Turning frames into work requests: a SEND for a short one, an RDMA WRITE into the mirror for the rest.

use std::sync::Arc;

use ibverbs_sys::ibv_sge;
use ibverbs_sys::ibv_wr_opcode::{IBV_WR_RDMA_WRITE_WITH_IMM, IBV_WR_SEND};

use super::queue_pair::Work;
use super::sender::{SLOT_BYTES, Sender, WINDOW_FRAMES};
use crate::fabric::mirror::Conduit;
use crate::fabric::ring::Block;
use crate::fabric::{Payload, Progress, Ticket};
use crate::frame::CACHE_LINE;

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
        self.sender.has_room_for_frame()
    }

    fn announce_short(&mut self, ticket: Ticket, frame: &[u8], _: &Progress) {
        let pool = &self.sender.pool;
        let offset = ticket.0 as usize % WINDOW_FRAMES * SLOT_BYTES;
        // SAFETY: the slot lies in the pool, and the peer has acknowledged the frame that was in it.
        let slot = unsafe { std::slice::from_raw_parts_mut(pool.memory.as_mut_ptr().add(offset), SLOT_BYTES) };
        slot[..frame.len()].copy_from_slice(frame);
        let pieces = &[piece(&slot[..frame.len()], pool.registration.local_key)];
        self.sender.post_frame(ticket, &Work { opcode: IBV_WR_SEND, pieces, ..Work::default() });
        self.unprobed = true;
    }

    fn announce(&mut self, ticket: Ticket, block: &Block, tail: Option<Payload<'_>>, _: &Progress) {
        let tail = tail.and_then(|tail| Some(piece(tail.bytes, tail.local_key?)));
        let head = &block[..block.len() - tail.map_or(0, |tail| tail.length as usize)];
        let pieces = [piece(head, self.sender.pool.registration.local_key), tail.unwrap_or_default()];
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
        self.sender.consumed()
    }

    fn want_room(&mut self, wanted: bool) {
        if wanted && std::mem::take(&mut self.unprobed) {
            self.sender.probe();
        }
    }
}
