//! The spin loops that have, or have had, a breakpoint on this node.

use std::collections::HashMap;
use std::time::Instant;

use dashmap::DashMap;
use dex_dsm::{GuestAddr, Memory};
use parking_lot::RwLock;

use crate::arch::{Code, SpinPoint};
use crate::durations::{SPIN_CONFIRMATION_LIFE, SPIN_LOOP_BACKOFF};

struct Entry {
    point: SpinPoint,
    /// The byte that the breakpoint replaces.
    first_byte: u8,
    backoff_until: Option<Instant>,
}

pub struct SpinPoints {
    memory: &'static Memory,
    may_patch: bool,
    entries: RwLock<HashMap<GuestAddr, Entry>>,
    /// The loops without a `pause` that a thread was seen to stay in, and when.
    confirmed: DashMap<GuestAddr, Instant>,
}

/// Whose `int3` a thread has run into.
pub enum Trapped {
    AtSpinPoint(SpinPoint),
    /// Ours, but it has gone since. The thread must run what is there now.
    TooLate,
    ByTheProgram,
}

impl SpinPoints {
    pub(super) fn new(memory: &'static Memory, may_patch: bool) -> Self {
        Self { memory, may_patch, entries: RwLock::default(), confirmed: DashMap::with_shard_amount(4) }
    }

    pub fn confirm(&self, point: &SpinPoint) {
        self.confirmed.insert(point.addr(), Instant::now());
    }

    pub fn is_confirmed(&self, point: &SpinPoint) -> bool {
        self.confirmed.get(&point.addr()).is_some_and(|when| when.elapsed() < SPIN_CONFIRMATION_LIFE)
    }

    /// Whether the point was confirmed so long ago that its breakpoint must be earned again.
    pub fn has_expired(&self, point: &SpinPoint) -> bool {
        self.confirmed.contains_key(&point.addr()) && !self.is_confirmed(point)
    }

    pub fn is_backing_off(&self, point: &SpinPoint) -> bool {
        let backoff_until = self.entries.read().get(&point.addr()).and_then(|entry| entry.backoff_until);
        backoff_until.is_some_and(|until| Instant::now() < until)
    }

    /// Says whether the point, which was found in `code`, now has a breakpoint.
    pub fn arm(&self, point: SpinPoint, code: &Code<'_>) -> bool {
        let (addr, mut entries) = (point.addr(), self.entries.write());
        let bytes = &code.from(addr.0)[..point.instruction.len()];
        self.memory.breakpoints.has_breakpoint(addr)
            || self.may_patch && self.memory.breakpoints.set_breakpoint(addr, bytes) && {
                entries.insert(addr, Entry { point, first_byte: bytes[0], backoff_until: None });
                true
            }
    }

    /// With `backs_off`, it is not armed again at once.
    pub fn disarm(&self, point: &SpinPoint, backs_off: bool) {
        if let Some(entry) = self.entries.write().get_mut(&point.addr()) {
            entry.backoff_until = backs_off.then(|| Instant::now() + SPIN_LOOP_BACKOFF);
            self.memory.breakpoints.clear_breakpoints(point.addr().page());
        }
    }

    /// For a trap by an instruction that ends just after `addr`.
    pub fn identify(&self, addr: GuestAddr) -> Trapped {
        let entries = self.entries.read();
        let Some(entry) = entries.get(&addr) else { return Trapped::ByTheProgram };
        if self.memory.breakpoints.has_breakpoint(addr) {
            return Trapped::AtSpinPoint(entry.point);
        }
        // Other code may have been mapped there since. A page that has left this node comes back on the retry.
        match self.memory.breakpoints.read_code(addr, 1).first() {
            Some(byte) if *byte != entry.first_byte => Trapped::ByTheProgram,
            _ => Trapped::TooLate,
        }
    }
}
