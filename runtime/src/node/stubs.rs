//! The pages of this node's [detours](Detour).

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dex_dsm::{GuestAddr, Memory, PageNumber};
use parking_lot::RwLock;

use crate::arch::{Detour, has_protection_keys};

/// A stub must lie within 2 GiB of its site, where the program maps nothing. So each **zone** of stubs ends just below where
/// code begins: that of a program at a fixed address, of any other program, and of the libraries.
const ZONES: [PageNumber; 3] = [PageNumber(0x100), PageNumber(0x1_5555_5400), PageNumber(0x1_ffff_ff00)];
const PAGES_PER_ZONE: u64 = 128;

pub struct Stubs {
    memory: &'static Memory,
    may_patch: bool,
    are_in_use: AtomicBool,
    /// A page stays its detour's for good, since a thread may be in it.
    detours: RwLock<BTreeMap<PageNumber, Detour>>,
}

impl Stubs {
    pub(super) fn new(memory: &'static Memory, may_patch: bool) -> Self {
        Self { memory, may_patch, are_in_use: AtomicBool::new(false), detours: RwLock::default() }
    }

    /// Only protection keys can keep the program from reading a stub.
    pub fn are_allowed(&self) -> bool {
        self.may_patch && has_protection_keys()
    }

    pub fn are_in_use(&self) -> bool {
        self.are_in_use.load(Relaxed)
    }

    /// Patches the program with the first detour that `through` makes of a page which no other has.
    pub fn install(&self, through: impl Fn(PageNumber) -> Option<Detour>) -> Option<Detour> {
        let mut detours = self.are_allowed().then(|| self.detours.write())?;
        let pages = ZONES.iter().flat_map(|zone| (0..PAGES_PER_ZONE).map(|index| *zone + index));
        let detour = pages.filter_map(through).find(|new| detours.get(&new.page).is_none_or(|known| known == new))?;
        detours.insert(detour.page, detour.clone());
        drop(detours);
        self.are_in_use.store(true, Relaxed);
        let Detour { start, expected, jump, page, stub, .. } = &detour;
        self.memory.breakpoints.set_jump(*start, expected, jump, *page, stub).then_some(detour)
    }

    /// If `addr` lies in a stub, the place in the program's code that it stands for.
    pub fn original_of(&self, addr: GuestAddr) -> Option<GuestAddr> {
        ZONES.iter().find(|zone| (**zone..**zone + PAGES_PER_ZONE).contains(&addr.page()))?;
        let original = self.detours.read().get(&addr.page())?.original_of(addr);
        // The program may have mapped something there after all, which has ended the stubs.
        self.memory.mappings.with_space(|space| space.find(addr.page()).is_none()).then_some(original)
    }
}
