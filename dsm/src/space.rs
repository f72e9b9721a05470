//! The map of the guest's address space. Every node has a copy; only the origin decides on changes.
#![forbid(unsafe_code)]

use std::collections::BTreeSet;

use bincode::{Decode, Encode};
use rangemap::{RangeMap, RangeSet};

use crate::address::{GUEST_PAGES, GuestAddr, PageNumber, PageRange, byte_len, overlap};
use crate::coherence::Fill;
pub use crate::policy::MemoryPolicy;

/// Mappings without a usable hint go here: above the heaps of the program, Go and the JVM, and below its stack.
const AUTOMATIC: PageRange = GuestAddr(0x2000_0000_0000).page()..GuestAddr(0x4f00_0000_0000).page();

/// The `PROT_` bits of a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Protection(pub i32);

impl Protection {
    pub const NONE: Self = Self(libc::PROT_NONE);
    pub const READ: Self = Self(libc::PROT_READ);
    pub const READ_WRITE: Self = Self(libc::PROT_READ | libc::PROT_WRITE);

    pub fn permits(self, touch: Touch) -> bool {
        match touch {
            // The hardware has no way to forbid reading a page that it can reach at all.
            Touch::Read => self != Self::NONE,
            Touch::Write => self.0 & libc::PROT_WRITE != 0,
            Touch::Execute => self.0 & libc::PROT_EXEC != 0,
        }
    }
}

/// What an instruction does with an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touch {
    Read,
    Write,
    Execute,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct FileId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Sharing {
    Private,
    /// `MAP_SHARED`, while nothing but this mapping could tell: pages move freely and are written back later.
    WriteBack,
    /// `MAP_SHARED`, seen by the kernel or another process: a real mapping on the origin, and absent elsewhere.
    Anchored,
    /// Anchored for stores, but meanwhile any node may read a copy.
    Mirrored,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct FileBacking {
    pub file: FileId,
    /// Added to a guest page, gives the page of the file. It stays the same when a region is split.
    pub bias: i64,
    pub sharing: Sharing,
}

impl FileBacking {
    pub fn file_page(self, page: PageNumber) -> u64 {
        page.0.wrapping_add_signed(self.bias)
    }
}

/// What a forked child gets of a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Inheritance {
    Copy,
    Zeros,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Region {
    pub protection: Protection,
    pub backing: Option<FileBacking>,
    pub inheritance: Inheritance,
    pub policy: MemoryPolicy,
    /// By `mlock`, of which only the books are kept.
    pub is_locked: bool,
    /// By `MADV_DONTDUMP`.
    pub is_secret: bool,
}

impl Region {
    pub fn anonymous(protection: Protection) -> Self {
        Self {
            protection,
            backing: None,
            inheritance: Inheritance::Copy,
            policy: MemoryPolicy::DEFAULT,
            is_locked: false,
            is_secret: false,
        }
    }

    pub fn sharing(&self) -> Sharing {
        self.backing.map_or(Sharing::Private, |backing| backing.sharing)
    }

    /// What the page tables allow.
    pub(crate) fn real_protection(&self) -> Protection {
        match self.sharing() {
            Sharing::Mirrored if self.protection.permits(Touch::Write) => {
                Protection(self.protection.0 & !libc::PROT_WRITE | libc::PROT_READ)
            }
            _ => self.protection,
        }
    }

    pub(crate) fn copies_on_write(&self) -> bool {
        self.backing.is_some_and(|backing| backing.sharing == Sharing::Private)
    }

    /// Whether `RLIMIT_DATA` counts it.
    pub fn is_data(&self) -> bool {
        self.sharing() == Sharing::Private && self.protection.permits(Touch::Write)
    }

    pub(crate) fn fill(&self) -> Fill {
        if self.backing.is_some() { Fill::File } else { Fill::Zeros }
    }

    /// The same contents at `to` that this region has at `from`.
    pub(crate) fn moved(self, from: PageNumber, to: PageNumber) -> Self {
        let shift = from.0.wrapping_sub(to.0) as i64;
        Self { backing: self.backing.map(|backing| FileBacking { bias: backing.bias + shift, ..backing }), ..self }
    }
}

#[derive(Clone, Debug)]
pub struct AddressSpace {
    regions: RangeMap<PageNumber, Region>,
    /// What is free of [`AUTOMATIC`], and the same as length and start.
    gaps: RangeSet<PageNumber>,
    gaps_by_size: BTreeSet<(u64, PageNumber)>,
    totals: Totals,
}

/// In pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub mapped: u64,
    pub most_mapped: u64,
    /// See [`Region::is_data`].
    pub data: u64,
}

