//! The descriptors that dexrun has inherited, such as standard output.
//!
//! dexrun keeps a duplicate of each, because a program that goes back to a checkpoint needs those that it has closed since.

use std::fs::{self, File, Metadata};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use dex_dsm::Inode;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::{AccessFlags, eaccess, geteuid};

use super::{Board, StreamMeter};

pub struct Stream {
    pub number: RawFd,
    pub file: File,
    pub inode: Inode,
    /// It is a regular file that resuming sets back. Standard error never is, since dexrun writes there too, and nor is
    /// an output that dexrun could not open by itself: no path leads to it, or it is another user's.
    pub is_rewound: bool,
    /// What is read from it is gone, as with a pipe. A terminal will have something else to say.
    pub is_consumed: bool,
    is_output: bool,
    pub meter: &'static StreamMeter,
}

pub struct Streams(Vec<Stream>);

impl Streams {
    pub fn new(files: Vec<(RawFd, File)>, board: &Board) -> std::io::Result<Self> {
        let inode_of = |status: Metadata| (status.dev(), status.ino());
        let errors = files.iter().find(|(number, _)| *number == libc::STDERR_FILENO).map(|(_, file)| file.metadata());
        let errors = errors.transpose()?.map(inode_of);
        let stream = |((number, file), meter): ((RawFd, File), &'static StreamMeter)| {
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
            let is_rewound = status.is_file() && Some(inode) != errors && is_in_reach;
            let is_consumed = status.file_type().is_fifo() || status.file_type().is_socket();
            meter.describe(inode, is_consumed && access != libc::O_WRONLY, is_rewound);
            Ok(Stream { number, file, inode, is_output, is_rewound, is_consumed, meter })
        };
        files.into_iter().zip(board.meters).map(stream).collect::<std::io::Result<_>>().map(Self)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Stream> {
        self.0.iter()
    }

    pub fn numbered(&self, number: RawFd) -> Option<&Stream> {
        self.iter().find(|stream| stream.number == number)
    }
}

impl Stream {
    pub fn is_piped_output(&self) -> bool {
        self.is_consumed && self.is_output && self.number != libc::STDERR_FILENO
    }
}
