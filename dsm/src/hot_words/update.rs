//! A change to a few bytes, which one node asks another to make.

use bincode::{Decode, Encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Operation {
    Store,
    Add,
    Subtract,
    And,
    Or,
    Xor,
    /// Stores only if the bytes have this value.
    CompareExchange(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Update {
    pub operation: Operation,
    pub operand: u64,
    pub bytes: u8,
}

impl Update {
    /// Whether it lies within one aligned word, if it starts `offset` bytes into a page.
    pub fn fits_at(self, offset: usize) -> bool {
        matches!(self.bytes, 1 | 2 | 4 | 8) && offset % 8 + usize::from(self.bytes) <= 8
    }

    pub fn mask(self) -> u64 {
        u64::MAX >> (64 - 8 * self.bytes)
    }

    /// What the bytes become.
    pub fn result(self, old: u64) -> u64 {
        let new = match self.operation {
            Operation::Store => self.operand,
            Operation::Add => old.wrapping_add(self.operand),
            Operation::Subtract => old.wrapping_sub(self.operand),
            Operation::And => old & self.operand,
            Operation::Or => old | self.operand,
            Operation::Xor => old ^ self.operand,
            Operation::CompareExchange(expected) if expected & self.mask() == old => self.operand,
            Operation::CompareExchange(_) => old,
        };
        new & self.mask()
    }

    /// Its bytes, out of the aligned word that has them.
    pub fn extract(self, word: u64, offset: usize) -> u64 {
        word >> (offset % 8 * 8) & self.mask()
    }

    /// What that word becomes.
    pub fn apply(self, word: u64, offset: usize) -> u64 {
        let old = self.extract(word, offset);
        word ^ (old ^ self.result(old)) << (offset % 8 * 8)
    }
}
