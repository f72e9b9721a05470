//! The map of the guest's address space. Every node has a copy; only the origin decides on changes.
#![forbid(unsafe_code)]

use bincode::{Decode, Encode};
use rangemap::RangeMap;

use crate::address::{GUEST_PAGES, GuestAddr, PageNumber, PageRange, overlap};
use crate::coherence::Fill;

/// Mappings without a usable hint go here or higher: above 32-bit addresses, and the heaps of Go and the JVM.
const LOWEST_AUTOMATIC: PageNumber = GuestAddr(0x2000_0000_0000).page();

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
}

impl Region {
    pub fn anonymous(protection: Protection) -> Self {
        Self { protection, backing: None, inheritance: Inheritance::Copy }
    }

    pub fn sharing(&self) -> Sharing {
        self.backing.map_or(Sharing::Private, |backing| backing.sharing)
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

#[derive(Clone, Debug, Default)]
pub struct AddressSpace(RangeMap<PageNumber, Region>);

impl AddressSpace {
    /// The region that `page` is in, with its whole extent.
    pub fn find(&self, page: PageNumber) -> Option<(PageRange, Region)> {
        self.0.get_key_value(&page).map(|(range, region)| (range.clone(), *region))
    }

    /// The parts of regions that lie in `range`.
    pub fn regions(&self, range: &PageRange) -> Vec<(PageRange, Region)> {
        let parts = self.0.overlapping(range).map(|(extent, region)| (overlap(extent, range), *region));
        parts.filter(|(part, _)| !part.is_empty()).collect()
    }

    /// Whether all of `range` is mapped and allows `touch`.
    pub fn permits_all(&self, range: &PageRange, touch: Touch) -> bool {
        self.0.gaps(range).next().is_none()
            && self.0.overlapping(range).all(|(_, region)| region.protection.permits(touch))
    }

    pub fn holes(&self, range: &PageRange) -> Vec<PageRange> {
        self.0.gaps(range).collect()
    }

    pub fn is_free(&self, range: &PageRange) -> bool {
        overlap(range, &GUEST_PAGES) == *range && !self.0.overlaps(range)
    }

    /// The lowest free place for `count` pages. Filling upwards leaves the newest mapping room to grow in place.
    pub fn find_free(&self, count: u64, within: Option<PageRange>) -> Option<PageRange> {
        let within = within.unwrap_or(LOWEST_AUTOMATIC..GUEST_PAGES.end);
        self.0.gaps(&within).find(|gap| gap.end - gap.start >= count).map(|gap| gap.start..gap.start + count)
    }

    pub(crate) fn set(&mut self, range: PageRange, region: Option<Region>) {
        match region {
            Some(region) => self.0.insert(range, region),
            None => self.0.remove(range),
        }
    }
}
