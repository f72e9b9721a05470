//! A **detour**: a jump in the program's code to a **stub**, a page of the node's own. That has a copy of the instructions which
//! the jump has replaced, and a way into the [gate](super::gate).

use std::ops::Range;

use dex_dsm::{GuestAddr, PageNumber};
use iced_x86::{Decoder, DecoderOptions};

pub(super) const JUMP_BYTES: usize = 5;
const JUMP: u8 = 0xe9;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Detour {
    pub start: GuestAddr,
    /// The program's code from `start` on, as far as the stub relies on it.
    pub expected: Vec<u8>,
    pub jump: Vec<u8>,
    pub page: PageNumber,
    /// From the start of the page.
    pub stub: Vec<u8>,
    /// The addresses of the copy, and where its original begins.
    pub(super) copy: Range<u64>,
    pub(super) original: u64,
}

impl Detour {
    pub fn copy_start(&self) -> u64 {
        self.copy.start
    }

    /// Where in the program a thread is that is at `addr` in the stub. Outside the copy it has changed nothing that matters.
    pub fn original_of(&self, addr: GuestAddr) -> GuestAddr {
        match addr.0.min(self.copy.end).checked_sub(self.copy.start) {
            Some(offset) => GuestAddr(self.original + offset),
            None => self.start,
        }
    }
}

/// `None` if `to` is out of reach.
pub(super) fn jump(from: u64, to: u64) -> Option<Vec<u8>> {
    let distance = i32::try_from(to.wrapping_sub(from + JUMP_BYTES as u64) as i64).ok()?;
    Some([&[JUMP], &distance.to_le_bytes()[..]].concat())
}

/// Instructions without branches, changed so that they use the same memory when they are at `to`.
pub(super) fn relocate(instructions: &[u8], from: u64, to: u64) -> Option<Vec<u8>> {
    let (mut decoder, mut copy) =
        (Decoder::with_ip(64, instructions, from, DecoderOptions::NONE), instructions.to_vec());
    while decoder.can_decode() {
        let (offset, instruction) = (decoder.position(), decoder.decode());
        if instruction.is_ip_rel_memory_operand() {
            let next = to + decoder.position() as u64;
            let displacement = i32::try_from(instruction.ip_rel_memory_address().wrapping_sub(next) as i64).ok()?;
            let field = offset + decoder.get_constant_offsets(&instruction).displacement_offset();
            copy[field..][..4].copy_from_slice(&displacement.to_le_bytes());
        }
    }
    Some(copy)
}
