//! Choosing which other pages to ask for with one that has faulted: from the thread's [`stream`]s and
//! [`stride`]s, and the node's [`history`]. [`intent`] guesses whether to ask for writing.
#![forbid(unsafe_code)]

pub(crate) mod history;
pub(crate) mod intent;
pub(crate) mod stream;
pub(crate) mod stride;

use crate::address::{CHUNK_PAGES, PageMask, PageNumber, PageRange, Pages, overlap};
use crate::coherence::{Access, Fill, Want};
use crate::prefetch::stream::Streams;
use crate::shards::Shard;
use crate::space::{Region, Touch};
use crate::tuning::{DENSE_ZERO_PAGES, FILE_CLUSTER_PAGES};

#[derive(Clone, Copy)]
pub(crate) struct Circumstances {
    /// Without room, every page that is fetched pushes another out, so only streams are trusted.
    pub has_room: bool,
    pub is_centralized: bool,
}

/// The request for the chunk of `page`, and the range whose other chunks to read ahead. `region` has this `extent`.
pub(crate) fn choose(
    streams: &mut Streams,
    shard: &mut Shard,
    page: PageNumber,
    access: Access,
    extent: &PageRange,
    region: &Region,
    Circumstances { has_room, is_centralized }: Circumstances,
) -> (Want, PageRange) {
    let predicted = streams.predict(page, access);
    let is_long_or_descends = predicted.end - predicted.start >= CHUNK_PAGES || predicted.start < page;
    let window = match shard.history.take_run(page).filter(|_| has_room) {
        Some(run) if !is_long_or_descends => streams.correct(run),
        _ if region.backing.is_some() && !region.protection.permits(Touch::Write) => {
            let cluster = PageNumber(page.0 - page.0 % FILE_CLUSTER_PAGES);
            streams.correct(predicted.start.min(cluster)..predicted.end.max(cluster + FILE_CLUSTER_PAGES))
        }
        _ => predicted,
    };
    let window = overlap(&window, extent);
    let mut want = Want { need: page, along: page.chunk().mask_of(&window), access, fill: region.fill() };
    if is_centralized && has_room && !shard.machine.holders(page).is_empty() {
        // No other node has a use for what it holds, so nothing is lost by taking too much.
        want.along = page.chunk().mask_of(extent);
    } else if want.along == page.mask() && has_room {
        want = with_neighbours(shard, want, extent);
    }
    (want, window)
}

/// For a write to a private mapping of a file. A page that has been writable no longer follows the file, so no other is
/// made so on a guess.
pub(crate) fn among_written(shard: &Shard, page: PageNumber, extent: &PageRange) -> Want {
    let nearby = overlap(&page.chunk().pages(), extent);
    let written = shard.machine.holdings(&nearby).next().map_or(PageMask::NONE, |holding| holding.dirtied);
    let along = written & shard.history.neighbours(page, Access::Write, written);
    Want { need: page, along: along | page.mask(), access: Access::Write, fill: Fill::File }
}

/// Adds to the request for one page what the node's use of its chunk suggests. Its mapping has this `extent`.
pub(crate) fn with_neighbours(shard: &mut Shard, want: Want, extent: &PageRange) -> Want {
    let Want { need: page, access, .. } = want;
    let mapped = Pages { chunk: page.chunk(), mask: page.chunk().mask_of(extent) };
    let writable = mapped.mask - shard.machine.lacking(mapped, Access::Write);
    let in_use = match access {
        Access::Read => mapped.mask - shard.machine.lacking(mapped, access) - writable,
        Access::Write => writable,
    };
    let neighbours = shard.history.take_back(page).unwrap_or_else(|| shard.history.neighbours(page, access, in_use));
    let is_sparse = want.fill == Fill::Zeros && in_use.count() < DENSE_ZERO_PAGES;
    Want {
        along: want.along | (neighbours & mapped.mask),
        fill: if is_sparse { Fill::SparseZeros } else { want.fill },
        ..want
    }
}
