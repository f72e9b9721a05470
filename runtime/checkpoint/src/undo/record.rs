//! The records of the undo log. They are part of format 2, like the types of [`crate::format`].

use std::fs::Metadata;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use bincode::{Decode, Encode};

/// An object's number. They count up from zero in each log.
pub type Id = u32;
/// A device and an inode number. It means something only while the folder stays where it is.
pub type Inode = (u64, u64);

/// The folders that paths start from: `/`, the job's first working folder, and the one for files that the job deleted.
pub const ROOT: Id = 0;
pub const HOME: Id = 1;
pub const KEPT: Id = 2;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Name {
    pub folder: Id,
    pub leaf: Vec<u8>,
}

impl Name {
    pub fn kept(object: Id) -> Self {
        Self { folder: KEPT, leaf: object.to_string().into_bytes() }
    }
}

/// What a name is to hold.
pub type Binding = (Name, Option<Id>);
/// Names and values.
pub type ExtendedAttributes = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Kind {
    File,
    Folder,
    Symlink(Vec<u8>),
    /// A pipe, socket or device, by its `S_IF` bits and its device number.
    Special(u32, u64),
}

/// What changes whenever a file is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Stamp {
    pub size: u64,
    /// Nanoseconds since 1970.
    pub modified: i64,
}

const NANOS: i64 = 1_000_000_000;

impl Stamp {
    pub fn new(size: u64, (seconds, nanos): (i64, i64)) -> Self {
        Self { size, modified: seconds.saturating_mul(NANOS).saturating_add(nanos) }
    }

    pub fn of(status: &Metadata) -> Self {
        Self::new(status.len(), (status.mtime(), status.mtime_nsec()))
    }

    /// Whether `seen` is this, perhaps after an archive has rounded its time to seconds.
    pub fn is_kept_in(self, seen: Self) -> bool {
        self.size == seen.size && [self.modified, self.modified.div_euclid(NANOS) * NANOS].contains(&seen.modified)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Access {
    /// Without the bits of the file's type.
    pub mode: u32,
    pub owner: (u32, u32),
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Status {
    pub kind: Kind,
    pub access: Access,
    pub stamp: Stamp,
    pub inode: Inode,
    pub links: u64,
}

/// Where the former contents of a range are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Place {
    Hole,
    /// In the file of bytes. A reflink has no checksum, since its bytes have never been read.
    Stored {
        offset: u64,
        checksum: Option<u64>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Record {
    /// The first. `command` is a checksum, and `epoch` ties the log to its stamps.
    Start {
        checkpoint: u64,
        command: u64,
        epoch: u64,
    },
    /// An object that was there at the checkpoint, as it is before the job changes it.
    Known(Id, Status),
    /// An object that the job is about to make.
    Made(Id, Kind),
    /// What a name held before the job changed it.
    Found(Binding),
    /// The job is about to change these names, all at once. The first whose presence changes shows whether it has.
    Begun(u64, Vec<Binding>),
    Ended(u64, bool),
    /// What a name has turned out to hold.
    Bound(Binding),
    /// The job may change the contents, which had this digest if they were small.
    Writing(Id, Option<u64>),
    /// A shared mapping of it is among the checkpoint's pages.
    Mapped(Id),
    Bytes(Id, Range<u64>, Place),
    /// The job is about to change the attributes, or to remove the object in a way that loses them.
    Attributes(Id, ExtendedAttributes),
    AttributesLeft(Id, Access),
    /// While it had this stamp, it had these contents.
    Digest(Id, Stamp, u64),
    /// Somebody else changed this path between two changes of the job's.
    Foreign(Vec<u8>),
    /// A process of this name has left dexrun, so its changes are not here.
    Native(String),
    /// The contents are being set back. They had this size, and this digest outside the ranges to be set back.
    Restoring(Id, u64, Option<u64>),
    Restored(Id, Stamp),
    /// Its contents and attributes are not to be set back.
    Forgotten(Id),
    /// All has been set back.
    Undone,
}
