//! Turning the `pause` of a spin loop into a jump.
//!
//! A `pause` is too short for one, so the jump covers the next instruction too, and the [stub](super::detour) has a copy of that.
//! The stub is placed so that the jump has the byte of an `int3` where that instruction began. So a thread that is there, or
//! comes there, traps.

use dex_dsm::{GuestAddr, PAGE_BYTES, PageNumber};
use iced_x86::{FlowControl, Mnemonic};

use super::detour::{Detour, JUMP_BYTES, jump, relocate};
use super::{Code, LONGEST_INSTRUCTION, gate};

pub const PAUSE_BYTES: usize = 2;
pub const INT3: u8 = 0xcc;

#[derive(Debug, PartialEq, Eq)]
pub struct PauseSite {
    start: u64,
    /// Of the two instructions.
    bytes: Vec<u8>,
    /// The number of a register that the stub may change.
    free: usize,
}

impl PauseSite {
    /// `pause` is where an instruction starts.
    pub fn find(code: &Code<'_>, pause: u64) -> Option<Self> {
        let first = code.decode(pause).filter(|it| it.mnemonic() == Mnemonic::Pause && it.len() == PAUSE_BYTES)?;
        let next = code.decode(first.next_ip())?;
        // A loop that is entered there would trap even when it need not wait.
        let can_give_way = next.flow_control() == FlowControl::Next
            && PAUSE_BYTES + next.len() >= JUMP_BYTES
            && !code.may_branch_to(next.ip());
        let free = can_give_way.then(|| code.free_register(pause))??;
        Some(Self { start: pause, bytes: code.from(pause)[..PAUSE_BYTES + next.len()].to_vec(), free })
    }

    /// `None` if `page` has no place for the stub. About one in 16 has.
    pub fn detour(&self, page: PageNumber) -> Option<Detour> {
        let room = gate::PAUSE_APPROACH_BYTES + LONGEST_INSTRUCTION as usize + JUMP_BYTES;
        let (offset, first_jump) = (0..PAGE_BYTES - room).step_by(32).find_map(|offset| {
            let bytes = jump(self.start, page.addr().0 + offset as u64)?;
            (bytes[PAUSE_BYTES] == INT3).then_some((offset, bytes))
        })?;
        let (next, original) = (&self.bytes[PAUSE_BYTES..], self.start + PAUSE_BYTES as u64);
        let copy_start = page.addr().0 + (offset + gate::PAUSE_APPROACH_BYTES) as u64;
        let copy = copy_start..copy_start + next.len() as u64;
        let stub = [
            vec![INT3; offset],
            gate::pause_approach(self.start, self.free),
            relocate(next, original, copy.start)?,
            jump(copy.end, original + next.len() as u64)?,
        ];
        let (start, expected) = (GuestAddr(self.start), self.bytes.clone());
        Some(Detour { start, expected, jump: first_jump, page, stub: stub.concat(), copy, original })
    }
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions};

    use super::*;

    const START: u64 = 0x40_1234;

    /// For code whose `pause` is at this offset.
    fn find(code: &str, pause: u64) -> Option<PauseSite> {
        let bytes = hex::decode(code.replace(' ', "")).unwrap();
        PauseSite::find(&Code { start: START, bytes: &bytes }, START + pause)
    }

    #[test]
    fn only_a_register_that_no_way_reads_is_free() {
        // pause; mov rdx, [rdi]; cmp rax, rdx; jae pause; ret
        assert_eq!(find("f390 488b17 4839d0 73f6 c3", 0).unwrap().free, 2);
        // pause; add rax, 1; cmp rax, rsi; je out; mov ecx, [rdi]; cmp ecx, edx; je pause; out: then each of these
        let counted = |out: &str| find(&format!("f390 4883c001 4839f0 7406 8b0f 39d1 74ef {out}"), 0);
        // xor ecx, ecx; ret
        assert_eq!(counted("31c9 c3").unwrap().free, 1);
        // A function may return anything, and `mov cl, 0` keeps most of its register.
        assert_eq!(counted("c3"), None);
        assert_eq!(counted("b100 c3"), None);
    }

    #[test]
    fn flags_that_are_read_after_the_pause_are_kept() {
        // cmp rdx, rax; pause; mov rdx, [rdi]; jne cmp; ret
        assert_eq!(find("4839c2 f390 488b17 75f6 c3", 3), None);
    }

    #[test]
    fn a_loop_that_is_entered_after_its_pause_is_left_alone() {
        // jmp mov; pause; mov rdx, [rdi]; cmp rax, rdx; jae pause; ret
        assert_eq!(find("eb02 f390 488b17 4839d0 73f6 c3", 2), None);
    }

    #[test]
    fn the_jump_traps_where_the_next_instruction_was() {
        // pause; mov rdx, [rip + 0x100]; cmp rax, rdx; jae pause; ret
        let site = find("f390 488b1500010000 4839d0 73f2 c3", 0).unwrap();
        let detours = Vec::from_iter((0x100..0x140).filter_map(|page| site.detour(PageNumber(page))));
        assert_eq!(detours.len(), 4);
        for detour in detours {
            assert_eq!(detour.jump[2], INT3);
            let at = detour.copy_start();
            let copy = &detour.stub[GuestAddr(at).page_offset()..];
            let mut decoder = Decoder::with_ip(64, copy, at, DecoderOptions::NONE);
            assert_eq!(decoder.decode().ip_rel_memory_address(), START + 9 + 0x100);
            assert_eq!(decoder.decode().near_branch_target(), START + 9);
            let originals = [at - 1, at, at + 7].map(|addr| detour.original_of(GuestAddr(addr)).0 - START);
            assert_eq!(originals, [0, 2, 9]);
        }
    }
}
