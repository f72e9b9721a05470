//! The alternate stacks on which traps leave their frames, each with a [`Header`] at its top.
//!
//! GS is the program's whenever it has set it, so a signal handler finds its header from the stack pointer instead. All
//! stacks are slots of one arena, at the same address on every node. While the program's GS base is zero, the real one
//! points to the header, which is how the guest's vDSO works without a trap.

use std::io;
use std::mem::offset_of;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU32, AtomicU64};

use dex_dsm::{GUEST_PAGES, TIME_BASE, TimeBase, is_address_space_limited};
use nix::errno::Errno;
use parking_lot::Mutex;

use super::block::HostBlock;

/// Room for a few nested frames with the largest XSAVE area there is. Only the top and the middle are ever touched.
pub(super) const SLOT_BYTES: u64 = 128 << 10;
pub(super) const HEADER_BYTES: u64 = 128;
/// Room for a million threads. The vDSO's header.h has the same numbers.
pub(super) const ARENA: std::ops::Range<u64> = GUEST_PAGES.end.addr().0..GUEST_PAGES.end.addr().0 + (1 << 37);
const _: () = assert!(ARENA.start == 0x5000_0000_0000);

#[repr(C)]
pub(super) struct Header {
    /// Not zero while the guest is inside its vDSO's restartable section.
    pub clock_sp: AtomicU64,
    host_clock: usize,
    time_base: &'static TimeBase,
    /// The guest thread's CPU number; negative in a native child.
    pub cpu: AtomicI32,
    pub node: AtomicU32,
    pub guest_fs: AtomicU64,
    pub guest_gs: AtomicU64,
    pub host_sp: AtomicU64,
    pub host_fs: AtomicU64,
    pub block: *const HostBlock,
    /// Zero until the [gate](super::gate) has one.
    pub gate_frame: AtomicU64,
    /// The parts of the processor's state that a signal frame has.
    pub gate_features: AtomicU64,
    /// The program's instruction and stack pointers, while the thread passes the gate.
    pub gate_rip: AtomicU64,
    pub gate_sp: AtomicU64,
    pub in_gate: AtomicU8,
}

const _: () = assert!(offset_of!(Header, clock_sp) == 0 && offset_of!(Header, host_clock) == 8);
const _: () = assert!(offset_of!(Header, time_base) == 16 && offset_of!(Header, cpu) == 24);
const _: () = assert!(offset_of!(Header, node) == 28 && offset_of!(Header, guest_fs) == 32);
const _: () = assert!(offset_of!(TimeBase, caught_up) == 96 && offset_of!(TimeBase, sources) == 104);
const _: () = assert!(offset_of!(TimeBase, idle_cpu) == 152);
const _: () = assert!(size_of::<Header>() <= HEADER_BYTES as usize);

/// Made writable at once.
const BATCH_BYTES: u64 = 16 * SLOT_BYTES;
/// What is readable from the start under `ulimit -v`.
const SMALL_ARENA_BYTES: u64 = 8 * BATCH_BYTES;

/// The process has one arena, since its address is fixed.
static SLOTS: Mutex<Slots> = Mutex::new(Slots { end: ARENA.start, free: Vec::new(), host_clock: 0 });

struct Slots {
    /// Of those that have ever been used.
    end: u64,
    free: Vec<u64>,
    host_clock: usize,
}

impl Slots {
    fn take(&mut self) -> io::Result<u64> {
        if let Some(start) = self.free.pop() {
            return Ok(start);
        }
        if self.host_clock == 0 {
            // Readable, because the vDSO may follow a GS base that the program saved on another node.
            let len = if is_address_space_limited() { SMALL_ARENA_BYTES } else { ARENA.end - ARENA.start };
            map_in_arena(ARENA.start, len, libc::PROT_READ, libc::MAP_FIXED_NOREPLACE)?;
            self.host_clock = host_clock();
        }
        if self.end == ARENA.end {
            return Err(Errno::EAGAIN.into());
        }
        if self.end.is_multiple_of(BATCH_BYTES) {
            map_in_arena(self.end, BATCH_BYTES, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_FIXED)?;
        }
        self.end += SLOT_BYTES;
        Ok(self.end - SLOT_BYTES)
    }
}

