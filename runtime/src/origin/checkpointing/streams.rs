//! The descriptors that dexrun has inherited, such as standard output, and a count of what passes through them.
//!
//! dexrun keeps a duplicate of each, because a program that goes back to a checkpoint needs those that it has closed since.

use std::fs::{self, File, Metadata};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use dex_checkpoint::format::Traffic;
use dex_dsm::Inode;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::{AccessFlags, eaccess, geteuid};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::durations::STREAM_CLOSE_TIMEOUT;

pub struct Stream {
    pub number: RawFd,
    pub file: File,
    pub inode: Inode,
    /// It is a regular file that resuming sets back. Standard error never is, since dexrun writes there too, and nor is
    /// an output that dexrun could not open by itself: no path leads to it, or it is another user's.
    pub is_rewound: bool,
    /// What is read from it is gone, as with a pipe. A terminal will have something else to say.
    pub is_consumed: bool,
    is_input: bool,
    is_output: bool,
    pub traffic: Mutex<Traffic>,
    /// How much has been passed on, which after the loss of a node is more than the program knows.
    pub bytes_passed: Mutex<u64>,
}

pub struct Streams {
    all: Vec<Stream>,
    /// Read-locked from the start of a transfer until it has been counted.
    transfers: RwLock<()>,
}

impl Streams {
    pub fn new(files: Vec<(RawFd, File)>) -> std::io::Result<Self> {
        let inode_of = |status: Metadata| (status.dev(), status.ino());
        let errors = files.iter().find(|(number, _)| *number == libc::STDERR_FILENO).map(|(_, file)| file.metadata());
        let errors = errors.transpose()?.map(inode_of);
        let stream = |(number, file): (RawFd, File)| {
            let (status, access) = (file.metadata()?, fcntl(&file, FcntlArg::F_GETFL)? & libc::O_ACCMODE);
            let is_output = access != libc::O_RDONLY;
            let inode = (status.dev(), status.ino());
            let may_be_set_back = |path: PathBuf| {
                let has_rights =
                    status.uid() == geteuid().as_raw() || eaccess(&path, AccessFlags::R_OK | AccessFlags::W_OK).is_ok();
                has_rights && fs::metadata(path).is_ok_and(|named| inode_of(named) == inode)
            };
            let is_in_reach =
                !is_output || fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).is_ok_and(may_be_set_back);
            Ok(Stream {
                number,
                file,
                inode,
                is_input: access != libc::O_WRONLY,
                is_output,
                is_rewound: status.is_file() && Some(inode) != errors && is_in_reach,
                is_consumed: status.file_type().is_fifo() || status.file_type().is_socket(),
                traffic: Mutex::default(),
                bytes_passed: Mutex::default(),
            })
        };
        Ok(Self { all: files.into_iter().map(stream).collect::<std::io::Result<_>>()?, transfers: RwLock::default() })
    }

    pub fn iter(&self) -> impl Iterator<Item = &Stream> {
        self.all.iter()
    }

    pub fn numbered(&self, number: RawFd) -> Option<&Stream> {
        self.iter().find(|stream| stream.number == number)
    }

    /// The first of several that are the same file keeps the count for all.
    pub fn of_file(&self, inode: Inode) -> Option<&Stream> {
        self.iter().find(|stream| stream.inode == inode)
    }

    pub fn note_child(&self) {
        self.iter().for_each(|stream| stream.traffic.lock().was_shared = true);
    }

    pub fn begin_transfer(&self) -> RwLockReadGuard<'_, ()> {
        self.transfers.read()
    }

    /// Waits for the transfers under way, which must have been interrupted, and lets no other begin. Says whether the
    /// counts are final.
    pub fn close(&self) -> bool {
        self.transfers.try_write_for(STREAM_CLOSE_TIMEOUT).map(std::mem::forget).is_some()
    }
}

impl Stream {
    pub fn is_piped_input(&self) -> bool {
        self.is_consumed && self.is_input
    }

    pub fn is_piped_output(&self) -> bool {
        self.is_consumed && self.is_output && self.number != libc::STDERR_FILENO
    }

    /// How many of the next `len` bytes have been passed on before.
    pub fn skip_repeated(&self, len: u64) -> u64 {
        let mut traffic = self.traffic.lock();
        let repeated = self.bytes_passed.lock().saturating_sub(traffic.bytes_written).min(len);
        traffic.bytes_written += repeated;
        repeated
    }

    pub fn is_repeating(&self) -> bool {
        self.traffic.lock().bytes_written < *self.bytes_passed.lock()
    }

    pub fn note_written(&self, len: u64) {
        self.traffic.lock().bytes_written += len;
    }

    /// `bytes` is `None` if they went past dexrun.
    pub fn note_read(&self, len: u64, bytes: Option<&[u8]>) {
        let mut traffic = self.traffic.lock();
        let mut digest = crc32fast::Hasher::new_with_initial(traffic.digest);
        digest.update(bytes.unwrap_or_default());
        traffic.bytes_read += len;
        traffic.digest = digest.finalize();
        traffic.was_spliced |= bytes.is_none();
    }
}
