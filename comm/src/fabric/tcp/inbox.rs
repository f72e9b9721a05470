//! Cutting a byte stream into frames without moving them.
//!
//! A read fills at most the first [`POLL_BATCH_BYTES`] of the buffer, or else just completes the frame
//! that straddles that mark. The buffer is then empty and starts afresh.

use memmap2::MmapRaw;

use crate::frame::{HEADER_BYTES, Header, MAX_FRAME_BYTES};
use crate::tuning::POLL_BATCH_BYTES;
use crate::{Error, FrameError, os};

pub struct Reassembler {
    memory: MmapRaw,
    /// Where the incomplete frame starts.
    start: usize,
    /// Where the received bytes end.
    end: usize,
    /// Where the incomplete frame, or at first its header, will end.
    needed: usize,
}

impl Reassembler {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            memory: os::map_private(POLL_BATCH_BYTES + MAX_FRAME_BYTES)?,
            start: 0,
            end: 0,
            needed: HEADER_BYTES,
        })
    }

    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is private to `self`, which is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.memory.as_mut_ptr(), self.memory.len()) }
    }

    /// Where the next read goes. It is never empty.
    pub fn room(&mut self) -> &mut [u8] {
        let room = self.end..self.needed.max(POLL_BATCH_BYTES);
        &mut self.bytes()[room]
    }

    #[cfg(test)]
    pub fn is_mid_frame(&self) -> bool {
        self.start != self.end
    }

    /// The same as [`advance`](Self::advance), for bytes that are elsewhere.
    pub fn feed(&mut self, mut bytes: &[u8], mut deliver: impl FnMut(&[u8])) -> Result<(), FrameError> {
        while !bytes.is_empty() {
            let room = self.room();
            let (now, later) = bytes.split_at(bytes.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            self.advance(now.len(), &mut deliver)?;
            bytes = later;
        }
        Ok(())
    }

    /// Accepts `count` bytes read into [`room`](Self::room), and delivers every frame that is now whole.
    pub fn advance(&mut self, count: usize, mut deliver: impl FnMut(&[u8])) -> Result<(), FrameError> {
        self.end += count;
        while self.end >= self.start + HEADER_BYTES {
            let start = self.start;
            let frame_end = start + Header::parse(&self.bytes()[start..])?.frame_len();
            if frame_end > self.end {
                self.needed = frame_end;
                return Ok(());
            }
            self.start = frame_end;
            deliver(&self.bytes()[start..frame_end]);
        }
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
        }
        self.needed = self.start + HEADER_BYTES;
        Ok(())
    }
}
