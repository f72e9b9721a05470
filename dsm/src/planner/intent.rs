//! Telling a read that is about to be followed by a write, as in `x += 1` or taking a lock, from any other.
//!
//! An instruction whose read fault was followed at once by a write fault on the same page will probably do so again,
//! so its next few faults ask for ownership straight away. Nothing shows whether that was needed, hence only a few.

use crate::address::GuestAddr;
use crate::coherence::Access;
use crate::tuning::{EARLY_WRITES_PER_UPGRADE, REMEMBERED_INSTRUCTIONS};

/// An instruction, and the address that it faulted on.
pub(super) type Site = (GuestAddr, GuestAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Foresight {
    /// The access is to be planned as if it came from this site.
    As(Access, Site),
    /// The read is left to itself, to see whether a write still follows it.
    Check,
}

#[derive(Clone, Copy, Debug)]
struct Upgrade {
    reader: GuestAddr,
    writer: GuestAddr,
    faults_left: u8,
}

/// What one thread's faults have shown.
#[derive(Debug, Default)]
pub(super) struct Intent {
    last_read: Option<Site>,
    /// The most recent last.
    upgrades: Vec<Upgrade>,
}

impl Intent {
    /// For a fault on a page that may be written. `fits_writing` says whether a write would be no surprise there: a
    /// routine that copies both locks and buffers must not take the buffers.
    pub(super) fn foresee(&mut self, site: Site, access: Access, fits_writing: impl FnOnce() -> bool) -> Foresight {
        let (instruction, addr) = site;
        let read = self.last_read.take().filter(|(_, read)| read.page() == addr.page());
        if access == Access::Write {
            read.inspect(|(reader, _)| self.believe(*reader, instruction));
            // The two instructions make one walk, whichever of them faults.
            let upgrade = self.upgrades.iter().rfind(|upgrade| upgrade.writer == instruction);
            return Foresight::As(access, upgrade.map_or(site, |upgrade| (upgrade.reader, addr)));
        }
        let known = self.upgrades.iter().position(|upgrade| upgrade.reader == instruction);
        if let Some(upgrade) = known.map(|at| &mut self.upgrades[at]).filter(|it| it.faults_left > 0 && fits_writing())
        {
            upgrade.faults_left -= 1;
            return Foresight::As(Access::Write, site);
        }
        self.last_read = Some(site);
        let Some(at) = known else { return Foresight::As(access, site) };
        self.upgrades.remove(at);
        Foresight::Check
    }

    fn believe(&mut self, reader: GuestAddr, writer: GuestAddr) {
        self.upgrades.retain(|upgrade| upgrade.reader != reader);
        if self.upgrades.len() == REMEMBERED_INSTRUCTIONS {
            self.upgrades.remove(0);
        }
        self.upgrades.push(Upgrade { reader, writer, faults_left: EARLY_WRITES_PER_UPGRADE });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::PageNumber;

    #[test]
    fn only_a_read_that_led_to_a_write_is_promoted_and_only_for_a_while() {
        let (mut intent, [increment, store, lookup]) = (Intent::default(), [1, 2, 3].map(GuestAddr));
        let mut is_write = |instruction, page, access| {
            let foresight = intent.foresee((instruction, PageNumber(page).addr()), access, || true);
            matches!(foresight, Foresight::As(Access::Write, _))
        };
        assert!(!is_write(increment, 7, Access::Read));
        assert!(is_write(store, 7, Access::Write));
        assert!(!is_write(lookup, 8, Access::Read));
        let promoted = (10..100).filter(|page| is_write(increment, *page, Access::Read));
        assert_eq!(promoted.count(), usize::from(EARLY_WRITES_PER_UPGRADE));
    }
}
