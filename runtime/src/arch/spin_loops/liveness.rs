//! Which registers hold nothing that the program will read.
#![forbid(unsafe_code)]

use std::collections::HashSet;

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess};

use super::{Code, successors};

/// The general registers, as in a [`super::RegisterMask`], and the status flags.
type Values = u32;

const FLAGS: Values = 1 << 16;
const STACK_POINTER: Values = 1 << 4;
/// RCX and R11.
const SET_BY_SYSCALL: Values = 1 << 1 | 1 << 11;
const MOST_STEPS: usize = 256;

impl Code<'_> {
    /// The number of a register that every way from `addr` overwrites before reading it, if the flags fare the same.
    /// Nothing is assumed of code that is out of sight, not even a calling convention.
    pub fn free_register(&self, addr: u64) -> Option<usize> {
        let mut free: Values = (FLAGS << 1) - 1 - STACK_POINTER;
        let (mut seen, mut ways, mut factory) = (HashSet::new(), vec![(addr, free)], InstructionInfoFactory::new());
        while let Some((addr, unwritten)) = ways.pop() {
            let unwritten = unwritten & free;
            if unwritten == 0 || !seen.insert((addr, unwritten)) {
                continue;
            }
            match self.decode(addr).filter(|_| seen.len() < MOST_STEPS) {
                Some(instruction) if stays_in_sight(&instruction) => {
                    let (read, overwritten) = uses(&instruction, &mut factory);
                    free &= !(unwritten & read);
                    ways.extend(successors(&instruction).map(|next| (next, unwritten & !overwritten)));
                }
                Some(instruction) if instruction.mnemonic() == Mnemonic::Syscall => free &= !unwritten | SET_BY_SYSCALL,
                _ => free &= !unwritten,
            }
        }
        (free & FLAGS != 0 && free != FLAGS).then(|| free.trailing_zeros() as usize)
    }
}

fn stays_in_sight(instruction: &Instruction) -> bool {
    instruction.flow_control() == FlowControl::Next
        || instruction.is_jcc_short_or_near()
        || instruction.is_jmp_short_or_near()
}

/// What the instruction may read, and what it is sure to overwrite whole.
fn uses(instruction: &Instruction, factory: &mut InstructionInfoFactory) -> (Values, Values) {
    use Mnemonic::{Add, And, Cmp, Or, Sub, Test, Xor};
    let mut read = if instruction.rflags_read() == 0 { 0 } else { FLAGS };
    let mut overwritten =
        if matches!(instruction.mnemonic(), Add | And | Cmp | Or | Sub | Test | Xor) { FLAGS } else { 0 };
    // These leave their destination as it was when they find no bit.
    let may_keep = matches!(instruction.mnemonic(), Mnemonic::Bsf | Mnemonic::Bsr | Mnemonic::Tzcnt | Mnemonic::Lzcnt);
    for used in factory.info(instruction).used_registers().iter().filter(|used| used.register().is_gpr()) {
        let bit = 1 << used.register().full_register().number();
        match used.access() == OpAccess::Write && used.register().size() >= 4 && !may_keep {
            true => overwritten |= bit,
            false => read |= bit,
        }
    }
    (read, overwritten)
}
