//! One change to a node's map, and how a trace tells of it.

use bincode::{Decode, Encode};
use dex_trace::{Category, Change, Event, record};

use crate::address::{PAGE_BYTES, PageNumber, PageRange, byte_len};
use crate::map::Map;
use crate::space::{Protection, Region};

#[derive(Clone, Debug, Encode, Decode)]
pub(crate) enum Edit {
    /// Keeps the contents: for a new protection, or for a new mapping in a free range.
    Describe(PageRange, Region),
    /// Forgets the contents. Needs a fence.
    Replace(PageRange, Option<Region>),
    /// Maps writable zeros in a free range that has kept frames. Only a sole home does this.
    Recycle(PageRange),
    /// Moves the contents to an untouched mapping, and unmaps `from`. Needs a fence around both.
    Move { from: PageRange, to: PageNumber },
}

/// On the origin, before it is applied.
pub(crate) fn record_edit(map: &Map, edit: &Edit) {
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
