//! One of the program's open descriptors, as a checkpoint examines it.

use std::fs::{self, File, Metadata};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use dex_dsm::Inode;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::checkpoint::files::link_to;
use crate::checkpoint::{CheckpointError, Result, checkpoint_error};
use crate::origin::{Checkpointing, Process};

/// Devices that are the same for whoever opens them, and whenever.
const STATELESS_DEVICES: [&str; 6] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];

pub(super) struct Open {
    pub file: ManuallyDrop<File>,
    pub status: Metadata,
    /// What the kernel calls it.
    pub path: PathBuf,
    pub flags: i32,
}

impl Open {
    pub fn all(process: &Process) -> Result<Vec<Self>> {
        let names = fs::read_dir("/proc/thread-self/fd")?.flatten().map(|entry| entry.file_name());
        let mut numbers: Vec<RawFd> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
        numbers.sort_unstable();
        let examine = |number: RawFd| {
            // SAFETY: only this thread could close it. The one that the listing had is closed, and is left out.
            let file = ManuallyDrop::new(unsafe { File::from_raw_fd(number) });
            let (status, flags) = (file.metadata().ok()?, fcntl(&*file, FcntlArg::F_GETFL).ok()?);
            Some(Self { path: fs::read_link(link_to(&*file)).unwrap_or_default(), file, status, flags })
        };
        Ok(numbers.into_iter().filter(|number| !process.descriptors.is_runtime(*number)).filter_map(examine).collect())
    }

    pub fn inode(&self) -> Inode {
        (self.status.dev(), self.status.ino())
    }

    pub fn can_write(&self) -> bool {
        self.flags & libc::O_ACCMODE != libc::O_RDONLY
    }

    pub fn is_socket(&self) -> bool {
        self.status.file_type().is_socket()
    }

    pub fn refusal(&self, what: &str) -> CheckpointError {
        checkpoint_error!("the program's descriptor {} is {what}", self.file.as_raw_fd())
    }

    pub fn shares_description_with(&self, other: &File) -> bool {
        const KCMP_FILE: i32 = 0;
        // SAFETY: the calls take no pointer.
        let order = unsafe {
            libc::syscall(
                libc::SYS_kcmp,
                libc::gettid(),
                libc::gettid(),
                KCMP_FILE,
                self.file.as_raw_fd(),
                other.as_raw_fd(),
            )
        };
        if order >= 0 {
            return order == 0;
        }
        // Containers forbid that call. But a flag that is changed through one descriptor shows through the other.
        let flags_of_other = || fcntl(other, FcntlArg::F_GETFL).ok();
        let set = |flags| fcntl(&*self.file, FcntlArg::F_SETFL(OFlag::from_bits_retain(flags))).is_ok();
        flags_of_other() == Some(self.flags) && set(self.flags ^ libc::O_NONBLOCK) && {
            let has_followed = flags_of_other() != Some(self.flags);
            set(self.flags);
            has_followed
        }
    }

    pub fn stream(&self, checkpointing: &Checkpointing) -> Option<RawFd> {
        let is_reopened = !self.status.is_file()
            && !self.status.is_dir()
            && self.status.mode() & libc::S_IFMT != 0
            && !self.is_stateless();
        let alike = checkpointing.streams.iter().filter(|stream| stream.inode == self.inode());
        let ranked =
            alike.map(|it| (self.shares_description_with(&it.file), it.number == self.file.as_raw_fd(), it.number));
        ranked.filter(|(is_shared, ..)| *is_shared || is_reopened).max().map(|(.., number)| number)
    }

    pub fn is_stateless(&self) -> bool {
        self.status.file_type().is_char_device()
            && STATELESS_DEVICES.iter().any(|device| self.path.as_os_str() == *device)
    }
}

pub(super) fn has_event(open: &Open, events: PollFlags) -> Result<bool> {
    Ok(poll(&mut [PollFd::new(open.file.as_fd(), events)], PollTimeout::ZERO)? > 0)
}
