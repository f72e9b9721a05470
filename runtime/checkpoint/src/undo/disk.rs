//! Looking at users' files. Nothing here changes one.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{AccessFlags, Whence, access, lseek};
use twox_hash::XxHash3_64;

use super::record::{Access, ExtendedAttributes, Kind, Stamp, Status};

/// A file up to this size is known by its contents, and a larger one by its size and time.
pub const MOST_DIGESTED_BYTES: u64 = 64 << 20;
/// Read or written at a time.
pub const PIECE_BYTES: u64 = 1 << 20;

/// What planning needs to know. An error counts as a difference.
pub trait Disk {
    /// A link at the end is not followed.
    fn status(&self, path: &Path) -> io::Result<Option<Status>>;
    fn entries(&self, folder: &Path) -> io::Result<Vec<Vec<u8>>>;
    fn digest(&self, path: &Path, ranges: &[Range<u64>]) -> Option<u64>;
    fn may_write(&self, path: &Path) -> bool;
    /// Those that can be read.
    fn extended_attributes(&self, path: &Path) -> ExtendedAttributes;

    fn whole_digest(&self, path: &Path, size: u64) -> Option<u64> {
        self.digest(path, std::slice::from_ref(&(0..size)))
    }
}

pub struct RealDisk;

impl Disk for RealDisk {
    fn status(&self, path: &Path) -> io::Result<Option<Status>> {
        let status = match fs::symlink_metadata(path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            status => status?,
        };
        let kind = match status.mode() & libc::S_IFMT {
            libc::S_IFREG => Kind::File,
            libc::S_IFDIR => Kind::Folder,
            libc::S_IFLNK => Kind::Symlink(fs::read_link(path)?.into_os_string().into_vec()),
            other => Kind::Special(other, status.rdev()),
        };
        let (inode, links) = ((status.dev(), status.ino()), status.nlink());
        Ok(Some(Status { kind, access: access_of(&status), stamp: Stamp::of(&status), inode, links }))
    }

    fn entries(&self, folder: &Path) -> io::Result<Vec<Vec<u8>>> {
        fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().into_vec())).collect()
    }

    fn digest(&self, path: &Path, ranges: &[Range<u64>]) -> Option<u64> {
        use std::hash::Hasher;
        let (file, mut hasher) = (File::open(path).ok()?, XxHash3_64::new());
        for piece in ranges.iter().cloned().flat_map(pieces) {
            hasher.write(&read(&file, &piece).ok()?);
        }
        Some(hasher.finish())
    }

    fn may_write(&self, path: &Path) -> bool {
        access(path, AccessFlags::W_OK).is_ok()
    }

    fn extended_attributes(&self, path: &Path) -> ExtendedAttributes {
        let with_value = |name| Some((xattr::get(path, &name).ok()??, name));
        xattr::list(path)
            .into_iter()
            .flatten()
            .filter_map(with_value)
            .map(|(value, name)| (name.into_vec(), value))
            .collect()
    }
}

pub fn access_of(status: &Metadata) -> Access {
    Access { mode: status.mode() & !libc::S_IFMT, owner: (status.uid(), status.gid()) }
}

pub fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(PIECE_BYTES as usize).map(move |start| start..range.end.min(start + PIECE_BYTES))
}

pub fn read(file: &File, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
}

/// The parts of `range` that are not holes.
pub fn data_in(file: &File, range: &Range<u64>) -> io::Result<Vec<Range<u64>>> {
    let (mut parts, mut next) = (Vec::new(), range.start);
    while next < range.end {
        let start = match lseek(file, next as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => break,
            found => found? as u64,
        };
        next = lseek(file, start as i64, Whence::SeekHole)? as u64;
        parts.extend((start < range.end).then(|| start..next.min(range.end)));
    }
    Ok(parts)
}
