//! The send ring: preallocated memory in which many threads compose frames at once.
//!
//! The ring is cut into chunks. Buffers are taken from the head of the current chunk and released in
//! any order; a chunk starts afresh when its last buffer is back. A straggler therefore pins only its
//! own chunk. When all are pinned, a temporary buffer from the heap stands in.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use memmap2::MmapRaw;

use crate::frame::{CACHE_LINE, MAX_FRAME_BYTES};
use crate::os::{self, lock};
use crate::tuning::{CONTROL_RING_BYTES, MAX_CHUNK_BYTES, PREFERRED_CHUNKS, SPARE_BUFFERS};
use crate::{Error, Lane};

pub const PAGE_BYTES: usize = 4096;
pub const MIN_CHUNK_BYTES: usize = MAX_FRAME_BYTES.next_multiple_of(PAGE_BYTES);

/// How a ring is cut up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    chunk_bytes: usize,
    chunks: usize,
}

impl Geometry {
    /// The ring of `lane`, no larger than `ring_bytes` unless that could not hold one frame.
    pub fn new(lane: Lane, ring_bytes: usize) -> Self {
        let bytes = Self::capacity(lane, ring_bytes);
        let chunk_bytes = (bytes / PREFERRED_CHUNKS / PAGE_BYTES * PAGE_BYTES).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES);
        Self { chunk_bytes, chunks: bytes / chunk_bytes }
    }

    /// Enough memory for the ring of `lane` with this or any smaller `ring_bytes`.
    pub fn capacity(lane: Lane, ring_bytes: usize) -> usize {
        let bytes = if lane == Lane::Control { ring_bytes.min(CONTROL_RING_BYTES) } else { ring_bytes };
        bytes.max(MIN_CHUNK_BYTES)
    }

    pub fn bytes(self) -> usize {
        self.chunk_bytes * self.chunks
    }
}

/// A piece of a ring, owned by its holder until it is released. It must not outlive the ring.
pub struct Block {
    start: NonNull<u8>,
    len: u32,
    offset: u32,
    chunk: u32,
}

// SAFETY: a block is the only way to its bytes, like a `Box<[u8]>`.
unsafe impl Send for Block {}

impl Block {
    /// Its distance from the start of the ring, a multiple of the cache line.
    pub fn offset(&self) -> usize {
        self.offset as usize
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the ring keeps these bytes mapped and gives them to no one else until the block is released.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl DerefMut for Block {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len as usize) }
    }
}

/// Room for one frame.
pub enum Buffer {
    Ring(Block),
    Temporary(Vec<u8>),
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Ring(block) => block,
            Self::Temporary(bytes) => bytes,
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Ring(block) => block,
            Self::Temporary(bytes) => bytes,
        }
    }
}

pub struct SendRing {
    memory: Arc<MmapRaw>,
    /// Where in `memory` the ring starts.
    base: usize,
    chunk_bytes: usize,
    /// For each chunk, the blocks that are out.
    live: Vec<u32>,
    current: usize,
    /// The first free byte of the current chunk.
    head: usize,
    spare: Vec<Vec<u8>>,
}

impl SendRing {
    /// A ring that is the only writer of `geometry.bytes()` bytes of `memory`, from `base` on.
    pub fn new(memory: Arc<MmapRaw>, base: usize, geometry: Geometry) -> Self {
        assert!(base + geometry.bytes() <= memory.len());
        let Geometry { chunk_bytes, chunks } = geometry;
        Self { memory, base, chunk_bytes, live: vec![0; chunks], current: 0, head: 0, spare: Vec::new() }
    }

    /// A ring in memory of its own.
    pub fn private(geometry: Geometry) -> Result<Self, Error> {
        Ok(Self::new(Arc::new(os::map_private(geometry.bytes())?), 0, geometry))
    }

    /// How much of the current chunk has been used since it was last empty.
    pub fn head(&self) -> usize {
        self.head
    }

