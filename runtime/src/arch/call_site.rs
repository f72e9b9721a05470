//! Turning the way to a `syscall` instruction into a jump.
//!
//! The instruction itself is too short for one, so the last before it that is long enough gives way. The [stub](super::detour)
//! has a copy of the instructions from there to the call. One whole instruction is replaced by one, so a thread may be anywhere
//! meanwhile. One that gets past the jump traps as before.

use dex_dsm::{GuestAddr, PageNumber};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic};

use super::detour::{Detour, JUMP_BYTES, jump, relocate};
use super::{Code, LONGEST_INSTRUCTION, gate};

const SYSCALL: [u8; 2] = [0x0f, 0x05];
/// In bytes, from the jump to the call.
const LONGEST_RUN: u64 = 40;
/// Decoding starts at least this far before the call. From a wrong start it falls into step within a few instructions.
const LEAD_IN: u64 = 80;
/// What [`CallSite::find`] needs of the code before a call.
pub const CODE_BEFORE_CALL: u64 = LEAD_IN + LONGEST_INSTRUCTION;

/// The instructions from `start` up to and with a `syscall`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallSite {
    start: u64,
    bytes: Vec<u8>,
}

impl CallSite {
    /// Code cannot be decoded backwards. But one of 15 bytes in a row starts an instruction, so what is found from each of
    /// them that leads to the call is the truth.
    pub fn find(code: &Code<'_>, call: u64) -> Option<Self> {
        let starts = call.checked_sub(CODE_BEFORE_CALL).filter(|first| *first >= code.start)?..call - LEAD_IN;
        let mut places = starts.filter_map(|start| decode(code, start, call)).map(|run| place_for_jump(&run, call));
        let start = places.next()?.filter(|first| places.all(|other| other == Some(*first)))?;
        let bytes = code.from(start).get(..(call - start) as usize + SYSCALL.len())?;
        bytes.ends_with(&SYSCALL).then(|| Self { start, bytes: bytes.to_vec() })
    }

    /// `None` if `page` is out of reach.
    pub fn detour(&self, page: PageNumber) -> Option<Detour> {
        let (run, stub) = (&self.bytes[..self.bytes.len() - SYSCALL.len()], page.addr().0);
        Some(Detour {
            start: GuestAddr(self.start),
            expected: self.bytes.clone(),
            jump: jump(self.start, stub)?,
            page,
            stub: [relocate(run, self.start, stub)?, gate::call_approach(self.start + run.len() as u64)].concat(),
            copy: stub..stub + run.len() as u64,
            original: self.start,
        })
    }
}

/// The instructions from `start` on, if they are valid and one ends at `end`.
fn decode(code: &Code<'_>, start: u64, end: u64) -> Option<Vec<Instruction>> {
    let bytes = code.from(start).get(..(end - start) as usize)?;
    let run = Vec::from_iter(Decoder::with_ip(64, bytes, start, DecoderOptions::NONE));
    (!run.iter().any(Instruction::is_invalid)).then_some(run)
}

fn place_for_jump(run: &[Instruction], call: u64) -> Option<u64> {
    let can_be_copied = |it: &&Instruction| it.flow_control() == FlowControl::Next && call - it.ip() <= LONGEST_RUN;
    // Padding may never be run.
    let has_room = |it: &&Instruction| it.len() >= JUMP_BYTES && it.mnemonic() != Mnemonic::Nop;
    run.iter().rev().take_while(can_be_copied).find(has_room).map(Instruction::ip)
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 0x10000;

    /// The site of the call that `code` ends with, after a long lead-in.
    fn find(code: &str) -> Option<CallSite> {
        let bytes = hex::decode("4889f8".repeat(40) + &code.replace(' ', "")).unwrap();
        CallSite::find(&Code { start: START, bytes: &bytes }, START + bytes.len() as u64 - 2)
    }

    fn bytes_of(code: &str) -> Option<String> {
        find(code).map(|site| hex::encode(site.bytes))
    }

    #[test]
    fn the_last_long_instruction_before_the_call_gives_way() {
        // mov edx, 1; mov eax, 202; xor esi, esi; syscall
        assert_eq!(bytes_of("ba01000000 b8ca000000 31f6 0f05").unwrap(), "b8ca00000031f60f05");
        // mov r8d, 202, which ends as a mov to eax would; syscall
        assert_eq!(bytes_of("41b8ca000000 0f05").unwrap(), "41b8ca0000000f05");
    }

    #[test]
    fn neither_a_branch_nor_padding_is_copied() {
        // mov eax, 202; jne next; syscall
        assert_eq!(find("b8ca000000 7500 0f05"), None);
        // ret; nop dword [rax + rax]; mov eax, ebx; syscall
        assert_eq!(find("c3 0f1f440000 89d8 0f05"), None);
    }

    #[test]
    fn code_that_can_be_read_in_two_ways_is_left_alone() {
        // From every byte on, this is a row of `mov al, 0xb0` that ends in another instruction.
        assert_eq!(find(&("b0".repeat(100) + "b8 90909090 0f05")), None);
    }

    #[test]
    fn a_copy_reads_the_same_address() {
        // mov esi, [rip + 0x100]; syscall
        let site = find("8b3500010000 0f05").unwrap();
        let (detour, call) = (site.detour(PageNumber(1)).unwrap(), site.start + 6);
        let first = |bytes: &[u8], at| Decoder::with_ip(64, bytes, at, DecoderOptions::NONE).decode();
        assert_eq!(first(&detour.jump, site.start).near_branch_target(), 0x1000);
        assert_eq!(first(&detour.stub, 0x1000).ip_rel_memory_address(), call + 0x100);
        assert_eq!(
            [0x1000, 0x1006, 0x1030].map(|addr| detour.original_of(GuestAddr(addr)).0),
            [site.start, call, call]
        );
        assert_eq!(site.detour(PageNumber(1 << 28)), None);
    }
}
