//! The files of the undo log: its records, the bytes that the job has overwritten, and the files that it has deleted.
#![expect(clippy::disallowed_methods, reason = "it writes only dexrun's own files in the checkpoint's folder")]

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use super::disk::{self, data_in, pieces};
use super::record::{Id, Place, Record};
use super::stamps::CELL_BYTES;
use crate::folder::{BYTES, KEPT, LOG, NEXT_LOG};
use crate::{Error, Folder, checksum, framing};

/// A reflink must begin and end on one.
pub const BLOCK_BYTES: u64 = 4096;
/// The file of stamps grows by this much.
const STAMPS_STEP_BYTES: u64 = 64 << 10;

pub struct Log {
    records: File,
    bytes: File,
    /// Records that have yet to be written.
    buffer: Vec<u8>,
    records_len: u64,
    bytes_len: u64,
    may_reflink: bool,
}

impl Log {
    /// Takes the place of the folder's log in one step, and then drops what that kept.
    pub fn create(folder: &Folder, start: &Record) -> io::Result<Self> {
        let mut records = folder.open_file(NEXT_LOG, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_TRUNC)?;
        records.write_all(&framing::frame(start))?;
        records.sync_data()?;
        fs::rename(folder.path(NEXT_LOG), folder.path(LOG))?;
        folder.directory.sync_all()?;
        folder.drop_kept()?;
        let bytes = folder.open_file(BYTES, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_TRUNC)?;
        Ok(Self {
            records_len: records.metadata()?.len(),
            records,
            bytes,
            buffer: Vec::new(),
            bytes_len: 0,
            may_reflink: true,
        })
    }

    /// With its records, up to one that a crash has torn. `None` if the folder has no log.
    pub fn open(folder: &Folder) -> io::Result<Option<(Self, Vec<Record>)>> {
        let mut file = match folder.open_file(LOG, OFlag::O_RDWR) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let mut contents = Vec::new();
        file.read_to_end(&mut contents)?;
        let (records, len) = framing::unframe(&contents);
        let bytes = folder.open_file(BYTES, OFlag::O_RDWR | OFlag::O_CREAT)?;
        let (records_len, bytes_len) = (len as u64, bytes.metadata()?.len());
        Ok(Some((
            Self { records: file, bytes, buffer: Vec::new(), records_len, bytes_len, may_reflink: false },
            records,
        )))
    }

    pub fn add(&mut self, record: &Record) {
        self.buffer.extend(framing::frame(record));
    }

