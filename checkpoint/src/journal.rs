//! What the program has done to files since the last checkpoint, so that resuming can undo it.
//!
//! An entry is written before the change that it describes. It is not synced, since a program may open thousands of
//! files.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use bincode::{Decode, Encode};
use nix::sys::resource::{Resource, getrlimit};

use crate::checksum;
use crate::format::Path;

/// Part of the format, like the types of [`crate::format`].
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Entry {
    /// The number of the checkpoint that it follows.
    pub checkpoint: u64,
    pub path: Path,
    pub inode: u64,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Change {
    /// It was opened for writing when it had this size.
    Opened(u64),
    /// It was made with `O_EXCL`, which would fail a second time.
    Created,
    /// It was emptied, or another file took its name. That cannot be undone.
    Replaced,
}

#[derive(Clone, Copy)]
pub struct Journal<'a>(pub &'a File);

impl Journal<'_> {
    /// The callers take turns.
    pub fn append(self, entry: &Entry) -> io::Result<()> {
        let body = bincode::encode_to_vec(entry, bincode::config::standard()).map_err(io::Error::other)?;
        let record = [&(body.len() as u32).to_le_bytes()[..], &body, &checksum(&body).to_le_bytes()].concat();
        let (mut file, end) = (self.0, self.0.metadata()?.len());
        // The caller is a thread of the program, which must not get a SIGXFSZ for this.
        if end + record.len() as u64 > getrlimit(Resource::RLIMIT_FSIZE)?.0 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        // A part of a record would hide all later ones.
        file.write_all(&record).inspect_err(|_| drop(file.set_len(end)))
    }

    /// Oldest first. A record that a crash has torn ends the list.
    pub fn entries_after(self, checkpoint: u64) -> io::Result<Vec<Entry>> {
        let mut bytes = vec![0; self.0.metadata()?.len() as usize];
        self.0.read_exact_at(&mut bytes, 0)?;
        let mut rest = &bytes[..];
        let next = || {
            let (len, after) = rest.split_first_chunk()?;
            let (body, after) = after.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            let (_, after) =
                after.split_first_chunk().filter(|(sum, _)| u64::from_le_bytes(**sum) == checksum(body))?;
            rest = after;
            bincode::decode_from_slice::<Entry, _>(body, bincode::config::standard()).ok().map(|(entry, _)| entry)
        };
        Ok(std::iter::from_fn(next).filter(|entry| entry.checkpoint == checkpoint).collect())
    }

    /// Its entries have been undone.
    pub fn clear(self) -> io::Result<()> {
        self.0.set_len(0)
    }
}