/// For slots that have never been used.
fn map_in_arena(start: u64, len: u64, protection: i32, placement: i32) -> io::Result<()> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | placement;
    let (start, len) = (start as *mut _, len as usize);
    // SAFETY: the first call replaces nothing that is in use, and the others only advise on what it has mapped.
    unsafe {
        Errno::result(libc::mmap(start, len, protection, flags, -1, 0))?;
        libc::madvise(start, len, libc::MADV_NOHUGEPAGE);
        libc::madvise(start, len, libc::MADV_DONTDUMP);
    }
    Ok(())
}

/// The host vDSO's own function, because libc's would set `errno` through the guest's FS.
fn host_clock() -> usize {
    // SAFETY: the names are C strings, and `dlsym` gets a handle that `dlopen` gave.
    let found = unsafe {
        let vdso = libc::dlopen(c"linux-vdso.so.1".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        if vdso.is_null() { vdso } else { libc::dlsym(vdso, c"__vdso_clock_gettime".as_ptr()) }
    };
    if found.is_null() { super::labels::clock_by_syscall() } else { found as usize }
}

/// For a forked child that builds a new runtime. Its signals are blocked.
pub fn forget_frame_stacks() {
    // SAFETY: the child uses none of the parent's again.
    unsafe { libc::munmap(ARENA.start as *mut _, (ARENA.end - ARENA.start) as usize) };
}

/// The header of the slot that `addr` lies in, if it lies in one.
pub(super) fn header_around(addr: u64) -> Option<*const Header> {
    ARENA.contains(&addr).then_some(((addr | (SLOT_BYTES - 1)) + 1 - HEADER_BYTES) as *const Header)
}

/// It dereferences to the stack below the header.
pub(super) struct FrameStack {
    start: u64,
}

impl FrameStack {
    /// `block` must outlive it.
    pub fn new(block: &HostBlock) -> io::Result<Self> {
        let mut slots = SLOTS.lock();
        let stack = Self { start: slots.take()? };
        let header = Header {
            clock_sp: 0.into(),
            host_clock: slots.host_clock,
            time_base: &TIME_BASE,
            cpu: 0.into(),
            node: 0.into(),
            guest_fs: 0.into(),
            guest_gs: 0.into(),
            host_sp: 0.into(),
            host_fs: 0.into(),
            block,
            gate_frame: 0.into(),
            gate_features: 0.into(),
            gate_rip: 0.into(),
            gate_sp: 0.into(),
            in_gate: 0.into(),
        };
        // SAFETY: the slot is writable, and this stack's alone.
        unsafe { (stack.header_address() as *mut Header).write(header) };
        Ok(stack)
    }

    pub fn header_address(&self) -> u64 {
        self.start + SLOT_BYTES - HEADER_BYTES
    }

    pub fn header(&self) -> &Header {
        // SAFETY: `new` has written it.
        unsafe { &*(self.header_address() as *const Header) }
    }

    /// For a forked child, whose limit on its address space they would use up. It allocates nothing.
    pub fn unmap_all_others(&self) {
        for (start, end) in [(ARENA.start, self.start), (self.start + SLOT_BYTES, ARENA.end)] {
            // SAFETY: the child has no other thread.
            unsafe { libc::munmap(start as *mut _, (end - start) as usize) };
        }
    }
}

impl Deref for FrameStack {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the slot is mapped, and this stack's alone.
        unsafe { std::slice::from_raw_parts(self.start as *const u8, (SLOT_BYTES - HEADER_BYTES) as usize) }
    }
}

impl DerefMut for FrameStack {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.start as *mut u8, (SLOT_BYTES - HEADER_BYTES) as usize) }
    }
}

impl Drop for FrameStack {
    fn drop(&mut self) {
        // It keeps its page or two for the next thread, since giving them back would interrupt every core.
        SLOTS.lock().free.push(self.start);
    }
}
