//! Registered memory: what peers may read and write, and what the adapter may send in place.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError, RwLock};

use bincode::{Decode, Encode};
use nix::unistd::Pid;

use crate::endpoint::Shared;
use crate::fabric::remote_access::Registration;
use crate::{Endpoint, Error, NodeId};

/// What peers may do to a [`Region`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Access {
    /// Nothing.
    Private,
    /// [`Endpoint::read`].
    Read,
    /// [`Endpoint::write`].
    Write,
    /// Both.
    ReadWrite,
}

impl Access {
    pub(crate) fn grants(self, wanted: Self) -> bool {
        self == wanted || self == Self::ReadWrite
    }
}

/// Names a [`Region`] to peers. Send it to them in a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct RegionKey {
    pub(crate) owner: NodeId,
    pub(crate) address: u64,
    len: u64,
    access: Access,
    /// Tells this region from an earlier one at the same address. It is random, and never zero.
    pub(crate) serial: u64,
    /// The address of a word that has the serial for as long as the region lives.
    pub(crate) seal: u64,
    pub(crate) remote_key: u32,
}

impl RegionKey {
    pub(crate) fn check(&self, wanted: Access, offset: usize, len: usize) -> Result<(), Error> {
        if !self.access.grants(wanted) {
            return Err(Error::Region("the region does not grant it"));
        }
        check_range(offset, len, self.len as usize)
    }
}

pub(crate) fn check_range(offset: usize, len: usize, size: usize) -> Result<(), Error> {
    let fits = offset.checked_add(len).is_some_and(|end| end <= size);
    if fits { Ok(()) } else { Err(Error::Region("the range passes the end of the region")) }
}

struct Entry {
    key: RegionKey,
    local_key: Option<u32>,
}

/// A node's regions by address. A region is removed before its memory is freed.
#[derive(Default)]
pub(crate) struct Regions {
    entries: RwLock<BTreeMap<u64, Entry>>,
}

impl Regions {
    /// The adapter's key for `bytes`, if they lie in a region.
    pub fn local_key(&self, bytes: &[u8]) -> Option<u32> {
        let start = bytes.as_ptr() as u64;
        let entries = self.entries.read().unwrap_or_else(PoisonError::into_inner);
        let (_, entry) = entries.range(..=start).next_back()?;
        entry.local_key.filter(|_| start + bytes.len() as u64 <= entry.key.address + entry.key.len)
    }

    /// Copies out what a peer has asked for, if `key` is current and allows it.
    pub fn read(&self, key: &RegionKey, offset: usize, len: usize) -> Option<Vec<u8>> {
        // SAFETY: `visit` passes `len` live bytes. The owner cannot borrow them mutably, as peers have access.
        self.visit(key, Access::Read, offset, len, |start| unsafe { std::slice::from_raw_parts(start, len) }.to_vec())
    }

    /// Copies in what a peer has sent, if `key` is current and allows it.
    pub fn write(&self, key: &RegionKey, offset: usize, bytes: &[u8]) -> Option<()> {
        // SAFETY: `visit` passes enough live bytes. The owner cannot borrow them, as peers may write.
        self.visit(key, Access::Write, offset, bytes.len(), |start| unsafe {
            start.copy_from(bytes.as_ptr(), bytes.len())
        })
    }

    fn visit<T>(
        &self,
        key: &RegionKey,
        wanted: Access,
        offset: usize,
        len: usize,
        visit: impl FnOnce(*mut u8) -> T,
    ) -> Option<T> {
        let entries = self.entries.read().unwrap_or_else(PoisonError::into_inner);
        entries.get(&key.address).filter(|entry| entry.key == *key && key.check(wanted, offset, len).is_ok())?;
        Some(visit(std::ptr::with_exposed_provenance_mut(key.address as usize + offset)))
    }
}

/// A buffer registered with an endpoint. Dropping it withdraws all access.
///
/// Nothing orders a peer's access against the owner's: hand the bytes over with messages, or they may be torn.
pub struct Region {
    shared: Arc<Shared>,
    /// A leaked box, because peers write to it while it is shared.
    memory: NonNull<[u8]>,
    key: RegionKey,
    seal: Box<AtomicU64>,
    registration: Option<Registration>,
}

// SAFETY: a region owns its memory as a box would.
unsafe impl Send for Region {}
// SAFETY: methods that take `&self` only read.
unsafe impl Sync for Region {}

