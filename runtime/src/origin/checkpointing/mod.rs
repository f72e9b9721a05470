//! What the running job needs for `--checkpoint`: a way to stop, and a record of what it does to its streams.

mod aliases;
mod board;
mod cut;
mod member;
mod stream_meter;
mod streams;

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;

use bincode::{Decode, Encode};
use dex_checkpoint::Folder;

pub use aliases::Aliases;
pub use board::{Board, Sequel, Triggers};
pub use cut::{CutShell, Leaving, StoppedThread};
pub use member::{MOST_INPUTS, Membership};
pub use stream_meter::StreamMeter;
pub use streams::{Stream, Streams};

/// The job's first working folder. Paths under it are saved relative to it, so that it can be moved.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Home(pub PathBuf);

impl Home {
    pub fn shorten(&self, path: &Path) -> Vec<u8> {
        let relative = path.strip_prefix(&self.0).ok().filter(|_| self.0.parent().is_some());
        relative.unwrap_or(path).as_os_str().as_bytes().to_vec()
    }

    pub fn expand(&self, path: &[u8]) -> PathBuf {
        self.0.join(std::ffi::OsString::from_vec(path.to_vec()))
    }
}

/// Only the program has it.
pub struct Checkpointing {
    pub folder: &'static Folder,
    pub home: Home,
    pub board: &'static Board,
    pub streams: Streams,
    /// The number of the last checkpoint.
    pub last_number: AtomicU64,
}
