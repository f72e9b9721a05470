//! The runtime's access to guest memory. It faults pages in as the guest would, and turns a bad address into EFAULT.

use std::ffi::CString;

use bincode::{Decode, Encode};
use bytemuck::Pod;
use dex_dsm::space::{Sharing, Touch};
use dex_dsm::{Access, Attempt, Fault, Faulter, GUEST_PAGES, GuestAddr, Memory, PAGE_BYTES};

use crate::arch::Guarded;
use crate::host::{EFAULT, EINVAL, ENAMETOOLONG, SysError, SysResult, require};

pub const PATH_MAX: usize = 4096;
/// What a call or its answer carries at most. Larger buffers move as pages.
pub const INLINE_BYTES: usize = 256 << 10;

/// Pieces of guest memory that travel with a call to the origin, or with its answer, so that their pages need not.
#[derive(Debug, Default, Encode, Decode)]
pub struct InlineBuffers(pub Vec<(GuestAddr, Vec<u8>)>);

impl InlineBuffers {
    pub fn has_room_for(&self, len: usize) -> bool {
        self.0.len() < 64 && self.0.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() + len <= INLINE_BYTES
    }

    /// The longest piece that starts at `addr`.
    fn from(&self, addr: GuestAddr) -> Option<&[u8]> {
        let tails = self.0.iter().filter_map(|(start, bytes)| bytes.get(addr.0.checked_sub(start.0)? as usize..));
        tails.max_by_key(|tail| tail.len())
    }

    fn update(&mut self, addr: GuestAddr, bytes: &[u8]) {
        self.0.iter_mut().for_each(|(start, piece)| copy_overlap((addr, bytes), (*start, piece)));
    }
}

fn copy_overlap((from, source): (GuestAddr, &[u8]), (to, target): (GuestAddr, &mut [u8])) {
    let source = source.get(to.0.saturating_sub(from.0) as usize..).unwrap_or_default();
    let target = target.get_mut(from.0.saturating_sub(to.0) as usize..).unwrap_or_default();
    let len = source.len().min(target.len());
    target[..len].copy_from_slice(&source[..len]);
}

/// Up to eight bytes, if their page is on this node. It never waits, so the caller may hold a lock.
pub fn peek(addr: GuestAddr, len: usize) -> Option<u64> {
    let pages = addr.pages(len as u64);
    (GUEST_PAGES.start <= pages.start && pages.end <= GUEST_PAGES.end && len <= 8).then_some(())?;
    let mut value = 0_u64;
    // SAFETY: `value` has room, and the other side lies in the guest range.
    (unsafe { Guarded::copy(&raw mut value as u64, addr.0, len) }.fault == 0).then_some(value)
}

pub struct GuestMemory {
    pub shared: &'static Memory,
    faulter: Faulter,
    /// While serving a call from another node: what it brought, and what to send back.
    pub remote: Option<(InlineBuffers, InlineBuffers)>,
}

impl GuestMemory {
    pub fn new(memory: &'static Memory) -> Self {
        Self { shared: memory, faulter: Faulter::default(), remote: None }
    }

    pub fn read(&mut self, addr: GuestAddr, into: &mut [u8]) -> SysResult<()> {
        let inline = self.remote.as_ref().map(|(inputs, outputs)| [inputs, outputs]);
        if let Some(whole) = inline.and_then(|both| both.into_iter().find_map(|it| it.from(addr)?.get(..into.len()))) {
            into.copy_from_slice(whole);
            return Ok(());
        }
        self.copy(addr, into.as_mut_ptr() as u64, into.len(), Touch::Read)?;
        let written = self.remote.iter().flat_map(|(_, outputs)| &outputs.0);
        written.for_each(|(start, piece)| copy_overlap((*start, piece), (addr, into)));
        Ok(())
    }

    pub fn write(&mut self, addr: GuestAddr, bytes: &[u8]) -> SysResult<()> {
        if self.remote.as_ref().is_some_and(|(_, outputs)| outputs.has_room_for(bytes.len()))
            && !self.is_anchored(addr, bytes.len())
        {
            require(self.accessible(addr, bytes.len(), Touch::Write) == bytes.len(), EFAULT)?;
            self.update_inline(addr, bytes);
            self.remote.iter_mut().for_each(|(_, outputs)| outputs.0.push((addr, bytes.to_vec())));
            return Ok(());
        }
        self.copy(addr, bytes.as_ptr() as u64, bytes.len(), Touch::Write).map(|()| self.update_inline(addr, bytes))
    }

    /// A call may read what it has written, and write it again.
    fn update_inline(&mut self, addr: GuestAddr, bytes: &[u8]) {
        if let Some((inputs, outputs)) = &mut self.remote {
            inputs.update(addr, bytes);
            outputs.update(addr, bytes);
        }
    }