    /// Afterwards the records outlast a kill.
    pub fn flush(&mut self) -> io::Result<()> {
        self.records.write_all_at(&self.buffer, self.records_len)?;
        self.records_len += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// Syncing these makes the log outlast a power cut.
    pub fn files(&self) -> [&File; 2] {
        [&self.bytes, &self.records]
    }

    pub fn len(&self) -> u64 {
        self.records_len + self.bytes_len
    }

    /// Gives the disk space back, for a log that is of no more use.
    pub fn abandon(self, folder: &Folder) {
        let _ = (self.bytes.set_len(0), folder.drop_kept());
    }

    /// Saves a part of a file that has no holes, and says where each piece is.
    pub fn store(&mut self, file: &File, range: Range<u64>) -> io::Result<Vec<(Range<u64>, Place)>> {
        let (offset, len) = (self.bytes_len.next_multiple_of(BLOCK_BYTES), range.end - range.start);
        if self.may_reflink && len >= BLOCK_BYTES {
            match reflink(file, &range, &self.bytes, offset) {
                Ok(()) => {
                    self.bytes_len = offset + len;
                    return Ok(vec![(range, Place::Stored { offset, checksum: None })]);
                }
                Err(error) => self.may_reflink = error.kind() != ErrorKind::Unsupported,
            }
        }
        let copy = |piece: Range<u64>| {
            let (offset, contents) = (self.bytes_len, disk::read(file, &piece)?);
            self.bytes.write_all_at(&contents, offset)?;
            self.bytes_len += contents.len() as u64;
            Ok((piece, Place::Stored { offset, checksum: Some(checksum(&contents)) }))
        };
        pieces(range).map(copy).collect()
    }

    /// The former contents of `part`, which lies in an extent that begins at `start`.
    pub fn read(&self, start: u64, place: Place, part: &Range<u64>) -> io::Result<Vec<u8>> {
        match place {
            Place::Hole => Ok(vec![0; (part.end - part.start) as usize]),
            Place::Stored { offset, .. } => {
                disk::read(&self.bytes, &(offset + part.start - start..offset + part.end - start))
            }
        }
    }

    pub fn check(&self, (range, place): &(Range<u64>, Place)) -> Result<(), Error> {
        let is_whole = match *place {
            Place::Hole => true,
            Place::Stored { offset, checksum: None } => offset + (range.end - range.start) <= self.bytes_len,
            Place::Stored { checksum: Some(sum), .. } => {
                self.read(range.start, *place, range).is_ok_and(|contents| checksum(&contents) == sum)
            }
        };
        if is_whole { Ok(()) } else { Err(Error::Damaged(format!("{BYTES} has a wrong checksum"))) }
    }
}

#[expect(unsafe_code)]
fn reflink(from: &File, range: &Range<u64>, to: &File, offset: u64) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    let request = [from.as_raw_fd() as u64, range.start, range.end - range.start, offset];
    // SAFETY: the call only reads the request, which is a `struct file_clone_range`.
    match nix::errno::Errno::result(unsafe { libc::ioctl(to.as_raw_fd(), libc::FICLONERANGE, &request) }) {
        Err(nix::errno::Errno::EOPNOTSUPP | nix::errno::Errno::ENOTTY) => Err(ErrorKind::Unsupported.into()),
        result => Ok(result.map(drop)?),
    }
}

/// Makes sure that a store to the object's cell cannot fail for lack of space. Gives the file's new length.
pub fn make_room_for_cell(stamps: &File, len: u64, id: Id) -> io::Result<u64> {
    let wanted =
        ((u64::from(id) + 1) * CELL_BYTES).next_multiple_of(if len == 0 { BLOCK_BYTES } else { STAMPS_STEP_BYTES });
    if (u64::from(id) + 1) * CELL_BYTES <= len {
        return Ok(len);
    }
    stamps.write_all_at(&vec![0; (wanted - len) as usize], len).map(|()| wanted)
}

/// The place of a file that the job is about to delete.
pub struct KeptFile(pub PathBuf);

impl KeptFile {
    pub fn of(folder: &Folder, object: Id) -> Self {
        Self(folder.path(KEPT).join(object.to_string()))
    }

    /// Runs `make`, and makes the folder if that is missing.
    fn in_folder<T>(&self, make: impl Fn() -> io::Result<T>) -> io::Result<T> {
        make().or_else(|error| match (error.kind(), self.0.parent()) {
            (ErrorKind::NotFound, Some(folder)) => {
                DirBuilder::new().mode(0o700).create(folder).or(Err(error)).and_then(|()| make())
            }
            _ => Err(error),
        })
    }

    pub fn link_to(&self, path: &Path) -> io::Result<()> {
        self.in_folder(|| fs::hard_link(path, &self.0))
    }

    /// For a file on another file system. It keeps its time, and so its stamp.
    pub fn copy_from(&self, path: &Path) -> io::Result<()> {
        let (file, copy) = (File::open(path)?, self.in_folder(|| File::create(&self.0))?);
        let status = file.metadata()?;
        copy_range(&file, &(0..status.size()), &copy, 0)?;
        copy.set_len(status.size())?;
        copy.set_modified(status.modified()?)
    }

    pub fn discard(&self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Copies `range` to `offset`. Holes stay holes.
pub fn copy_range(from: &File, range: &Range<u64>, to: &File, offset: u64) -> io::Result<()> {
    let copy = |piece: Range<u64>| to.write_all_at(&disk::read(from, &piece)?, offset + piece.start - range.start);
    data_in(from, range)?.into_iter().flat_map(pieces).try_for_each(copy)
}
