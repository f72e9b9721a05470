//! The places where the program makes many system calls on this node, and which are patched so that they do not trap.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use dex_dsm::{GuestAddr, Memory, PAGE_BYTES};
use parking_lot::RwLock;

use crate::arch::{CODE_BEFORE_CALL, CallSite, Code, has_protection_keys};

/// Patching costs about as much as ten traps. A site that loses its patch must trap as often again as it has in all.
const TRAPS_BEFORE_PATCH: u32 = 128;
/// Only paged memory can be patched, and starting to page costs about as much as this many.
const TRAPS_BEFORE_PAGING: u32 = 8192;
const COUNTERS: usize = 1024;
/// A stub must lie within 2 GiB of its site, where the program maps nothing. So each **zone** of stubs ends just below where
/// code begins: that of a program at a fixed address, of any other program, and of the libraries.
const ZONES: [u64; 3] = [0x10_0000, 0x1555_5540_0000, 0x1fff_fff0_0000];
/// Each has a page.
const STUBS_PER_ZONE: usize = 64;

pub struct CallSites {
    memory: &'static Memory,
    /// Only protection keys can keep the program from reading a patch.
    may_patch: bool,
    has_patched: AtomicBool,
    /// Sites may share one.
    traps: [AtomicU32; COUNTERS],
    /// A stub's page stays its own for good, since a thread may be in it.
    stubs: RwLock<[Vec<CallSite>; ZONES.len()]>,
}

impl CallSites {
    pub(super) fn new(memory: &'static Memory, may_patch: bool) -> Self {
        let traps = [const { AtomicU32::new(0) }; COUNTERS];
        Self { memory, may_patch, has_patched: AtomicBool::new(false), traps, stubs: RwLock::default() }
    }

    pub fn has_patched(&self) -> bool {
        self.has_patched.load(Relaxed)
    }

    /// The `syscall` at this address has trapped.
    pub fn note_trap(&self, call: GuestAddr) {
        let traps = self.traps[call.0 as usize % COUNTERS].fetch_add(1, Relaxed);
        if traps >= TRAPS_BEFORE_PATCH && traps.is_power_of_two() && self.may_patch && has_protection_keys() {
            if self.memory.mappings.is_paged() {
                self.patch(call);
            } else if traps >= TRAPS_BEFORE_PAGING {
                self.memory.mappings.start_paging();
                self.traps.iter().for_each(|traps| traps.store(0, Relaxed));
            }
        }
    }

    fn patch(&self, call: GuestAddr) -> Option<()> {
        let (breakpoints, start) = (&self.memory.breakpoints, call.0.checked_sub(CODE_BEFORE_CALL)?);
        let bytes = breakpoints.read_code(GuestAddr(start), CODE_BEFORE_CALL + 2);
        let site = CallSite::find(&Code { start, bytes: &bytes }, call.0)?;
        let zone = ZONES.iter().position(|zone| site.assemble(*zone).is_some())?;
        let mut stubs = self.stubs.write();
        let index = stubs[zone].iter().position(|known| *known == site).or_else(|| {
            (stubs[zone].len() < STUBS_PER_ZONE).then(|| stubs[zone].push(site.clone()))?;
            Some(stubs[zone].len() - 1)
        })?;
        drop(stubs);
        let stub = GuestAddr(ZONES[zone] + (index * PAGE_BYTES) as u64);
        let (jump, code) = site.assemble(stub.0)?;
        let is_set = breakpoints.set_jump(GuestAddr(site.start), &site.bytes, &jump, stub.page(), &code);
        is_set.then(|| self.has_patched.store(true, Relaxed))
    }

    /// If `addr` lies in a stub, the place in the program's code that it stands for.
    pub fn original_of(&self, addr: GuestAddr) -> Option<GuestAddr> {
        let index = |zone: u64| usize::try_from(addr.0.checked_sub(zone)?).ok().map(|offset| offset / PAGE_BYTES);
        let zone = ZONES.iter().position(|zone| index(*zone).is_some_and(|index| index < STUBS_PER_ZONE))?;
        let original = self.stubs.read()[zone].get(index(ZONES[zone])?)?.original_of(addr.page_offset() as u64);
        // The program may have mapped something there after all, which has ended the stubs.
        self.memory.mappings.with_space(|space| space.find(addr.page()).is_none()).then_some(GuestAddr(original))
    }
}