impl Endpoint {
    /// Registers `buffer`. On rdma this pins it, which is slow and counts against `ulimit -l`.
    pub fn register(&self, buffer: impl Into<Box<[u8]>>, access: Access) -> Result<Region, Error> {
        let buffer = buffer.into();
        if buffer.is_empty() {
            return Err(Error::Region("a region cannot be empty"));
        }
        let (regions, memory) = (&self.shared.regions, NonNull::from(Box::leak(buffer)));
        let serial = RandomState::new().hash_one(memory) | 1;
        let seal = Box::new(AtomicU64::new(serial));
        let key = RegionKey {
            owner: self.node(),
            address: memory.as_ptr().expose_provenance() as u64,
            len: memory.len() as u64,
            access,
            serial,
            seal: seal.as_ptr().expose_provenance() as u64,
            remote_key: 0,
        };
        let mut region = Region { shared: Arc::clone(&self.shared), memory, key, seal, registration: None };
        if let Some(rdma) = self.shared.fabric.as_rdma() {
            // SAFETY: the region drops the registration before it frees the memory.
            let registration = unsafe { rdma.register(memory, access) }?;
            region.key.remote_key = registration.remote_key;
            region.registration = Some(registration);
        }
        let entry = Entry { key: region.key, local_key: region.local_key() };
        regions.entries.write().unwrap_or_else(PoisonError::into_inner).insert(key.address, entry);
        Ok(region)
    }
}

impl Region {
    /// What a peer needs to reach this region.
    pub fn key(&self) -> RegionKey {
        self.key
    }

    /// The contents, unless peers may write them.
    pub fn bytes(&self) -> Option<&[u8]> {
        match self.key.access {
            // SAFETY: only `&mut self` and peers can write, and both are ruled out.
            Access::Private | Access::Read => Some(unsafe { self.memory.as_ref() }),
            Access::Write | Access::ReadWrite => None,
        }
    }

    /// The contents, if the region is [`Access::Private`].
    pub fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        match self.key.access {
            // SAFETY: no peer has access, and `self` is borrowed exclusively.
            Access::Private => Some(unsafe { self.memory.as_mut() }),
            _ => None,
        }
    }

    /// Fills `bytes` from the region, whatever its access.
    pub fn copy_out(&self, offset: usize, bytes: &mut [u8]) -> Result<(), Error> {
        check_range(offset, bytes.len(), self.memory.len())?;
        // SAFETY: the range lies in the region.
        unsafe { self.start().add(offset).copy_to(bytes.as_mut_ptr(), bytes.len()) };
        Ok(())
    }

    /// Stores `bytes` in the region, whatever its access.
    pub fn copy_in(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        check_range(offset, bytes.len(), self.memory.len())?;
        // SAFETY: the range lies in the region, which is borrowed exclusively.
        unsafe { self.start().add(offset).copy_from(bytes.as_ptr(), bytes.len()) };
        Ok(())
    }

    /// Has the kernel fill `range` straight from the memory of `process`, and says whether that was the region `from`. The
    /// caller has checked both ranges.
    pub(crate) fn fill_from_process(
        &mut self,
        range: Range<usize>,
        process: Pid,
        from: &RegionKey,
        offset: usize,
    ) -> bool {
        let piece = |start: u64, len| libc::iovec {
            iov_base: std::ptr::with_exposed_provenance_mut(start as usize),
            iov_len: len,
        };
        let mut serial = 0_u64;
        // The seal is read last, so the region has lived for all of the copy.
        let local = [
            piece(self.key.address + range.start as u64, range.len()),
            piece((&raw mut serial).expose_provenance() as u64, 8),
        ];
        let remote = [piece(from.address.wrapping_add(offset as u64), range.len()), piece(from.seal, 8)];
        // SAFETY: it writes only to `serial` and to a part of the region, which is borrowed exclusively.
        let copied = unsafe { libc::process_vm_readv(process.as_raw(), local.as_ptr(), 2, remote.as_ptr(), 2, 0) };
        copied == range.len() as isize + 8 && serial == from.serial
    }

    /// Withdraws all access and gives the buffer back.
    pub fn into_buffer(mut self) -> Box<[u8]> {
        self.release()
    }

    fn start(&self) -> *mut u8 {
        self.memory.as_ptr().cast()
    }

    pub(crate) fn local_key(&self) -> Option<u32> {
        self.registration.as_ref().map(|registration| registration.local_key)
    }

    /// Checks that `len` bytes at `offset` can be the local end of a transfer by `endpoint`.
    pub(crate) fn check_local(&self, endpoint: &Endpoint, offset: usize, len: usize) -> Result<(), Error> {
        if !Arc::ptr_eq(&self.shared, &endpoint.shared) {
            return Err(Error::Region("the local region belongs to another endpoint"));
        }
        check_range(offset, len, self.memory.len())
    }

    /// Leaves the region empty.
    fn release(&mut self) -> Box<[u8]> {
        let memory = std::mem::replace(&mut self.memory, NonNull::from(&mut [][..]));
        if memory.is_empty() {
            return Box::default();
        }
        self.shared.regions.entries.write().unwrap_or_else(PoisonError::into_inner).remove(&self.key.address);
        self.seal.store(0, SeqCst);
        self.registration = None;
        // SAFETY: it came from `Box::leak`, and neither peers nor `self` can reach it any more.
        unsafe { Box::from_raw(memory.as_ptr()) }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.release();
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Region({} bytes, {:?})", self.key.len, self.key.access)
    }
}
