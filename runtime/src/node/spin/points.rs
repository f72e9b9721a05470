//! The spin loops that have, or have had, a breakpoint on this node.

use std::collections::HashMap;
use std::time::Instant;

use dashmap::DashMap;
use dex_dsm::{GuestAddr, Memory};
use parking_lot::RwLock;

use crate::arch::{Code, Register, SignalContext, SpinPoint, TRAP_FLAG};
use crate::durations::{SPIN_CONFIRMATION_LIFE, SPIN_LOOP_BACKOFF};

const MOST_TRAPS_PER_WAIT: u32 = 4;

struct Entry {
    point: SpinPoint,
    /// The byte that the breakpoint replaces.
    first_byte: u8,
    backoff_until: Option<Instant>,
}

/// That a thread was seen to stay in a loop without a `pause`.
struct Confirmation {
    since: Instant,
    /// Traps at its breakpoint, after which the thread spun on, and after which it left.
    stays: u32,
    exits: u32,
}

pub struct SpinPoints {
    memory: &'static Memory,
    may_patch: bool,
    entries: RwLock<HashMap<GuestAddr, Entry>>,
    confirmed: DashMap<GuestAddr, Confirmation>,
}

/// Whose `int3` a thread has run into.
enum Trapped {
    AtSpinPoint(SpinPoint),
    /// Ours, but it has gone since. The thread must run what is there now.
    TooLate,
    ByTheProgram,
}

/// What has become of a thread that ran into an `int3` of ours.
pub enum Passage {
    GoesOn,
    SpinsOn(SpinPoint),
}

impl Confirmation {
    fn new() -> Self {
        Self { since: Instant::now(), stays: 0, exits: 0 }
    }

    fn is_fresh(&self) -> bool {
        self.since.elapsed() < SPIN_CONFIRMATION_LIFE
    }

    /// Waits end about as often as they begin. A loop that works either nearly always stays or nearly always leaves.
    fn shows_waits(&self) -> bool {
        self.stays.max(self.exits) < MOST_TRAPS_PER_WAIT.saturating_mul(self.stays.min(self.exits))
    }
}

impl SpinPoints {
    pub(super) fn new(memory: &'static Memory, may_patch: bool) -> Self {
        Self { memory, may_patch, entries: RwLock::default(), confirmed: DashMap::with_shard_amount(4) }
    }

    pub fn confirm(&self, point: &SpinPoint) {
        self.confirmed.insert(point.addr(), Confirmation::new());
    }

    pub fn is_confirmed(&self, point: &SpinPoint) -> bool {
        self.confirmed.get(&point.addr()).is_some_and(|confirmation| confirmation.is_fresh())
    }

    /// Counts a trap, and says whether the point keeps its breakpoint. Otherwise that must be earned again.
    fn stays_armed(&self, point: &SpinPoint, spins_on: bool) -> bool {
        let Some(mut confirmation) = self.confirmed.get_mut(&point.addr()) else { return true };
        *if spins_on { &mut confirmation.stays } else { &mut confirmation.exits } += 1;
        confirmation.is_fresh()
            || confirmation.shows_waits() && {
                *confirmation = Confirmation::new();
                true
            }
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

    /// Takes a thread past the `int3` that it has trapped at. `None` if that is the program's own.
    pub fn pass(&self, frame: &mut SignalContext) -> Option<Passage> {
        let (addr, flags) = (GuestAddr(frame[Register::Rip].wrapping_sub(1)), frame[Register::Flags]);
        let spins_on = |point: &SpinPoint| point.next(flags) == point.spins_on_at;
        match self.identify(addr) {
            Trapped::ByTheProgram => None,
            Trapped::AtSpinPoint(point) if flags & TRAP_FLAG == 0 && self.stays_armed(&point, spins_on(&point)) => {
                frame[Register::Rip] = point.next(flags);
                Some(if spins_on(&point) { Passage::SpinsOn(point) } else { Passage::GoesOn })
            }
            // A program that steps itself expects a trap after the real instruction.
            Trapped::AtSpinPoint(_) | Trapped::TooLate => {
                self.memory.breakpoints.clear_breakpoints(addr.page());
                frame[Register::Rip] = addr.0;
                Some(Passage::GoesOn)
            }
        }
    }

    /// For a trap by an instruction that ends just after `addr`.
    fn identify(&self, addr: GuestAddr) -> Trapped {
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
