//! Telling a read that is about to be followed by a write, as in `x += 1` or taking a lock, from any other.
//!
//! An instruction whose read fault was followed at once by a write fault on the same page will probably do so again,
//! so its next few faults ask for ownership straight away. Nothing shows whether that was needed, hence only a few.

use crate::address::{GuestAddr, PageNumber};
use crate::coherence::Access;
use crate::tuning::{EARLY_WRITES_PER_UPGRADE, UPGRADING_INSTRUCTIONS};

/// What one thread's faults have shown.
#[derive(Debug, Default)]
pub(crate) struct Intent {
    last_read: Option<(GuestAddr, PageNumber)>,
    /// Instructions with the faults that they have left, the most recent last.
    upgrading: Vec<(GuestAddr, u8)>,
}

impl Intent {
    /// The access to ask for, when `instruction` has faulted on a page that may be written.
    pub(crate) fn foresee(&mut self, instruction: GuestAddr, page: PageNumber, access: Access) -> Access {
        if let Some((reader, _)) = self.last_read.take().filter(|(_, read)| access == Access::Write && *read == page) {
            self.upgrading.retain(|(known, left)| *known != reader && *left > 0);
            if self.upgrading.len() == UPGRADING_INSTRUCTIONS {
                self.upgrading.remove(0);
            }
            self.upgrading.push((reader, EARLY_WRITES_PER_UPGRADE));
        }
        if access == Access::Read {
            if let Some((_, left)) = self.upgrading.iter_mut().find(|(known, left)| *known == instruction && *left > 0)
            {
                *left -= 1;
                return Access::Write;
            }
            self.last_read = Some((instruction, page));
        }
        access
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_read_that_led_to_a_write_is_promoted_and_only_for_a_while() {
        let (mut intent, [increment, store, lookup]) = (Intent::default(), [1, 2, 3].map(GuestAddr));
        assert_eq!(intent.foresee(increment, PageNumber(7), Access::Read), Access::Read);
        assert_eq!(intent.foresee(store, PageNumber(7), Access::Write), Access::Write);
        assert_eq!(intent.foresee(lookup, PageNumber(8), Access::Read), Access::Read);
        let promoted =
            (10..100).filter(|page| intent.foresee(increment, PageNumber(*page), Access::Read) == Access::Write);
        assert_eq!(promoted.count(), usize::from(EARLY_WRITES_PER_UPGRADE));
    }
}
