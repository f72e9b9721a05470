//! The spin loops that have, or have had, a breakpoint on this node. Where a `pause` can take a [jump](PauseSite), that
//! serves as one: the thread arrives as if it had trapped, only sooner.

use std::collections::HashMap;
use std::time::Instant;

use dashmap::DashMap;
use dex_dsm::{GuestAddr, Memory};
use parking_lot::RwLock;

use super::Looks;
use crate::arch::{Code, INT3, PAUSE_BYTES, PauseSite, Register, SignalContext, SpinPoint, TRAP_FLAG};
use crate::durations::{SPIN_CONFIRMATION_LIFE, SPIN_LOOP_BACKOFF};
use crate::node::Stubs;

const MOST_TRAPS_PER_WAIT: u32 = 4;

struct Entry {
    point: SpinPoint,
    /// The program's bytes, as far as an `int3` of ours can lie.
    code: Vec<u8>,
    /// For a jump: where its stub has the instruction after the `pause`.
    copy: Option<u64>,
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
    stubs: &'static Stubs,
    may_patch: bool,
    entries: RwLock<HashMap<GuestAddr, Entry>>,
    confirmed: DashMap<GuestAddr, Confirmation>,
}

/// Which `int3` of ours a thread has run into.
enum Trapped {
    AtSpinPoint(SpinPoint),
    /// The one in a jump. It stands for the instruction of which this is the copy.
    InJump(u64),
    /// It has gone since. The thread must run what is there now.
    TooLate,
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
    pub(super) fn new(memory: &'static Memory, stubs: &'static Stubs, may_patch: bool) -> Self {
        Self { memory, stubs, may_patch, entries: RwLock::default(), confirmed: DashMap::with_shard_amount(4) }
    }

    pub fn confirm(&self, point: &SpinPoint) {
        self.confirmed.insert(point.addr(), Confirmation::new());
    }

    pub fn is_confirmed(&self, point: &SpinPoint) -> bool {
        self.confirmed.get(&point.addr()).is_some_and(|confirmation| confirmation.is_fresh())
    }

    /// Says whether the point keeps its breakpoint. Otherwise that must be earned again.
    fn count_trap(&self, point: &SpinPoint, spins_on: bool) -> bool {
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
        if self.memory.breakpoints.is_patched(addr) {
            return true;
        }
        let site = self.stubs.are_allowed().then(|| PauseSite::find(code, addr.0)).flatten();
        let copy = site.and_then(|site| self.stubs.install(|page| site.detour(page))).map(|it| it.copy_start());
        let (bytes, breakpoints) = (code.from(addr.0), &self.memory.breakpoints);
        let is_armed =
            copy.is_some() || self.may_patch && breakpoints.set_breakpoint(addr, &bytes[..point.instruction.len()]);
        if is_armed {
            let code = bytes.iter().copied().take(PAUSE_BYTES + 1).collect();
            entries.insert(addr, Entry { point, code, copy, backoff_until: None });
        }
        is_armed
    }

    /// With `backs_off`, it is not armed again at once.
    pub fn disarm(&self, point: &SpinPoint, backs_off: bool) {
        if let Some(entry) = self.entries.write().get_mut(&point.addr()) {
            entry.backoff_until = backs_off.then(|| Instant::now() + SPIN_LOOP_BACKOFF);
            self.memory.breakpoints.clear_breakpoints(point.addr().page());
        }
    }

    /// Takes a thread past the `int3` that it has trapped at. `None` if that is the program's own.
    pub fn pass(&self, frame: &mut SignalContext, looks: &mut Looks) -> Option<Passage> {
        let passage = self.move_past(frame)?;
        match &passage {
            Passage::GoesOn => looks.note_success(),
            Passage::SpinsOn(point) => {
                if looks.take_long_count(&point.polling) {
                    self.disarm(point, true);
                }
            }
        }
        Some(passage)
    }

    fn move_past(&self, frame: &mut SignalContext) -> Option<Passage> {
        let (addr, flags) = (GuestAddr(frame[Register::Rip].wrapping_sub(1)), frame[Register::Flags]);
        match self.identify(addr)? {
            // A program that steps itself expects a trap after the real instruction.
            _ if flags & TRAP_FLAG != 0 => {}
            Trapped::InJump(copy) => {
                frame[Register::Rip] = copy;
                return Some(Passage::GoesOn);
            }
            Trapped::AtSpinPoint(point) => {
                let spins_on = point.next(flags) == point.spins_on_at;
                if self.count_trap(&point, spins_on) {
                    frame[Register::Rip] = point.next(flags);
                    return Some(if spins_on { Passage::SpinsOn(point) } else { Passage::GoesOn });
                }
            }
            Trapped::TooLate => {}
        }
        self.memory.breakpoints.clear_breakpoints(addr.page());
        frame[Register::Rip] = addr.0;
        Some(Passage::GoesOn)
    }

    /// For a thread that is about to run. If it goes on from a spin point, a jump may cover its next instruction.
    pub fn avoid_jump(&self, looks: &Looks, frame: &mut SignalContext) {
        if !looks.is_at_failure(frame) {
            return;
        }
        let pause = GuestAddr(frame[Register::Rip].wrapping_sub(PAUSE_BYTES as u64));
        let entries = self.entries.read();
        let copy = entries.get(&pause).and_then(|entry| entry.copy);
        if let Some(copy) = copy.filter(|_| self.memory.breakpoints.is_patched(pause)) {
            frame[Register::Rip] = copy;
        }
    }

    /// For a trap by an instruction that ends just after `addr`. `None` if that is the program's own.
    fn identify(&self, addr: GuestAddr) -> Option<Trapped> {
        let entries = self.entries.read();
        let entry_before = |offset: usize| Some((offset, entries.get(&GuestAddr(addr.0.wrapping_sub(offset as u64)))?));
        let near = [0, PAUSE_BYTES].map(entry_before).into_iter().flatten();
        for (offset, entry) in near.clone().filter(|(_, entry)| self.memory.breakpoints.is_patched(entry.point.addr()))
        {
            match (offset, entry.copy) {
                (0, _) => return Some(Trapped::AtSpinPoint(entry.point)),
                (_, Some(copy)) => return Some(Trapped::InJump(copy)),
                (_, None) => {}
            }
        }
        // Other code may have been mapped there since. A page that has left this node comes back on the retry.
        let now = self.memory.breakpoints.read_code(addr, 1).first().copied();
        let was_replaced = |byte: &u8| *byte != INT3 && now.is_none_or(|now| now == *byte);
        near.filter_map(|(offset, entry)| entry.code.get(offset)).any(was_replaced).then_some(Trapped::TooLate)
    }
}
