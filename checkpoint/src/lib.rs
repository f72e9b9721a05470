//! Checkpoints: when the program stands still, what is saved of it, and how that is kept safe on a disk.
//!
//! [`Cut`] is the protocol that stops the threads, [`format`] is what a checkpoint holds, and a [`Store`] is the folder.
//! Reading and rebuilding a real process is the runtime's part. docs/checkpoints.md is the user's view.
#![forbid(unsafe_code)]

mod cut;
mod folder;
pub mod format;
mod journal;
mod pages;
mod store;

pub use cut::{Cut, Order, Phase};
pub use folder::Folder;
pub use journal::{Change, Entry, Journal};
pub use pages::{Draft, PAGE_BYTES};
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
    #[error("its checkpoint has format {0}, and this dexrun knows only 1; use the dexrun that wrote it")]
    Version(u32),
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