impl Default for AddressSpace {
    fn default() -> Self {
        let gaps_by_size = [(AUTOMATIC.end - AUTOMATIC.start, AUTOMATIC.start)].into();
        Self { regions: RangeMap::new(), gaps: [AUTOMATIC].into(), gaps_by_size, totals: Totals::default() }
    }
}

impl AddressSpace {
    /// The region that `page` is in, with its whole extent.
    pub fn find(&self, page: PageNumber) -> Option<(PageRange, Region)> {
        self.regions.get_key_value(&page).map(|(range, region)| (range.clone(), *region))
    }

    /// The parts of regions that lie in `range`.
    pub fn regions(&self, range: &PageRange) -> Vec<(PageRange, Region)> {
        let parts = self.regions.overlapping(range).map(|(extent, region)| (overlap(extent, range), *region));
        parts.filter(|(part, _)| !part.is_empty()).collect()
    }

    /// Whether all of `range` is mapped and allows `touch`.
    pub fn permits_all(&self, range: &PageRange, touch: Touch) -> bool {
        self.regions.gaps(range).next().is_none()
            && self.regions.overlapping(range).all(|(_, region)| region.real_protection().permits(touch))
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn locked_bytes(&self, range: &PageRange) -> u64 {
        self.regions(range).iter().filter(|(_, region)| region.is_locked).map(|(part, _)| byte_len(part) as u64).sum()
    }

    pub fn holes(&self, range: &PageRange) -> Vec<PageRange> {
        self.regions.gaps(range).collect()
    }

    pub fn is_free(&self, range: &PageRange) -> bool {
        overlap(range, &GUEST_PAGES) == *range && !self.regions.overlaps(range)
    }

    /// The start of the smallest gap that `count` pages fit in, which leaves the newest mapping room to grow in place.
    /// `within` is searched from its start instead.
    pub fn find_free(&self, count: u64, within: Option<PageRange>) -> Option<PageRange> {
        let start = match within {
            Some(within) => self.regions.gaps(&within).find(|gap| gap.end - gap.start >= count)?.start,
            None => self.gaps_by_size.range((count, PageNumber(0))..).next()?.1,
        };
        Some(start..start + count)
    }

    pub fn set(&mut self, range: PageRange, region: Option<Region>) {
        self.count(&range, region);
        let around = PageNumber(range.start.0 - 1)..range.end + 1;
        let entry = |gap: &PageRange| (gap.end - gap.start, gap.start);
        self.gaps.overlapping(&around).for_each(|gap| _ = self.gaps_by_size.remove(&entry(gap)));
        match (region, overlap(&range, &AUTOMATIC)) {
            (_, automatic) if automatic.is_empty() => {}
            (Some(_), automatic) => self.gaps.remove(automatic),
            (None, automatic) => self.gaps.insert(automatic),
        }
        self.gaps_by_size.extend(self.gaps.overlapping(&around).map(entry));
        match region {
            Some(region) => self.regions.insert(range, region),
            None => self.regions.remove(range),
        }
    }

    fn count(&mut self, range: &PageRange, new: Option<Region>) {
        let totals = &mut self.totals;
        for (extent, old) in self.regions.overlapping(range) {
            let part = overlap(extent, range);
            totals.mapped -= part.end - part.start;
            totals.data -= if old.is_data() { part.end - part.start } else { 0 };
        }
        totals.mapped += new.map_or(0, |_| range.end - range.start);
        totals.data += new.filter(Region::is_data).map_or(0, |_| range.end - range.start);
        totals.most_mapped = totals.most_mapped.max(totals.mapped);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_index_of_gaps_follows_every_change() {
        let (mut space, mut rng) = (AddressSpace::default(), SmallRng::seed_from_u64(1));
        for _ in 0..2000 {
            let start = PageNumber(AUTOMATIC.start.0 - 10) + rng.random_range(0..200);
            space.set(
                start..start + rng.random_range(1..12),
                rng.random_bool(0.5).then(|| Region::anonymous(Protection::READ)),
            );
            let count = rng.random_range(1..8);
            let fitting = space.holes(&AUTOMATIC).into_iter().filter(|gap| gap.end - gap.start >= count);
            let best = fitting.min_by_key(|gap| gap.end - gap.start).map(|gap| gap.start..gap.start + count);
            assert_eq!(space.find_free(count, None), best);
            let mapped = space.regions(&GUEST_PAGES).iter().map(|(part, _)| part.end - part.start).sum::<u64>();
            assert_eq!((space.totals().mapped, space.totals().data), (mapped, 0));
        }
    }
}
