//! Checkpoints: when the program stands still, what is saved of it, and how that is kept safe on a disk.
//!
//! [`Cut`] is the protocol that stops the threads of a process, and [`RollCall`] the one that stops all processes.
//! [`format`] is what a checkpoint holds, and a [`Store`] is the folder. [`tree`] plans how the processes are forked
//! again, and [`undo`] takes the user's files back. Reading and rebuilding a real process is the runtime's part.
//! docs/checkpoints.md is the user's view.
#![deny(unsafe_code)]
#![deny(clippy::disallowed_methods, reason = "only `undo::set_back` may change users' files")]

mod cut;
mod earlier_formats;
mod encoding;
mod folder;
pub mod format;
mod framing;
mod journal;
mod lease;
mod output;
mod pages;
mod roll_call;
mod store;
pub mod tree;
pub mod undo;

pub use cut::{Cut, Order, Phase};
pub use folder::Folder;
pub use journal::{Change, Entry};
pub use output::KeptOutput;
pub use pages::{Draft, PAGE_BYTES, ZEROS, page_among, read_run};
pub use roll_call::{Need, RollCall};
pub use store::Store;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("another job is using it; wait for that job, or name another folder")]
    Locked,
    #[error("it belongs to another user or to everybody; name a folder of your own")]
    NotPrivate,
    #[error("it has a file {0} that is damaged or is not dexrun's; move that away to start afresh")]
    ForeignFile(&'static str),
    #[error("its checkpoint is damaged ({0}); remove its files dexrun-checkpoint.* to start afresh")]
    Damaged(String),
    #[error("its checkpoint has format {0}, and this dexrun knows only 1 to 3; use the dexrun that wrote it")]
    Version(u32),
    #[error(
        "its undo log is missing or incomplete, so the job's files cannot be set back; nothing has been changed; \
         remove its files dexrun-checkpoint.* to start afresh"
    )]
    IncompleteLog,
    #[error(
        "{0}; nothing has been changed; put that right, or give --set-back-anyway to set it back too and keep what is \
         taken out, or remove the folder's files dexrun-checkpoint.* to start afresh"
    )]
    Conflict(#[from] undo::Conflict),
    #[error("cannot set {0:?} back: {1}; mend that, and give the same command again")]
    SetBack(std::path::PathBuf, std::io::Error),
}

impl From<nix::errno::Errno> for Error {
    fn from(errno: nix::errno::Errno) -> Self {
        Self::Io(errno.into())
    }
}

/// The one checksum of the format: XXH3 with 64 bits and no seed.
pub fn checksum(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}