    pub fn read_bytes(&mut self, addr: GuestAddr, len: usize) -> SysResult<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read(addr, &mut bytes).map(|()| bytes)
    }

    pub fn get<T: Pod>(&mut self, addr: GuestAddr) -> SysResult<T> {
        let mut value = T::zeroed();
        self.read(addr, bytemuck::bytes_of_mut(&mut value)).map(|()| value)
    }

    /// `None` for a null pointer.
    pub fn get_optional<T: Pod>(&mut self, addr: GuestAddr) -> SysResult<Option<T>> {
        (!addr.is_null()).then(|| self.get(addr)).transpose()
    }

    pub fn put<T: Pod>(&mut self, addr: GuestAddr, value: &T) -> SysResult<()> {
        self.write(addr, bytemuck::bytes_of(value))
    }

    /// Does nothing for a null pointer.
    pub fn put_optional<T: Pod>(&mut self, addr: GuestAddr, value: &T) -> SysResult<()> {
        if addr.is_null() { Ok(()) } else { self.put(addr, value) }
    }

    /// A string that, with its terminator, is at most `limit` bytes long.
    pub fn read_string(&mut self, addr: GuestAddr, limit: usize) -> SysResult<CString> {
        let mut bytes = self.remote.as_ref().and_then(|(inputs, _)| inputs.from(addr)).unwrap_or_default().to_vec();
        let mut searched = 0;
        loop {
            if let Some(end) = bytes[searched..].iter().position(|byte| *byte == 0) {
                bytes.truncate(searched + end);
                require(bytes.len() < limit, ENAMETOOLONG)?;
                return CString::new(bytes).map_err(|_| EINVAL);
            }
            require(bytes.len() < limit, ENAMETOOLONG)?;
            searched = bytes.len();
            let next = addr + searched as u64;
            // Never across a page's end, since the next page may not be mapped.
            bytes.resize(searched + (PAGE_BYTES - next.page_offset()).min(256 + searched), 0);
            self.read(next, &mut bytes[searched..])?;
        }
    }

    pub fn load_word(&mut self, addr: GuestAddr) -> SysResult<u32> {
        require(addr.0.is_multiple_of(4), EINVAL)?;
        // SAFETY: the word is aligned, and `retry` checks its range.
        self.retry(addr, 4, Touch::Read, || unsafe { Guarded::load(addr.0) }).map(|word| word as u32)
    }

    /// Atomically replaces a word by what `change` makes of it, unless that is `None`. Gives the old value.
    pub fn update_word(&mut self, addr: GuestAddr, mut change: impl FnMut(u32) -> Option<u32>) -> SysResult<u32> {
        let mut old = self.load_word(addr)?;
        while let Some(new) = change(old) {
            // SAFETY: `load_word` has checked the word's alignment and range.
            let seen = self.retry(addr, 4, Touch::Write, || unsafe { Guarded::compare_exchange(addr.0, old, new) })?;
            if std::mem::replace(&mut old, seen as u32) == old {
                break;
            }
        }
        Ok(old)
    }

    /// How many of `len` bytes from `addr` on the mappings allow to be touched.
    pub fn accessible(&self, addr: GuestAddr, len: usize, touch: Touch) -> usize {
        self.shared.mappings.with_space(|space| {
            let mut reached = addr;
            while reached.0 - addr.0 < len as u64 {
                match space.find(reached.page()) {
                    Some((extent, region)) if region.protection.permits(touch) => reached = extent.end.addr(),
                    _ => break,
                }
            }
            len.min((reached.0 - addr.0) as usize)
        })
    }

    pub fn is_anchored(&self, addr: GuestAddr, len: usize) -> bool {
        let regions = self.shared.mappings.with_space(|space| space.regions(&addr.pages(len as u64)));
        regions.iter().any(|(_, region)| matches!(region.sharing(), Sharing::Anchored | Sharing::Mirrored))
    }

    /// Brings the pages of a buffer here, though another node may take them again.
    pub fn fetch(&mut self, addr: GuestAddr, len: usize, access: Access) {
        self.shared.faults.fetch(&mut self.faulter, &addr.pages(len as u64), access);
    }

    /// Runs `work` if all of a buffer is here, and keeps it here meanwhile.
    pub fn while_pinned<T>(&self, addr: GuestAddr, len: u64, access: Access, work: impl FnOnce() -> T) -> Option<T> {
        self.shared.faults.while_pinned(&self.faulter, &addr.pages(len), access, work)
    }

    fn copy(&mut self, guest: GuestAddr, host: u64, len: usize, touch: Touch) -> SysResult<()> {
        let mut left = len;
        let attempt = || {
            let (guest, host) = (guest.0 + (len - left) as u64, host + (len - left) as u64);
            let (to, from) = if touch == Touch::Write { (guest, host) } else { (host, guest) };
            // SAFETY: the callers lend `len` bytes at `host`, and `retry` checks the guest's range.
            let outcome = unsafe { Guarded::copy(to, from, left) };
            left = outcome.value as usize;
            outcome
        };
        if len == 0 { Ok(()) } else { self.retry(guest, len, touch, attempt).map(drop) }
    }

    /// Makes an access until it no longer faults.
    fn retry(&mut self, addr: GuestAddr, len: usize, touch: Touch, mut attempt: impl FnMut() -> Guarded) -> SysResult {
        let pages = addr.pages(len as u64);
        require(GUEST_PAGES.start <= pages.start && pages.end <= GUEST_PAGES.end, EFAULT)?;
        let result = loop {
            let Guarded { value, fault } = attempt();
            if fault == 0 {
                break Ok(value);
            }
            match self.shared.faults.resolve(
                &mut self.faulter,
                Attempt { addr: GuestAddr(fault), touch, instruction: None, fingerprint: value },
            ) {
                Ok(_) => {}
                Err(Fault::Anchored) if self.shared.mappings.anchor_here(GuestAddr(fault).page()) => {}
                Err(Fault::Anchored) => break Err(SysError::NeedsOrigin),
                Err(_) => break Err(EFAULT),
            }
        };
        self.shared.faults.pause(&mut self.faulter);
        result
    }
}
