//! Copies of the guest's buffers, for the kernel, which cannot fault guest pages in.

use dex_dsm::PAGE_BYTES;
use dex_dsm::space::Touch;
use memmap2::{MmapMut, MmapOptions};

use super::shape::Piece;
use crate::host::{EFAULT, SysResult, require};
use crate::node::GuestMemory;

const LARGE_BYTES: usize = 16 << 20;

/// The runtime's copy of a guest buffer.
#[derive(Default)]
pub struct Bounce {
    storage: Vec<u8>,
    /// Takes the place of `storage` for a large buffer.
    mapping: Option<MmapMut>,
    start: usize,
    pub len: usize,
}

impl Bounce {
    pub fn zeroed(len: usize) -> Self {
        // A program may offer gigabytes for a few bytes, and the kernel refuses malloc more than the machine has.
        let mapped = (len >= LARGE_BYTES).then(|| MmapOptions::new().len(len).no_reserve_swap().map_anon().ok());
        if let mapping @ Some(_) = mapped.flatten() {
            return Self { mapping, len, ..Self::default() };
        }
        // O_DIRECT takes only whole blocks, and wants them aligned.
        let alignment = if len.is_multiple_of(512) { PAGE_BYTES } else { 8 };
        let storage = vec![0; len + alignment];
        Self { start: storage.as_ptr().align_offset(alignment), storage, mapping: None, len }
    }

    pub fn of(storage: Vec<u8>) -> Self {
        Self { len: storage.len(), storage, ..Self::default() }
    }

    /// The pieces, end to end.
    pub fn gather(memory: &mut GuestMemory, pieces: &[Piece]) -> SysResult<Self> {
        let mut bounce = Self::zeroed(usable_len(memory, pieces, Touch::Read)?);
        let mut rest = bounce.bytes_mut();
        for piece in pieces {
            let part = rest.split_off_mut(..piece.len.min(rest.len())).unwrap_or_default();
            memory.read(piece.addr, part)?;
        }
        Ok(bounce)
    }

    /// Room for as much as the pieces can take.
    pub fn room_for(memory: &GuestMemory, pieces: &[Piece]) -> SysResult<Self> {
        usable_len(memory, pieces, Touch::Write).map(Self::zeroed)
    }

    pub fn scatter(&self, memory: &mut GuestMemory, pieces: &[Piece], len: usize) -> SysResult<()> {
        let mut rest = &self.bytes()[..len.min(self.len)];
        for piece in pieces {
            let part = rest.split_off(..piece.len.min(rest.len())).unwrap_or_default();
            if !part.is_empty() {
                memory.write(piece.addr, part)?;
            }
        }
        Ok(())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.mapping.as_deref().unwrap_or(&self.storage)[self.start..][..self.len]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.mapping.as_deref_mut().unwrap_or(&mut self.storage)[self.start..][..self.len]
    }

    /// Where the kernel finds it. The address stays the same when the value is moved.
    pub fn address(&mut self) -> u64 {
        self.bytes_mut().as_mut_ptr() as u64
    }
}

/// The bytes up to the first that cannot be touched; EFAULT if that is the very first.
pub fn usable_len(memory: &GuestMemory, pieces: &[Piece], touch: Touch) -> SysResult<usize> {
    let mut total = 0;
    for piece in pieces {
        let usable = memory.accessible(piece.addr, piece.len, touch);
        total += usable;
        if usable < piece.len {
            return require(total > 0, EFAULT).map(|()| total);
        }
    }
    Ok(total)
}
