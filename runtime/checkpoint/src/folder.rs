//! The folder of a job's checkpoints: private, locked, and with nothing of anybody else's ever touched.
#![expect(clippy::disallowed_methods, reason = "it makes, moves and removes only dexrun's own files")]

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, FcntlArg, OFlag, fcntl, openat};
use nix::sys::stat::{Mode, fstatat};
use nix::unistd::geteuid;

use crate::Error;
use crate::lease::{Holder, means_no_locks};
use crate::undo::{Stamps, make_room_for_cell, remove_tree};

pub(crate) const STATE: &str = "dexrun-checkpoint.state";
pub(crate) const NEXT_STATE: &str = "dexrun-checkpoint.next";
pub(crate) const JOURNAL: &str = "dexrun-checkpoint.journal";
pub(crate) const LOG: &str = "dexrun-checkpoint.undo";
pub(crate) const NEXT_LOG: &str = "dexrun-checkpoint.next-undo";
pub(crate) const BYTES: &str = "dexrun-checkpoint.bytes";
pub(crate) const OUTPUT: &str = "dexrun-checkpoint.output";
const STAMPS: &str = "dexrun-checkpoint.stamps";
/// It is made first and removed last, and its first bytes vouch for the others.
const PAGES: &str = "dexrun-checkpoint.pages";
/// In the order in which they are removed.
const FILES: [&str; 9] = [STATE, NEXT_STATE, JOURNAL, LOG, NEXT_LOG, BYTES, OUTPUT, STAMPS, PAGES];
/// Folders: of files that the job has deleted, of what setting back has taken out, and of a failed job's checkpoint.
pub(crate) const KEPT: &str = "dexrun-kept";
pub(crate) const REMOVED: &str = "dexrun-removed";
const FAILED: &str = "dexrun-failed";

const PAGES_MAGIC: &[u8] = b"dexrun checkpoint pages\n";
/// A job that has just been killed holds the lock until the kernel has freed its memory.
const TIME_TO_DIE: Duration = Duration::from_secs(2);
/// For the recorder of a job that has gone to end what is left of that, and to finish its log.
const TIME_TO_RESIGN: Duration = Duration::from_secs(20);
const WHOLE_FILE: libc::flock =
    libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };

