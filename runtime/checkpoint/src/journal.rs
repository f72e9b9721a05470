//! The journal of format 1, which came before the undo log and is only read. It knows which files the program made or
//! opened for writing, but not whether it wrote them.

use std::io::{self, ErrorKind, Read};

use bincode::Decode;
use nix::fcntl::OFlag;

use crate::folder::JOURNAL;
use crate::format::Path;
use crate::{Folder, framing};

/// Part of the format, like the types of [`crate::format`].
#[derive(Clone, Debug, PartialEq, Eq, Decode)]
pub struct Entry {
    /// The number of the checkpoint that it follows.
    pub checkpoint: u64,
    pub path: Path,
    pub inode: u64,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Decode)]
pub enum Change {
    /// It was opened for writing when it had this size.
    Opened(u64),
    Created,
    /// It was emptied, or another file took its name. That cannot be undone.
    Replaced,
}

impl Folder {
    /// Oldest first.
    pub fn journal_after(&self, checkpoint: u64) -> io::Result<Vec<Entry>> {
        let mut bytes = Vec::new();
        match self.open_file(JOURNAL, OFlag::O_RDONLY) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            opened => _ = opened?.read_to_end(&mut bytes)?,
        }
        Ok(framing::unframe::<Entry>(&bytes).0.into_iter().filter(|entry| entry.checkpoint == checkpoint).collect())
    }
}
