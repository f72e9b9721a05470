//! Addresses in the guest, which are numbers and not pointers, and the units that pages move in.

use std::fmt;
use std::ops::{Add, BitAnd, BitOr, Range, Sub};

use bincode::{Decode, Encode};

pub const PAGE_BYTES: usize = 4096;
/// A chunk has one home, and one request moves at most a chunk. Its pages fit a [`PageMask`].
pub const CHUNK_PAGES: u64 = 64;

/// All guest memory lies here on every node. The end is below where Linux puts a PIE, so the runtime is above it.
pub const GUEST_PAGES: PageRange = GuestAddr(0x1_0000).page()..GuestAddr(0x5000_0000_0000).page();

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct GuestAddr(pub u64);

impl GuestAddr {
    pub const fn page(self) -> PageNumber {
        PageNumber(self.0 / PAGE_BYTES as u64)
    }

    /// The first page that starts at or after this address.
    pub const fn page_up(self) -> PageNumber {
        PageNumber(self.0.div_ceil(PAGE_BYTES as u64))
    }

    pub const fn page_offset(self) -> usize {
        self.0 as usize % PAGE_BYTES
    }

    pub const fn is_null(self) -> bool {
        self.0 == 0
    }

    /// The pages that `len` bytes from here touch.
    pub const fn pages(self, len: u64) -> PageRange {
        self.page()..GuestAddr(self.0.saturating_add(len)).page_up()
    }
}

impl Add<u64> for GuestAddr {
    type Output = Self;
    fn add(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes))
    }
}

impl fmt::Debug for GuestAddr {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:#x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct PageNumber(pub u64);

impl PageNumber {
    pub const fn addr(self) -> GuestAddr {
        GuestAddr(self.0.wrapping_mul(PAGE_BYTES as u64))
    }

    pub const fn chunk(self) -> Chunk {
        Chunk(self.0 / CHUNK_PAGES)
    }

    /// This page alone among those of its chunk.
    pub const fn mask(self) -> PageMask {
        PageMask(1 << (self.0 % CHUNK_PAGES))
    }
}

impl Add<u64> for PageNumber {
    type Output = Self;
    fn add(self, pages: u64) -> Self {
        Self(self.0 + pages)
    }
}

impl Sub for PageNumber {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

pub type PageRange = Range<PageNumber>;

/// Those of a huge page.
pub const BLOCK_PAGES: u64 = 512;

pub fn block_of(page: PageNumber) -> PageRange {
    let start = PageNumber(page.0 - page.0 % BLOCK_PAGES);
    start..start + BLOCK_PAGES
}

pub fn byte_len(pages: &PageRange) -> usize {
    (pages.end - pages.start) as usize * PAGE_BYTES
}

/// The pages in both ranges; an empty range if there are none.
pub fn overlap(one: &PageRange, other: &PageRange) -> PageRange {
    let start = one.start.max(other.start);
    start..one.end.min(other.end).max(start)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Chunk(pub u64);

impl Chunk {
    pub const fn first_page(self) -> PageNumber {
        PageNumber(self.0 * CHUNK_PAGES)
    }

    pub const fn pages(self) -> PageRange {
        self.first_page()..Chunk(self.0 + 1).first_page()
    }

    /// The pages of this chunk that lie in `range`.
    pub fn mask_of(self, range: &PageRange) -> PageMask {
        let (first, inside) = (self.first_page(), overlap(&self.pages(), range));
        match inside.end - inside.start {
            0 => PageMask::NONE,
            count => PageMask(u64::MAX >> (CHUNK_PAGES - count) << (inside.start - first)),
        }
    }

    /// The chunks that `range` touches.
    pub fn covering(range: &PageRange) -> Range<Chunk> {
        range.start.chunk()..Chunk(range.end.0.div_ceil(CHUNK_PAGES)).max(range.start.chunk())
    }
}

/// Some of the pages of one chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct PageMask(pub u64);

impl PageMask {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);

    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub const fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub const fn count(self) -> usize {
        self.0.count_ones() as usize
    }
}

impl BitAnd for PageMask {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for PageMask {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for PageMask {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// A set of pages within one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Pages {
    pub chunk: Chunk,
    pub mask: PageMask,
}

impl Pages {
    pub const fn one(page: PageNumber) -> Self {
        Self { chunk: page.chunk(), mask: page.mask() }
    }

    /// `range`, a chunk at a time.
    pub fn split(range: PageRange) -> impl Iterator<Item = Self> {
        let chunks = Chunk::covering(&range);
        (chunks.start.0..chunks.end.0).map(Chunk).map(move |chunk| Self { chunk, mask: chunk.mask_of(&range) })
    }

    pub fn contains(self, page: PageNumber) -> bool {
        self.chunk == page.chunk() && self.mask.meets(page.mask())
    }

    pub fn first(self) -> Option<PageNumber> {
        self.runs().next().map(|run| run.start)
    }

    /// The stretches of consecutive pages, in ascending order.
    pub fn runs(self) -> impl Iterator<Item = PageRange> {
        let mut rest = self.mask;
        std::iter::from_fn(move || {
            let skipped = (!rest.is_empty()).then(|| rest.0.trailing_zeros())?;
            let start = self.chunk.first_page() + skipped.into();
            let run = start..start + (rest.0 >> skipped).trailing_ones().into();
            rest = rest - self.chunk.mask_of(&run);
            Some(run)
        })
    }

    pub fn iter(self) -> impl Iterator<Item = PageNumber> {
        self.runs().flat_map(|run| (run.start.0..run.end.0).map(PageNumber))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_survives_being_split_into_chunks() {
        for (start, end) in [(0, 64), (3, 4), (63, 65), (10, 300), (128, 128)] {
            let pages: Vec<_> = Pages::split(PageNumber(start)..PageNumber(end)).flat_map(Pages::iter).collect();
            assert_eq!(pages, (start..end).map(PageNumber).collect::<Vec<_>>());
        }
    }

    #[test]
    fn runs_end_at_gaps() {
        let runs: Vec<_> = Pages { chunk: Chunk(1), mask: PageMask(0b1110_0001 | 1 << 63) }.runs().collect();
        assert_eq!(runs, [(64, 65), (69, 72), (127, 128)].map(|(start, end)| PageNumber(start)..PageNumber(end)));
    }
}