/// Descriptors and not paths, since the program may change its working folder.
pub struct Folder {
    pub directory: File,
    /// Locked by the job, for as long as any duplicate is open.
    pub pages: File,
    /// Locked by the job's recorder, which lives as long as any of the job's processes.
    pub stamps: File,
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
        let stamps = open_in(&directory, STAMPS, OFlag::O_RDWR | OFlag::O_CREAT)?;
        make_room_for_cell(&stamps, stamps.metadata()?.len(), 0)?;
        Ok((Self { directory, pages, stamps }, was_open))
    }

    /// Has the recorder of an earlier run end, and with it every process that is left of that run.
    pub fn dismiss_recorder(&self) -> Result<(), Error> {
        let (stamps, started) = (Stamps::map(&self.stamps)?, Instant::now());
        loop {
            let mut lock = WHOLE_FILE;
            let is_there = match fcntl(&self.stamps, FcntlArg::F_OFD_GETLK(&mut lock)) {
                Err(errno) if !means_no_locks(errno) => return Err(errno.into()),
                Ok(_) if lock.l_type != libc::F_UNLCK as i16 => true,
                _ => self.has_leasing_recorder()?,
            };
            stamps.header().is_dismissed.store(is_there, SeqCst);
            match is_there {
                false => return Ok(()),
                true if started.elapsed() > TIME_TO_RESIGN => return Err(Error::Locked),
                true => sleep(Duration::from_millis(1)),
            }
        }
    }

    /// The same folder with the recorder's lock in place of the job's. False means that it needs a lease instead.
    pub fn for_recorder(&self) -> io::Result<(Self, bool)> {
        let stamps = self.open_file(STAMPS, OFlag::O_RDWR)?;
        let has_locks = match fcntl(&stamps, FcntlArg::F_OFD_SETLK(&WHOLE_FILE)) {
            Err(errno) if means_no_locks(errno) => false,
            locked => locked.map(|_| true)?,
        };
        let pages = self.open_file(PAGES, OFlag::O_RDONLY)?;
        Ok((Self { directory: self.directory.try_clone()?, pages, stamps }, has_locks))
    }

    /// In the recorder's own process.
    pub fn lease_for_recorder(&self) -> io::Result<()> {
        self.take_lease(Holder::Recorder)
    }

    pub fn is_own_name(name: &OsStr) -> bool {
        let prefixes = ["dexrun-checkpoint.", KEPT, REMOVED, FAILED];
        prefixes.iter().any(|prefix| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
    }

    /// It holds wherever the folder is moved.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        format!("/proc/thread-self/fd/{}/{name}", self.directory.as_raw_fd()).into()
    }

    pub(crate) fn open_file(&self, name: &str, flags: OFlag) -> io::Result<File> {
        open_in(&self.directory, name, flags)
    }

    pub(crate) fn remove_file(&self, name: &str) -> io::Result<()> {
        unless_missing(fs::remove_file(self.path(name)))
    }

    /// Lets go of the files that the job has deleted.
    pub(crate) fn drop_kept(&self) -> io::Result<()> {
        let is_numbered = |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit);
        for entry in fs::read_dir(self.path(KEPT)).into_iter().flatten().flatten().filter(is_numbered) {
            fs::remove_file(entry.path())?;
        }
        // It stays if somebody has put something there.
        let _ = fs::remove_dir(self.path(KEPT));
        Ok(())
    }

    /// Removes the checkpoint, so that the same command starts afresh.
    pub fn clear(&self) -> io::Result<()> {
        FILES.iter().try_for_each(|name| self.remove_file(name))?;
        self.drop_kept()
    }

    /// The job has ended well, so nothing that setting back took out is needed.
    pub fn drop_removed(&self) -> io::Result<()> {
        unless_missing(remove_tree(&self.path(REMOVED)))
    }

    /// Lets what has been taken out outlast this job. Gives its old name and its new one, if there is any.
    pub fn disown_removed(&self) -> io::Result<Option<(&'static str, String)>> {
        if fs::symlink_metadata(self.path(REMOVED)).is_err() {
            return Ok(None);
        }
        let name = self.free_name(REMOVED);
        fs::rename(self.path(REMOVED), self.path(&name)).map(|()| Some((REMOVED, name)))
    }

    /// Moves the checkpoint to a folder within this one, and gives its name. A kill leaves it whole in one of the two.
    pub fn set_aside(&self) -> io::Result<String> {
        let name = self.free_name(FAILED);
        let aside = self.path(&name);
        DirBuilder::new().mode(0o700).create(&aside)?;
        for file in FILES.iter().rev() {
            let (from, to) = (self.path(file), aside.join(file));
            unless_missing(fs::hard_link(&from, &to).or_else(|_| fs::rename(&from, &to)))?;
        }
        self.remove_file(STATE)?;
        unless_missing(fs::rename(self.path(KEPT), aside.join(KEPT)))?;
        self.clear().map(|()| name)
    }

    fn free_name(&self, stem: &str) -> String {
        let mut names = (1u64..).map(|number| format!("{stem}.{number}"));
        names.find(|name| fs::symlink_metadata(self.path(name)).is_err()).expect("the range has no end")
    }
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn open_in(directory: &File, name: &str, flags: OFlag) -> io::Result<File> {
    let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
    Ok(openat(directory, name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?.into())
}

fn lock_pages(directory: &File) -> Result<File, Error> {
    let started = Instant::now();
    loop {
        let pages = open_in(directory, PAGES, OFlag::O_RDWR | OFlag::O_CREAT)?;
        match fcntl(&pages, FcntlArg::F_OFD_SETLK(&WHOLE_FILE)) {
            Err(Errno::EAGAIN | Errno::EACCES) if started.elapsed() < TIME_TO_DIE => sleep(TIME_TO_DIE / 100),
            Err(Errno::EAGAIN | Errno::EACCES) => return Err(Error::Locked),
            Err(errno) if means_no_locks(errno) => {
                let folder = Folder { directory: directory.try_clone()?, stamps: pages.try_clone()?, pages };
                folder.lease_for_job(TIME_TO_DIE)?;
                return Ok(open_in(directory, PAGES, OFlag::O_RDWR | OFlag::O_CREAT)?);
            }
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
    let exists = |name: &&str| *name != PAGES && fstatat(directory, *name, AtFlags::AT_SYMLINK_NOFOLLOW).is_ok();
    if let Some(name) = FILES.into_iter().find(exists) {
        return Err(Error::ForeignFile(name));
    }
    pages.write_all_at(PAGES_MAGIC, 0)?;
    Ok(pages.sync_data()?)
}
