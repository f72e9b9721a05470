//! What the DSM tells `--trace`.
#![forbid(unsafe_code)]

use dex_trace::{Category, Event, Right, record};

use crate::address::{PAGE_BYTES, Pages};
use crate::coherence::Action;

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

pub(crate) fn fetched_ahead(pages: u64, in_vain: u64) {
    record(Category::Faults, || Event::FetchedAhead { pages: pages as u32, in_vain: in_vain as u32 });
}
