//! The file of pages. A new checkpoint writes only to slots that the last one does not use, and shares all the others.
#![expect(clippy::disallowed_methods, reason = "it writes only dexrun's own file of pages")]

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use parking_lot::Mutex;

use crate::format::{Checkpoint, Member, Run, StoredPage};
use crate::{Error, checksum};

pub const PAGE_BYTES: usize = 4096;
pub const ZEROS: StoredPage = StoredPage { slot: 0, checksum: 0 };
/// The disk is set to work after so many pages, so that it need not wait for the sync.
const PAGES_PER_WRITEBACK: u64 = 4096;

/// For each slot, whether it is taken. The first holds the file's magic.
#[derive(Default)]
pub(crate) struct Slots(Vec<bool>);

impl Slots {
    pub fn add(&mut self, checkpoint: &Checkpoint) {
        for page in checkpoint.runs().flat_map(|run| &run.pages) {
            self.0.resize(self.0.len().max(page.slot as usize + 1), false);
            self.0[page.slot as usize] = true;
        }
    }

    /// How long the file must be.
    pub fn bytes(&self) -> u64 {
        (self.0.len().max(1) * PAGE_BYTES) as u64
    }

    fn next_free(&self, after: u64) -> u64 {
        (after + 1..).find(|slot| self.0.get(*slot as usize) != Some(&true)).expect("the range has no end")
    }
}

/// The pages of a checkpoint that is being written, by any number of threads.
pub struct Draft<'a> {
    pub(crate) file: &'a File,
    pub(crate) previous: &'a [Member],
    pub(crate) taken: &'a Slots,
    /// The last slot that was given out, and how many were.
    pub(crate) cursor: Mutex<(u64, u64)>,
}

/// What the `runs` have at this address.
pub fn page_among(runs: &[Run], page: u64) -> Option<StoredPage> {
    let run = &runs[runs.partition_point(|run| run.first_page <= page).checked_sub(1)?];
    run.pages.get((page - run.first_page) as usize).copied()
}

impl Draft<'_> {
    /// What the last checkpoint has of this process.
    pub fn previous(&self, id: i32) -> &[Run] {
        self.previous.iter().find(|member| member.kin.id == id).map_or(&[], |member| &member.pages)
    }

    /// Writes those of the pages that none of the `stored` has at the same address. Those are of the last checkpoint, or
    /// have come from this draft.
    pub fn put(&self, first_page: u64, bytes: &[u8], stored: &[&[Run]]) -> io::Result<Vec<StoredPage>> {
        let mut changed = Vec::new();
        let judge = |(index, page): (usize, &[u8])| {
            if page == [0; PAGE_BYTES] {
                return ZEROS;
            }
            let checksum = checksum(page);
            let mut known = stored.iter().filter_map(|runs| page_among(runs, first_page + index as u64));
            known.find(|known| known.slot != 0 && known.checksum == checksum).unwrap_or_else(|| {
                changed.push(index);
                StoredPage { slot: 0, checksum }
            })
        };
        let mut stored: Vec<_> = bytes.chunks(PAGE_BYTES).enumerate().map(judge).collect();

        let mut cursor = self.cursor.lock();
        let batch = cursor.1 / PAGES_PER_WRITEBACK;
        for index in &changed {
            *cursor = (self.taken.next_free(cursor.0), cursor.1 + 1);
            stored[*index].slot = cursor.0;
        }
        let ends_batch = cursor.1 / PAGES_PER_WRITEBACK != batch;
        drop(cursor);

        for run in changed.chunk_by(|one, next| one + 1 == *next && stored[*one].slot + 1 == stored[*next].slot) {
            let contents = &bytes[run[0] * PAGE_BYTES..][..run.len() * PAGE_BYTES];
            self.file.write_all_at(contents, stored[run[0]].slot * PAGE_BYTES as u64)?;
        }
        if ends_batch {
            // This also keeps a large checkpoint from filling the page cache.
            posix_fadvise(self.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
        Ok(stored)
    }
}

/// The contents of a run, if its checksums are right. `file` is that of the pages.
pub fn read_run(file: &File, run: &Run) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; run.pages.len() * PAGE_BYTES];
    let mut rest = &mut bytes[..];
    for part in run.pages.chunk_by(|one, next| one.slot != 0 && one.slot + 1 == next.slot) {
        let into = rest.split_off_mut(..part.len() * PAGE_BYTES).expect("there is room for every page");
        if part[0].slot == 0 {
            continue;
        }
        file.read_exact_at(into, part[0].slot * PAGE_BYTES as u64).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::Damaged("the file of pages is cut short".into()),
            _ => error.into(),
        })?;
        let is_damaged = |(page, contents): &(&StoredPage, &[u8])| checksum(contents) != page.checksum;
        if let Some((page, _)) = part.iter().zip(into.chunks(PAGE_BYTES)).find(is_damaged) {
            return Err(Error::Damaged(format!("page {} has a wrong checksum", page.slot)));
        }
    }
    Ok(bytes)
}
