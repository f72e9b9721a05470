//! Writing the pages of one process.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bincode::{Decode, Encode};
use dex_checkpoint::format::Run;
use dex_checkpoint::{Draft, ZEROS, page_among};
use dex_dsm::{PageMask, PageNumber, PageRange};

use super::Result;
use crate::host::{SigSet, set_host_mask};

/// While one waits for another node or for the disk, the others copy and compare.
const WRITERS: usize = 4;

/// Pages to be saved that lie in one chunk and one mapping.
#[derive(Encode, Decode)]
pub(super) enum Wanted {
    /// With those of them that have not changed.
    Contents(PageRange, PageMask),
    /// A hole in a file, which reading might fill.
    Hole(PageRange),
}

/// `stored` are the runs that the process had in the last checkpoint, and then those of relatives that it may share pages with.
pub(super) fn write_pages(
    wanted: &[Wanted],
    draft: &Draft<'_>,
    stored: &[&[Run]],
    read: impl Fn(&PageRange) -> Result<Vec<u8>> + Sync,
) -> Result<Vec<Run>> {
    let write_run = |wanted: &Wanted| -> Result<Run> {
        let (range, unchanged) = match wanted {
            Wanted::Contents(range, unchanged) => (range, unchanged),
            Wanted::Hole(range) => {
                return Ok(Run { first_page: range.start.0, pages: vec![ZEROS; (range.end - range.start) as usize] });
            }
        };
        let known = |page: u64| page_among(stored[0], page).filter(|_| unchanged.meets(PageNumber(page).mask()));
        let pages = match (range.start.0..range.end.0).map(known).collect() {
            Some(pages) => pages,
            None => draft.put(range.start.0, &read(range)?, stored)?,
        };
        Ok(Run { first_page: range.start.0, pages })
    };
    let next = AtomicUsize::new(0);
    let work = || -> Result<Vec<Run>> {
        set_host_mask(SigSet::ALL);
        let runs: Result<_> = std::iter::from_fn(|| wanted.get(next.fetch_add(1, Relaxed))).map(write_run).collect();
        runs.inspect_err(|_| next.store(wanted.len(), Relaxed))
    };
    let mut runs = std::thread::scope(|scope| {
        let helpers: Vec<_> = (1..WRITERS.min(wanted.len()))
            .filter_map(|_| std::thread::Builder::new().spawn_scoped(scope, work).ok())
            .collect();
        let parts = [work()].into_iter().chain(helpers.into_iter().map(|it| it.join().expect("a panic ends the job")));
        parts.collect::<Result<Vec<_>>>().map(|parts| parts.into_iter().flatten().collect::<Vec<_>>())
    })?;
    runs.sort_unstable_by_key(|run| run.first_page);
    Ok(runs)
}
