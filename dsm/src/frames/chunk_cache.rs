//! The chunks that several processes of a job read on one node, kept once. It is a sparse memory file with a place for each
//! chunk of the guest range, and for the [`Digest`] of what is there.
//!
//! Any process may be killed at any instant, so the kernel's record locks do the counting: one byte stands for each chunk. Those
//! that rely on a chunk share its lock, and whoever fills or frees it has that alone. The digest is written last.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use bincode::{Decode, Encode};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::pointer;
use crate::address::{CHUNK_PAGES, Chunk, GUEST_PAGES, PAGE_BYTES};

pub(crate) const CHUNK_BYTES: usize = CHUNK_PAGES as usize * PAGE_BYTES;
const DIGEST_BYTES: u64 = size_of::<Digest>() as u64;
const ALL_CHUNKS: Range<Chunk> = Chunk(0)..GUEST_PAGES.end.chunk();

/// Of a chunk's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Digest(u128);

impl Digest {
    pub fn of(contents: &[u8]) -> Self {
        Self(twox_hash::XxHash3_128::oneshot(contents))
    }
}

/// A process's hold on one chunk's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// The contents stay until it is released.
    Holds(Digest),
    /// The place is empty, and this process's to fill.
    Fills,
}

pub struct ChunkCache(File);

fn place_of_contents(chunk: Chunk) -> u64 {
    chunk.first_page().addr().0
}

fn place_of_digest(chunk: Chunk) -> u64 {
    place_of_contents(ALL_CHUNKS.end) + chunk.0 * DIGEST_BYTES
}

fn lock_on(chunks: &Range<Chunk>, kind: i32) -> libc::flock {
    let (l_start, l_len) = (chunks.start.0 as i64, (chunks.end.0 - chunks.start.0) as i64);
    libc::flock { l_type: kind as i16, l_whence: 0, l_start, l_len, l_pid: 0 }
}

fn just(chunk: Chunk) -> Range<Chunk> {
    chunk..Chunk(chunk.0 + 1)
}

impl ChunkCache {
    /// For the process that forks the node's. `None` under `ulimit -f`, which counts a file's holes too.
    pub fn create() -> Option<Self> {
        getrlimit(Resource::RLIMIT_FSIZE).ok().filter(|(soft, _)| *soft == RLIM_INFINITY)?;
        let file = File::from(memfd_create(c"dexrun-chunks", MFdFlags::MFD_CLOEXEC).ok()?);
        file.set_len(place_of_digest(ALL_CHUNKS.end)).ok().map(|()| Self(file))
    }

    /// Frees what only processes that have ended were using. The caller has no claim.
    pub fn sweep(&self) {
        if self.pages() > 0 {
            self.free_unclaimed(ALL_CHUNKS);
        }
    }

    pub(crate) fn pages(&self) -> u64 {
        self.0.metadata().map_or(0, |status| status.blocks() * 512 / PAGE_BYTES as u64)
    }

    /// `None` while another process fills or frees the place.
    pub(crate) fn claim(&self, chunk: Chunk) -> Option<Claim> {
        let is_alone = self.lock(&just(chunk), libc::F_WRLCK);
        if !is_alone && !self.lock(&just(chunk), libc::F_RDLCK) {
            return None;
        }
        let mut bytes = [0; DIGEST_BYTES as usize];
        let stored = self.0.read_exact_at(&mut bytes, place_of_digest(chunk)).map(|()| u128::from_ne_bytes(bytes));
        match stored {
            Ok(0) if is_alone => Some(Claim::Fills),
            Ok(digest @ 1..) if self.lock(&just(chunk), libc::F_RDLCK) => Some(Claim::Holds(Digest(digest))),
            _ => {
                self.lock(&just(chunk), libc::F_UNLCK);
                None
            }
        }
    }

    pub(crate) fn is_being_filled(&self, chunk: Chunk) -> bool {
        self.obstacle(&just(chunk), libc::F_RDLCK).is_some()
    }

    /// Turns [`Claim::Fills`] into [`Claim::Holds`].
    pub(crate) fn fill(&self, chunk: Chunk, contents: &[u8], digest: Digest) -> io::Result<()> {
        self.0.write_all_at(contents, place_of_contents(chunk))?;
        self.0.write_all_at(&digest.0.to_ne_bytes(), place_of_digest(chunk))?;
        Ok(fcntl(&self.0, FcntlArg::F_SETLK(&lock_on(&just(chunk), libc::F_RDLCK))).map(drop)?)
    }

    /// For a chunk that the caller holds.
    pub(crate) fn read(&self, chunk: Chunk) -> io::Result<Vec<u8>> {
        let mut contents = vec![0; CHUNK_BYTES];
        self.0.read_exact_at(&mut contents, place_of_contents(chunk)).map(|()| contents)
    }

    /// Shows a chunk that the caller holds at its address, in place of the reservation. A store to it faults.
    pub(crate) fn map(&self, chunk: Chunk) -> Result<(), Errno> {
        let (flags, place) = (libc::MAP_SHARED | libc::MAP_FIXED | libc::MAP_POPULATE, place_of_contents(chunk));
        let start = pointer(&chunk.pages());
        // SAFETY: no Rust object lives in the guest range.
        Errno::result(unsafe {
            libc::mmap(start, CHUNK_BYTES, libc::PROT_READ, flags, self.0.as_raw_fd(), place as i64)
        })
        .map(drop)
    }

    pub(crate) fn release(&self, chunk: Chunk) {
        self.lock(&just(chunk), libc::F_UNLCK);
        self.free_unclaimed(just(chunk));
    }

    fn free_unclaimed(&self, chunks: Range<Chunk>) {
        let mut left = vec![chunks];
        while let Some(chunks) = left.pop() {
            if chunks.is_empty() {
                continue;
            }
            if self.lock(&chunks, libc::F_WRLCK) {
                // The digests go first, so that none outlives its contents.
                let _ = self.punch(&chunks, place_of_digest).and_then(|()| self.punch(&chunks, place_of_contents));
                self.lock(&chunks, libc::F_UNLCK);
            } else if let Some(claimed) = self.obstacle(&chunks, libc::F_WRLCK) {
                left.extend([chunks.start..claimed.start, claimed.end..chunks.end]);
            }
        }
    }

    fn punch(&self, chunks: &Range<Chunk>, place_of: fn(Chunk) -> u64) -> Result<(), Errno> {
        let (start, end) = (place_of(chunks.start) as i64, place_of(chunks.end) as i64);
        fallocate(
            &self.0,
            FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE,
            start,
            end - start,
        )
    }

    fn lock(&self, chunks: &Range<Chunk>, kind: i32) -> bool {
        fcntl(&self.0, FcntlArg::F_SETLK(&lock_on(chunks, kind))).is_ok()
    }

    /// Some chunks on which another process has a lock that is in the way of this kind.
    fn obstacle(&self, chunks: &Range<Chunk>, kind: i32) -> Option<Range<Chunk>> {
        let mut found = lock_on(chunks, kind);
        fcntl(&self.0, FcntlArg::F_GETLK(&mut found)).ok()?;
        (i32::from(found.l_type) != libc::F_UNLCK)
            .then(|| Chunk(found.l_start as u64)..Chunk((found.l_start + found.l_len) as u64))
    }
}
