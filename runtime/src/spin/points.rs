//! The spin loops that have, or have had, a breakpoint on this node.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use dex_dsm::{GuestAddr, Memory};
use iced_x86::ConditionCode;
use parking_lot::RwLock;

use super::{Code, SpinPoint};

/// A loop whose breakpoint was in vain runs freely for this long, which lets most bounded spins run out.
const GRACE: Duration = Duration::from_millis(8);
/// This bounds the harm of a breakpoint in a loop that works after all. Finding a real spin again takes about 2 ms.
const CONFIRMATION_LIFE: Duration = Duration::from_millis(250);

struct Entry {
    point: SpinPoint,
    /// The byte that the breakpoint replaces.
    first_byte: u8,
    barred_until: Option<Instant>,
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
        self.confirmed.get(&point.addr()).is_some_and(|when| when.elapsed() < CONFIRMATION_LIFE)
    }

    /// Whether the point was confirmed so long ago that its breakpoint must be earned again.
    pub fn has_expired(&self, point: &SpinPoint) -> bool {
        self.confirmed.contains_key(&point.addr()) && !self.is_confirmed(point)
    }

    pub fn is_barred(&self, point: &SpinPoint) -> bool {
        let barred_until = self.entries.read().get(&point.addr()).and_then(|entry| entry.barred_until);
        barred_until.is_some_and(|until| Instant::now() < until)
    }

    /// Says whether the point, which was found in `code`, now has a breakpoint.
    pub fn arm(&self, point: SpinPoint, code: &Code<'_>) -> bool {
        let (addr, mut entries) = (point.addr(), self.entries.write());
        let bytes = &code.from(addr.0)[..point.instruction.len()];
        // The rest of an instruction that crosses into another page could change without the breakpoint going.
        let is_in_one_page = (addr + (bytes.len() as u64 - 1)).page() == addr.page();
        self.memory.has_breakpoint(addr)
            || self.may_patch && is_in_one_page && self.memory.set_breakpoint(addr, bytes) && {
                entries.insert(addr, Entry { point, first_byte: bytes[0], barred_until: None });
                true
            }
    }

    /// With `is_barred`, it is not armed again at once.
    pub fn disarm(&self, point: &SpinPoint, is_barred: bool) {
        if let Some(entry) = self.entries.write().get_mut(&point.addr()) {
            entry.barred_until = is_barred.then(|| Instant::now() + GRACE);
            self.memory.clear_breakpoints(point.addr().page());
        }
    }

    /// For a trap by an instruction that ends just after `addr`.
    pub fn identify(&self, addr: GuestAddr) -> Trapped {
        let entries = self.entries.read();
        let Some(entry) = entries.get(&addr) else { return Trapped::ByTheProgram };
        if self.memory.has_breakpoint(addr) {
            return Trapped::AtSpinPoint(entry.point);
        }
        // Other code may have been mapped there since. A page that has left this node comes back on the retry.
        match self.memory.read_code(addr.page(), addr.page()..addr.page() + 1).1.get(addr.page_offset()) {
            Some(byte) if *byte != entry.first_byte => Trapped::ByTheProgram,
            _ => Trapped::TooLate,
        }
    }
}

impl SpinPoint {
    pub fn addr(&self) -> GuestAddr {
        GuestAddr(self.instruction.ip())
    }

    /// Where the instruction leads with these processor flags. It has no other effect.
    pub fn next(&self, flags: u64) -> u64 {
        let [carry, parity, zero, sign, overflow] = [0, 2, 6, 7, 11].map(|bit| flags >> bit & 1 == 1);
        let is_taken = match self.instruction.condition_code() {
            ConditionCode::None => false,
            ConditionCode::o => overflow,
            ConditionCode::no => !overflow,
            ConditionCode::b => carry,
            ConditionCode::ae => !carry,
            ConditionCode::e => zero,
            ConditionCode::ne => !zero,
            ConditionCode::be => carry || zero,
            ConditionCode::a => !carry && !zero,
            ConditionCode::s => sign,
            ConditionCode::ns => !sign,
            ConditionCode::p => parity,
            ConditionCode::np => !parity,
            ConditionCode::l => sign != overflow,
            ConditionCode::ge => sign == overflow,
            ConditionCode::le => zero || sign != overflow,
            ConditionCode::g => !zero && sign == overflow,
        };
        if is_taken { self.instruction.near_branch_target() } else { self.instruction.next_ip() }
    }
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions};

    use super::*;

    /// The flags after `cmp`, and whether the processor takes each of the sixteen branches on them.
    fn compare(left: u8, right: u8) -> (u64, [u8; 16]) {
        let (flags, mut taken): (u64, _);
        taken = [0; 16];
        // SAFETY: the code writes only the sixteen bytes of `taken`.
        unsafe {
            std::arch::asm!(
                "cmp {left}, {right}",
                ".irp code, o,no,b,ae,e,ne,be,a,s,ns,p,np,l,ge,le,g",
                "set\\code byte ptr [{taken}]",
                "lea {taken}, [{taken} + 1]",
                ".endr",
                "pushfq",
                "pop {flags}",
                left = in(reg_byte) left,
                right = in(reg_byte) right,
                taken = inout(reg) taken.as_mut_ptr() => _,
                flags = out(reg) flags,
            );
        }
        (flags, taken)
    }

    #[test]
    fn every_branch_goes_where_the_processor_would() {
        for (left, right) in (0..=255).flat_map(|left| [0, 1, 127, 128, 255].map(|right| (left, right))) {
            let (flags, taken) = compare(left, right);
            for code in 0..16 {
                let instruction = Decoder::with_ip(64, &[0x70 + code, 8], 0, DecoderOptions::NONE).decode();
                let point = SpinPoint { instruction, spins_on_at: 0, counters: 0 };
                assert_eq!(point.next(flags), 2 + 8 * u64::from(taken[code as usize]));
            }
        }
    }
}
