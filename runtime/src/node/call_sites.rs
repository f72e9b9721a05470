//! The places where the program makes many system calls on this node, and which are patched so that they do not trap.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dex_dsm::{GuestAddr, Memory};

use super::Stubs;
use crate::arch::{CODE_BEFORE_CALL, CallSite, Code};

/// Patching costs about as much as ten traps. A site that loses its patch must trap as often again as it has in all.
const TRAPS_BEFORE_PATCH: u32 = 128;
/// Only paged memory can be patched, and starting to page costs about as much as this many.
const TRAPS_BEFORE_PAGING: u32 = 8192;
const COUNTERS: usize = 1024;

pub struct CallSites {
    memory: &'static Memory,
    stubs: &'static Stubs,
    /// Sites may share one.
    traps: [AtomicU32; COUNTERS],
}

impl CallSites {
    pub(super) fn new(memory: &'static Memory, stubs: &'static Stubs) -> Self {
        let traps = [const { AtomicU32::new(0) }; COUNTERS];
        Self { memory, stubs, traps }
    }

    /// The `syscall` at this address has trapped.
    pub fn note_trap(&self, call: GuestAddr) {
        let traps = self.traps[call.0 as usize % COUNTERS].fetch_add(1, Relaxed);
        if traps >= TRAPS_BEFORE_PATCH && traps.is_power_of_two() && self.stubs.are_allowed() {
            if self.memory.mappings.is_paged() {
                self.patch(call);
            } else if traps >= TRAPS_BEFORE_PAGING {
                self.memory.mappings.start_paging();
                self.traps.iter().for_each(|traps| traps.store(0, Relaxed));
            }
        }
    }

    fn patch(&self, call: GuestAddr) -> Option<()> {
        let start = call.0.checked_sub(CODE_BEFORE_CALL)?;
        let bytes = self.memory.breakpoints.read_code(GuestAddr(start), CODE_BEFORE_CALL + 2);
        let site = CallSite::find(&Code { start, bytes: &bytes }, call.0)?;
        self.stubs.install(|page| site.detour(page)).map(drop)
    }
}
