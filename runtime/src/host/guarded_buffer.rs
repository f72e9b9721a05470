//! A buffer that the kernel cannot write past.

use dex_dsm::PAGE_BYTES;
use memmap2::{MmapMut, MmapOptions, UncheckedAdvice};
use nix::errno::Errno;

use crate::host::SysResult;

/// Memory that ends at a guard page. Only what is touched takes any.
pub struct GuardedBuffer(MmapMut);

impl GuardedBuffer {
    pub const MOST_BYTES: usize = 64 << 20;

    pub fn new() -> SysResult<Self> {
        let mut memory = MmapOptions::new().len(Self::MOST_BYTES + PAGE_BYTES).no_reserve_swap().map_anon()?;
        let guard = memory[Self::MOST_BYTES..].as_mut_ptr();
        // SAFETY: the page is the mapping's last, and `last` gives out only what lies before it.
        Errno::result(unsafe { libc::mprotect(guard.cast(), PAGE_BYTES, libc::PROT_NONE) })?;
        Ok(Self(memory))
    }

    /// The bytes just before the guard page.
    pub fn last(&mut self, len: usize) -> &mut [u8] {
        &mut self.0[Self::MOST_BYTES - len..Self::MOST_BYTES]
    }

    pub fn release_memory(&mut self) {
        // SAFETY: `&mut self` shows that nothing refers to the contents.
        let _ = unsafe { self.0.unchecked_advise(UncheckedAdvice::DontNeed) };
    }
}
