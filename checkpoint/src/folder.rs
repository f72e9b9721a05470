//! The folder of a job's checkpoints: private, locked, and with nothing of anybody else's ever touched.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, FcntlArg, OFlag, fcntl, openat};
use nix::sys::stat::{Mode, fstatat};
use nix::unistd::{UnlinkatFlags, geteuid, unlinkat};

use crate::Error;

pub(crate) const STATE: &str = "dexrun-checkpoint.state";
pub(crate) const NEXT_STATE: &str = "dexrun-checkpoint.next";
const JOURNAL: &str = "dexrun-checkpoint.journal";
/// It is made first and removed last, and its first bytes vouch for the other three.
const PAGES: &str = "dexrun-checkpoint.pages";
const PAGES_MAGIC: &[u8] = b"dexrun checkpoint pages\n";
/// A job that has just been killed holds the lock until the kernel has freed its memory.
const TIME_TO_DIE: Duration = Duration::from_secs(2);

/// Descriptors and not paths, since the program may change its working folder.
pub struct Folder {
    pub directory: File,
    /// Locked for as long as any duplicate is open.
    pub pages: File,
    pub journal: File,
}

impl Folder {
    /// Makes the folder if need be. It also says whether others could read it until now.
    pub fn open(path: &Path) -> Result<(Self, bool), Error> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let directory = File::open(path)?;
        let status = directory.metadata()?;
        if status.uid() != geteuid().as_raw() || status.mode() & libc::S_ISVTX != 0 {
            return Err(Error::NotPrivate);
        }
        let was_open = status.mode() & 0o077 != 0;
        if was_open {
            directory.set_permissions(Permissions::from_mode(status.mode() & !0o077))?;
        }
        let pages = lock_pages(&directory)?;
        claim(&directory, &pages)?;
        let journal = open_in(&directory, JOURNAL, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_APPEND)?;
        Ok((Self { directory, pages, journal }, was_open))
    }

    pub(crate) fn open_file(&self, name: &str, flags: OFlag) -> io::Result<File> {
        open_in(&self.directory, name, flags)
    }

    pub(crate) fn remove_file(&self, name: &str) -> io::Result<()> {
        match unlinkat(&self.directory, name, UnlinkatFlags::NoRemoveDir) {
            Ok(()) | Err(Errno::ENOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Removes dexrun's files, so that the same command starts afresh.
    pub fn clear(&self) -> io::Result<()> {
        [STATE, NEXT_STATE, JOURNAL, PAGES].iter().try_for_each(|name| self.remove_file(name))
    }
}

fn open_in(directory: &File, name: &str, flags: OFlag) -> io::Result<File> {
    let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
    Ok(openat(directory, name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?.into())
}

fn lock_pages(directory: &File) -> Result<File, Error> {
    let whole = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    let started = Instant::now();
    loop {
        let pages = open_in(directory, PAGES, OFlag::O_RDWR | OFlag::O_CREAT)?;
        match fcntl(&pages, FcntlArg::F_OFD_SETLK(&whole)) {
            Err(Errno::EAGAIN | Errno::EACCES) if started.elapsed() < TIME_TO_DIE => sleep(TIME_TO_DIE / 100),
            Err(Errno::EAGAIN | Errno::EACCES) => return Err(Error::Locked),
            Err(errno) => return Err(errno.into()),
            // A job that has just ended may have removed the file before it let go of the lock.
            Ok(_) if pages.metadata()?.nlink() == 0 => {}
            Ok(_) => return Ok(pages),
        }
    }
}

fn claim(directory: &File, pages: &File) -> Result<(), Error> {
    if pages.metadata()?.len() > 0 {
        let mut magic = [0; PAGES_MAGIC.len()];
        let is_ours = pages.read_exact_at(&mut magic, 0).is_ok() && magic == PAGES_MAGIC;
        return if is_ours { Ok(()) } else { Err(Error::ForeignFile(PAGES)) };
    }
    let exists = |name: &&str| fstatat(directory, *name, AtFlags::AT_SYMLINK_NOFOLLOW).is_ok();
    if let Some(name) = [STATE, NEXT_STATE, JOURNAL].into_iter().find(exists) {
        return Err(Error::ForeignFile(name));
    }
    pages.write_all_at(PAGES_MAGIC, 0)?;
    Ok(pages.sync_data()?)
}
