//! The instruction at which a spin loop is stopped, and carrying it out in the thread's place.

use dex_dsm::GuestAddr;
use iced_x86::{ConditionCode, Instruction};

use super::Polling;

/// An instruction that a spinning thread passes once for each look at what it waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpinPoint {
    /// A `pause` or a conditional branch, either of which the runtime can carry out itself.
    pub instruction: Instruction,
    /// Where the thread goes from there if it must spin on.
    pub spins_on_at: u64,
    pub polling: Polling,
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
                let point = SpinPoint { instruction, spins_on_at: 0, polling: Polling::default() };
                assert_eq!(point.next(flags), 2 + 8 * u64::from(taken[code as usize]));
            }
        }
    }
}
