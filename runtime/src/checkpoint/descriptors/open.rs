//! One of the job's open descriptors, as a checkpoint examines it.

use std::fs::{self, File, Metadata};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use bincode::{Decode, Encode};
use dex_dsm::Inode;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::checkpoint::files::link_to;
use crate::checkpoint::{CheckpointError, Result, checkpoint_error};
use crate::host::{DescriptorInfo, list_descriptors};
use crate::origin::{Checkpointing, Process};

/// Devices that are the same for whoever opens them, and whenever.
const STATELESS_DEVICES: [&str; 6] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];

/// Those of the program's, in ascending order, on a thread that has a copy of the table and has opened nothing.
pub fn held_numbers(process: &Process) -> Result<Vec<RawFd>> {
    let mut numbers = list_descriptors("/proc/thread-self/fd")?;
    // SAFETY: the call only reads a flag. It fails for the descriptor that the listing had.
    numbers.retain(|it| !process.descriptors.is_runtime(*it) && unsafe { libc::fcntl(*it, libc::F_GETFD) } >= 0);
    numbers.sort_unstable();
    Ok(numbers)
}

/// What only its own process can tell of a descriptor.
#[derive(Encode, Decode)]
pub struct Held {
    pub number: RawFd,
    pub(super) closes_on_exec: bool,
    pub(super) info: DescriptorInfo,
}

impl Held {
    pub fn read(process: &Process, number: RawFd) -> Result<Self> {
        // Locks show only in the table that holds them.
        let holder = process.threads.all().first().map_or(0, |thread| thread.host_tid());
        // SAFETY: the call only reads a flag.
        let closes_on_exec = unsafe { libc::fcntl(number, libc::F_GETFD) } & libc::FD_CLOEXEC != 0;
        Ok(Self { number, closes_on_exec, info: DescriptorInfo::read(holder, number)? })
    }
}

pub struct Open {
    /// The index of its process.
    pub(super) member: usize,
    pub(super) held: Held,
    pub(super) file: ManuallyDrop<File>,
    pub(super) status: Metadata,
    /// What the kernel calls it.
    pub(super) path: PathBuf,
    pub(super) flags: i32,
}

impl Open {
    /// `here` is its number in this thread's own table, where it stays open for as long as the result is used.
    pub fn examine(member: usize, held: Held, here: RawFd) -> Result<Self> {
        // SAFETY: only this thread could close it.
        let file = ManuallyDrop::new(unsafe { File::from_raw_fd(here) });
        let (status, flags) = (file.metadata()?, fcntl(&*file, FcntlArg::F_GETFL)?);
        Ok(Self { member, held, path: fs::read_link(link_to(&*file)).unwrap_or_default(), file, status, flags })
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

    pub fn is_anonymous(&self) -> bool {
        self.path.as_os_str().as_encoded_bytes().starts_with(b"anon_inode:")
    }

    pub fn refusal(&self, what: &str) -> CheckpointError {
        checkpoint_error!("the program's descriptor {} is {what}", self.held.number)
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
        let ranked = alike.map(|it| (self.shares_description_with(&it.file), it.number == self.held.number, it.number));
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
