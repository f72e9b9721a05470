//! The operation and comparison that `FUTEX_WAKE_OP` packs into one argument.

/// What to do to the second futex word, and when to wake its waiters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WakeOp {
    operation: Operation,
    operand: u32,
    comparison: Comparison,
    comparand: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Set,
    Add,
    Or,
    AndNot,
    Xor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// The operand is a bit number rather than a value.
const OPERAND_IS_SHIFT: u32 = 1 << 31;

impl WakeOp {
    /// Unpacks the call's last argument. `None` is an unknown operation or comparison, for which Linux gives ENOSYS.
    pub fn decode(encoded: u32) -> Option<Self> {
        use Comparison::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
        use Operation::{Add, AndNot, Or, Set, Xor};

        let operation = *[Set, Add, Or, AndNot, Xor].get((encoded >> 28) as usize & 7)?;
        let comparison =
            *[Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual].get((encoded >> 24) as usize & 15)?;
        let argument = signed_12_bits(encoded >> 12) as u32;
        let operand = if encoded & OPERAND_IS_SHIFT == 0 { argument } else { 1 << (argument & 31) };
        Some(Self { operation, operand, comparison, comparand: signed_12_bits(encoded) })
    }

    /// The value that replaces `old` in the second word.
    pub fn apply(self, old: u32) -> u32 {
        match self.operation {
            Operation::Set => self.operand,
            Operation::Add => old.wrapping_add(self.operand),
            Operation::Or => old | self.operand,
            Operation::AndNot => old & !self.operand,
            Operation::Xor => old ^ self.operand,
        }
    }

    /// Whether the second word's waiters are woken, given the value that it had. The comparison is signed.
    pub fn wakes_second(self, old: u32) -> bool {
        let order = (old as i32).cmp(&self.comparand);
        match self.comparison {
            Comparison::Equal => order.is_eq(),
            Comparison::NotEqual => order.is_ne(),
            Comparison::Less => order.is_lt(),
            Comparison::LessOrEqual => order.is_le(),
            Comparison::Greater => order.is_gt(),
            Comparison::GreaterOrEqual => order.is_ge(),
        }
    }
}

fn signed_12_bits(field: u32) -> i32 {
    (field << 20) as i32 >> 20
}

#[cfg(test)]
mod tests {
    use super::WakeOp;

    fn decode(operation: u32, operand: i32, comparison: u32, comparand: i32) -> Option<WakeOp> {
        WakeOp::decode(operation << 28 | comparison << 24 | (operand as u32 & 0xfff) << 12 | comparand as u32 & 0xfff)
    }

    #[test]
    fn each_operation_changes_the_word() {
        let results = [0, 1, 2, 3, 4].map(|operation| decode(operation, 0b0110, 0, 0).unwrap().apply(0b1100));
        assert_eq!(results, [0b0110, 0b1_0010, 0b1110, 0b1000, 0b1010]);
    }

    #[test]
    fn operands_are_signed_or_shifts() {
        assert_eq!(decode(1, -3, 0, 0).unwrap().apply(10), 7);
        assert_eq!(decode(8, 31, 0, 0).unwrap().apply(0), 1 << 31);
        assert_eq!(decode(8, 33, 0, 0).unwrap().apply(0), 2);
    }

    #[test]
    fn comparisons_are_signed() {
        let verdicts = |old: i32| {
            [0, 1, 2, 3, 4, 5].map(|comparison| decode(0, 0, comparison, -1).unwrap().wakes_second(old as u32))
        };
        assert_eq!(verdicts(-2), [false, true, true, true, false, false]);
        assert_eq!(verdicts(-1), [true, false, false, true, false, true]);
        assert_eq!(verdicts(0), [false, true, false, false, true, true]);
    }

    #[test]
    fn unknown_codes_are_refused() {
        assert_eq!(decode(5, 0, 0, 0), None);
        assert_eq!(decode(0, 0, 6, 0), None);
    }
}
