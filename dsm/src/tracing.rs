//! What the DSM tells `--trace`.
#![forbid(unsafe_code)]

use dex_trace::{Category, Change, Event, Right, record};

use crate::address::{PAGE_BYTES, PageRange, Pages, byte_len};
use crate::coherence::Action;
use crate::mapping::replica::Edit;
use crate::memory::Map;
use crate::space::{Protection, Region};

pub(crate) fn ownership(pages: Pages, right: Right) {
    if !pages.mask.is_empty() {
        record(Category::Ownership, || Event::Ownership {
            first_page: pages.chunk.first_page().0,
            mask: pages.mask.0,
            right,
        });
    }
}

pub(crate) fn right(writable: bool) -> Right {
    if writable { Right::Write } else { Right::Read }
}

/// Before it is carried out, so that a loss precedes the message that it allows.
pub(crate) fn action<W>(action: &Action<W>) {
    match *action {
        Action::Install { pages, writable } => ownership(pages, right(writable)),
        Action::Zero { pages, .. } | Action::Unprotect(pages) => ownership(pages, Right::Write),
        Action::Protect(pages) => ownership(pages, Right::Read),
        Action::Released(pages) if !pages.mask.is_empty() => {
            record(Category::Memory, || Event::Evicted { first_page: pages.chunk.first_page().0, mask: pages.mask.0 });
        }
        _ => action.loses().into_iter().for_each(|pages| ownership(pages, Right::None)),
    }
}

/// Once for each mebibyte by which it changes.
pub(crate) fn residency(before: u64, after: u64, cap: u64) {
    if before / 256 != after / 256 {
        let bytes = |pages| pages * PAGE_BYTES as u64;
        record(Category::Memory, || Event::Residency { resident_bytes: bytes(after), cap_bytes: bytes(cap) });
    }
}

/// On the origin, before it is applied.
pub(crate) fn edit(map: &Map, edit: &Edit) {
    record(Category::Mappings, || {
        let old = |range: &PageRange| map.space.find(range.start).map(|(_, region)| region);
        let (range, region, change): (PageRange, Option<Region>, _) = match edit.clone() {
            Edit::Describe(range, region) if old(&range).is_some() => (range, Some(region), Change::Protect),
            Edit::Describe(range, region) => (range, Some(region), Change::Map),
            Edit::Replace(range, None) => (range, None, Change::Unmap),
            Edit::Replace(range, region) if old(&range) == region => (range, region, Change::Discard),
            Edit::Replace(range, region) => (range, region, Change::Map),
            Edit::Recycle(range) => (range, Some(Region::anonymous(Protection::READ_WRITE)), Change::Map),
            Edit::Move { from, to } => {
                (to..to + (from.end - from.start), old(&(to..to)), Change::Move { from: from.start.addr().0 })
            }
        };
        let backing = region.and_then(|region| region.backing);
        let file = backing.and_then(|backing| map.files.get(&backing.file)?.identity.as_ref());
        Event::Mapping {
            start: range.start.addr().0,
            len: byte_len(&range) as u64,
            protection: region.map_or(0, |region| region.protection.0 as u8),
            change,
            path: file.map(|file| file.path.to_string_lossy().into_owned()).unwrap_or_default(),
            file_offset: backing.map_or(0, |backing| backing.file_page(range.start) * PAGE_BYTES as u64),
            label: map.label.into(),
        }
    });
}
