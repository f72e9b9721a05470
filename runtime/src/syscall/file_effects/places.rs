//! From a call's arguments to files and whole paths. It opens nothing, since that would take a number from the program,
//! and closing a file would release the program's locks on it.

use std::ffi::OsString;
use std::fs;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dex_checkpoint::undo::{Stamp, Target};
use dex_dsm::Inode;

use super::{Change, Place, Subject};
use crate::node::PATH_MAX;
use crate::origin::DescriptorTable;
use crate::syscall::procfs;

/// Linux's limit.
const MOST_LINKS_FOLLOWED: usize = 40;

/// A way to a file, as the kernel would take it for the call.
#[derive(Clone)]
pub enum Handle {
    Descriptor(RawFd),
    Path { path: PathBuf, follows: bool },
}

#[derive(Clone, Copy)]
pub struct Seen {
    pub inode: Inode,
    /// `S_IF` bits.
    pub kind: u32,
    pub links: u64,
    pub stamp: Stamp,
}

impl From<libc::stat> for Seen {
    fn from(status: libc::stat) -> Self {
        Self {
            inode: (status.st_dev, status.st_ino),
            kind: status.st_mode & libc::S_IFMT,
            links: status.st_nlink,
            stamp: Stamp::new(status.st_size as u64, (status.st_mtime, status.st_mtime_nsec)),
        }
    }
}

pub fn link_to(descriptor: RawFd) -> PathBuf {
    format!("/proc/thread-self/fd/{descriptor}").into()
}

impl Handle {
    pub fn look(&self, descriptors: &DescriptorTable) -> Option<Seen> {
        match self {
            Self::Descriptor(number) => descriptors.status(*number).ok().map(Seen::from),
            Self::Path { path, follows } => {
                let status = if *follows { fs::metadata(path) } else { fs::symlink_metadata(path) }.ok()?;
                let (inode, kind) = ((status.dev(), status.ino()), status.mode() & libc::S_IFMT);
                Some(Seen { inode, kind, links: status.nlink(), stamp: Stamp::of(&status) })
            }
        }
    }

    /// The name that it leads to, which need not exist.
    pub fn name(&self) -> Option<PathBuf> {
        match self {
            Self::Descriptor(number) => fs::read_link(link_to(*number)).ok(),
            Self::Path { path, follows: false } => name_of(path),
            Self::Path { path, follows: true } => {
                let next = |name: &PathBuf| name_of(&name.parent()?.join(fs::read_link(name).ok()?));
                std::iter::successors(name_of(path), next).take(MOST_LINKS_FOLLOWED).last()
            }
        }
    }

    pub fn target(&self, inode: Inode) -> Target {
        Target { inode, path: self.name().unwrap_or_default(), is_linked: true }
    }
}

/// From the root, with no link before its last part.
pub fn name_of(path: &Path) -> Option<PathBuf> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(leaf)) if folder.as_os_str().is_empty() => Some(std::env::current_dir().ok()?.join(leaf)),
        (Some(folder), Some(leaf)) if folder.starts_with("/proc/thread-self/fd") && folder.iter().count() == 5 => {
            Some(fs::read_link(folder).ok()?.join(leaf))
        }
        (Some(folder), Some(leaf)) => Some(folder.canonicalize().ok()?.join(leaf)),
        _ => path.canonicalize().ok(),
    }
}

impl Change<'_> {
    /// `None` if the path cannot be read. One that is empty or null stands for the descriptor.
    pub(super) fn handle_at(&mut self, place: Place, follows: bool) -> Option<Handle> {
        let (folder, addr) = match place {
            Place::Plain(index) => (libc::AT_FDCWD, self.call.addr(index)),
            Place::At(index) => (self.call.int(index - 1), self.call.addr(index)),
        };
        let text =
            if addr.is_null() { Default::default() } else { self.shadow.memory.read_string(addr, PATH_MAX).ok()? };
        let text = if follows { procfs::real_path(self.shadow, folder, text, true) } else { text };
        let path = PathBuf::from(OsString::from_vec(text.into_bytes()));
        Some(match folder {
            libc::AT_FDCWD if path.as_os_str().is_empty() => Handle::Path { path: ".".into(), follows },
            libc::AT_FDCWD => Handle::Path { path, follows },
            _ if path.as_os_str().is_empty() => Handle::Descriptor(folder),
            _ => Handle::Path { path: link_to(folder).join(path), follows },
        })
    }

    pub(super) fn handle_of(&mut self, subject: Subject) -> Option<Handle> {
        match subject {
            Subject::Descriptor => Some(Handle::Descriptor(self.call.int(0))),
            Subject::Followed(place) => self.handle_at(place, true),
            Subject::NotFollowed(place) => self.handle_at(place, false),
            Subject::ByFlags(place, flags) => {
                self.handle_at(place, self.call.int(flags) & libc::AT_SYMLINK_NOFOLLOW == 0)
            }
        }
    }

    pub(super) fn name_at(&mut self, place: Place) -> Option<PathBuf> {
        self.handle_at(place, false)?.name()
    }

    pub(super) fn look(&self, handle: &Handle) -> Option<Seen> {
        handle.look(&self.shadow.process.descriptors)
    }
}