    #[inline]
    pub fn try_allocate(&mut self, len: usize) -> Option<Block> {
        assert!(len <= MAX_FRAME_BYTES);
        if self.head + len > self.chunk_bytes {
            // The lowest free chunk, so that the rest of the ring is touched only under load.
            self.current = self.live.iter().position(|&blocks| blocks == 0)?;
            self.head = 0;
        }
        let offset = self.current * self.chunk_bytes + self.head;
        self.head += len.next_multiple_of(CACHE_LINE);
        self.live[self.current] += 1;
        // SAFETY: the block lies in one chunk, and `new` checked that all chunks lie in the mapping.
        let start = unsafe { NonNull::new_unchecked(self.memory.as_mut_ptr().add(self.base + offset)) };
        Some(Block { start, len: len as u32, offset: offset as u32, chunk: self.current as u32 })
    }

    #[inline]
    pub fn allocate(&mut self, len: usize) -> Buffer {
        self.try_allocate(len).map_or_else(|| Buffer::Temporary(self.temporary(len)), Buffer::Ring)
    }

    pub fn temporary(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = self.spare.pop().unwrap_or_default();
        bytes.resize(len, 0);
        bytes
    }

    #[inline]
    pub fn release(&mut self, buffer: Buffer) {
        match buffer {
            Buffer::Ring(block) => {
                let chunk = block.chunk as usize;
                self.live[chunk] -= 1;
                if chunk == self.current && self.live[chunk] == 0 {
                    self.head = 0;
                }
            }
            Buffer::Temporary(bytes) if self.spare.len() < SPARE_BUFFERS => self.spare.push(bytes),
            Buffer::Temporary(_) => {}
        }
    }
}

/// A ring behind a lock, as every transport has it, with no transport.
pub struct RingProbe {
    ring: Mutex<SendRing>,
    out: Vec<Buffer>,
}

#[allow(missing_docs, reason = "each method is that of the ring")]
impl RingProbe {
    pub fn new(ring_bytes: usize) -> Result<Self, Error> {
        Ok(Self { ring: Mutex::new(SendRing::private(Geometry::new(Lane::Bulk, ring_bytes))?), out: Vec::new() })
    }

    pub fn allocate(&mut self, len: usize) {
        self.out.push(lock(&self.ring).allocate(len));
    }

    pub fn release(&mut self) {
        if let Some(buffer) = self.out.pop() {
            lock(&self.ring).release(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn ring(bytes: usize) -> SendRing {
        SendRing::private(Geometry::new(Lane::Bulk, bytes)).unwrap()
    }

    #[test]
    fn the_default_ring_is_the_papers() {
        let geometry = Geometry::new(Lane::Bulk, crate::Options::default().ring_bytes);
        assert_eq!(geometry, Geometry { chunk_bytes: 4 << 20, chunks: 8 });
    }

    #[test]
    fn buffers_released_in_any_order_never_overlap() {
        let (mut ring, mut random) = (ring(1 << 20), SmallRng::seed_from_u64(1));
        let (mut out, mut temporaries) = (Vec::new(), 0);
        for step in 0..20_000u32 {
            if out.len() < random.random_range(1..60) {
                let mut buffer = ring.allocate(random.random_range(1..60_000));
                temporaries += usize::from(matches!(buffer, Buffer::Temporary(_)));
                buffer.fill(step as u8);
                out.push((buffer, step as u8));
            } else {
                let (buffer, mark) = out.swap_remove(random.random_range(0..out.len()));
                assert!(buffer.iter().step_by(61).chain(buffer.last()).all(|byte| *byte == mark));
                ring.release(buffer);
            }
        }
        assert!((1000..9000).contains(&temporaries), "both kinds of buffer should be common among 10,000");
        out.into_iter().for_each(|(buffer, _)| ring.release(buffer));
        assert_eq!((ring.head, &ring.live[..]), (0, &[0, 0, 0][..]));
    }

    #[test]
    fn a_straggler_pins_only_its_own_chunk() {
        let mut ring = ring(1 << 20);
        let _straggler = ring.try_allocate(1).unwrap();
        for _ in 0..100 {
            let block = ring.try_allocate(MAX_FRAME_BYTES).unwrap();
            ring.release(Buffer::Ring(block));
        }
    }
}
