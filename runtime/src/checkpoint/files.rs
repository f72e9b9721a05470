//! The regular files that the program has open, has mapped or has read: telling whether they are still the same, and
//! setting back those that it writes.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use dex_checkpoint::format::{self, Fingerprint, Role};
use dex_checkpoint::{Change, Entry, checksum};
use dex_dsm::{Inode, PAGE_BYTES};
use nix::fcntl::OFlag;
use nix::sys::stat::Mode;
use parking_lot::Mutex;

use super::{Result, obstacle, unnamed};
use crate::host::warn_once;
use crate::origin::Home;

/// An input up to this size is known by its contents, and so may be copied or touched. A larger one goes by its time.
const MOST_COMPARED_BYTES: u64 = 64 << 20;
/// An output is compared at every checkpoint, so only its end is.
const COMPARED_OUTPUT_BYTES: u64 = 1 << 20;

/// Through which an open file can be opened again.
pub(super) fn link_to(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}

fn describe(status: &Metadata) -> Fingerprint {
    let (modified, changed) = ((status.mtime(), status.mtime_nsec()), (status.ctime(), status.ctime_nsec()));
    Fingerprint { size: status.len(), inode: status.ino(), modified, changed, tail: None }
}

/// Of the `len` bytes before `end`. `None` if they cannot be read.
fn checksum_before(path: &Path, end: u64, len: u64) -> Option<u64> {
    let mut bytes = vec![0; len as usize];
    File::open(path).and_then(|file| file.read_exact_at(&mut bytes, end - len)).ok().map(|()| checksum(&bytes))
}

/// It does nothing unless `path` is a regular file that can be opened.
pub(super) fn sync(path: &Path) -> Result<()> {
    let file = path.is_file().then(|| File::open(path).ok()).flatten();
    file.map_or(Ok(()), |file| file.sync_data()).map_err(|error| obstacle!("cannot sync {path:?}: {error}"))
}

/// Fingerprints, which are made again only when a file has changed.
#[derive(Default)]
pub(super) struct Fingerprints(Mutex<HashMap<(Inode, bool), Fingerprint>>);

impl Fingerprints {
    pub fn of(&self, path: &Path, is_output: bool) -> io::Result<Fingerprint> {
        let status = fs::metadata(path)?;
        let (now, key) = (describe(&status), ((status.dev(), status.ino()), is_output));
        if let Some(known) =
            self.0.lock().get(&key).filter(|it| !is_output && Fingerprint { tail: None, ..**it } == now)
        {
            return Ok(*known);
        }
        let len = if is_output { Some(now.size.min(COMPARED_OUTPUT_BYTES)) } else { Some(now.size) };
        let tail = len.filter(|len| *len <= MOST_COMPARED_BYTES && status.is_file());
        let made = Fingerprint { tail: tail.and_then(|len| Some((len, checksum_before(path, now.size, len)?))), ..now };
        self.0.lock().insert(key, made);
        Ok(made)
    }
}

/// Whether what the file had before its saved size is still there, as far as that can be told.
pub(super) fn has_same_tail(path: &Path, saved: &Fingerprint) -> bool {
    saved.tail.is_none_or(|(len, sum)| checksum_before(path, saved.size, len).is_none_or(|now| now == sum))
}

pub(super) fn is_unchanged(path: &Path, status: &Metadata, saved: &Fingerprint) -> bool {
    let now = Fingerprint { tail: saved.tail, ..describe(status) };
    now == *saved
        || now.size == saved.size
            && if saved.tail.is_some() { has_same_tail(path, saved) } else { now.modified == saved.modified }
}

/// The files of a checkpoint that is being taken.
pub(super) struct FileTable<'a> {
    pub home: &'a Home,
    pub fingerprints: &'a Fingerprints,
    pub files: Vec<format::File>,
    indices: HashMap<Inode, u32>,
    /// For the contents of unnamed files.
    room: u64,
}

impl<'a> FileTable<'a> {
    pub fn new(home: &'a Home, fingerprints: &'a Fingerprints) -> Self {
        Self { home, fingerprints, files: Vec::new(), indices: HashMap::new(), room: unnamed::MOST_BYTES }
    }

    fn add(&mut self, inode: Inode, file: impl FnOnce() -> Result<format::File>) -> Result<u32> {
        if !self.indices.contains_key(&inode) {
            self.files.push(file()?);
            self.indices.insert(inode, self.files.len() as u32 - 1);
        }
        Ok(self.indices[&inode])
    }

    /// `None` if `path` no longer names the file. Of several roles, the last in their order holds.
    pub fn add_named(&mut self, inode: Inode, path: &Path, wanted: Role) -> Result<Option<u32>> {
        if !fs::metadata(path).is_ok_and(|status| (status.dev(), status.ino()) == inode) {
            return Ok(None);
        }
        let (fingerprints, short) = (self.fingerprints, self.home.shorten(path));
        let examine = || fingerprints.of(path, wanted >= Role::Output);
        let index =
            self.add(inode, || Ok(format::File::Named { path: short, role: wanted, fingerprint: examine()? }))?;
        if let format::File::Named { role, fingerprint, .. } = &mut self.files[index as usize]
            && *role < wanted
        {
            (*role, *fingerprint) = (wanted, examine()?);
        }
        Ok(Some(index))
    }

    /// An unnamed file that is open, which `link` leads to.
    pub fn add_open(&mut self, inode: Inode, path: &Path, link: &Path, is_the_kernels: bool) -> Result<u32> {
        let (home, mut room) = (self.home, self.room);
        let index = self.add(inode, || unnamed::save(path, link, is_the_kernels, home, &mut room));
        self.room = room;
        index
    }

    /// An unnamed file that is mapped, and has at least `size` bytes. Open ones must have been added before.
    pub fn add_mapped(&mut self, inode: Inode, path: &Path, size: u64) -> Result<u32> {
        let index = self.add(inode, || Ok(unnamed::empty(path, size)))?;
        if let format::File::Unnamed { size: known, .. } = &mut self.files[index as usize]
            && known.next_multiple_of(PAGE_BYTES as u64) < size
        {
            *known = size;
        }
        Ok(index)
    }

    pub fn add_past_input(&mut self, path: &Path, fingerprint: Fingerprint) {
        self.files.push(format::File::Named { path: self.home.shorten(path), role: Role::PastInput, fingerprint });
    }
}

/// Changes nothing. The `journal` tells which differences are the program's own doing.
pub(super) fn check(files: &[format::File], home: &Home, journal: &[Entry], checks_past_inputs: bool) -> Result<()> {
    for file in files {
        let format::File::Named { path: short, role, fingerprint: saved } = file else { continue };
        let (path, change) = (home.expand(short), journal.iter().find(|it| it.path == *short).map(|it| it.change));
        let status = match (fs::metadata(&path), role) {
            (Err(_), Role::PastInput | Role::MappedOutput) => continue,
            (Err(error), _) => return Err(obstacle!("the program needs {path:?}: {error}; put it back")),
            (Ok(status), _) => status,
        };
        let is_intact = || status.len() >= saved.size && has_same_tail(&path, saved);
        match role {
            Role::PastInput if change.is_some() || !checks_past_inputs => {}
            Role::Input if matches!(change, Some(Change::Opened(_))) && is_intact() => {}
            Role::PastInput | Role::Input if is_unchanged(&path, &status, saved) => {}
            Role::PastInput | Role::Input => return Err(obstacle!("{path:?} has changed; put it back as it was")),
            Role::MappedOutput => {}
            Role::Output if is_intact() => {}
            Role::Output if status.len() < saved.size || status.ino() != saved.inode => {
                return Err(obstacle!(
                    "{path:?} no longer has the {} bytes that the program wrote; put it back",
                    saved.size
                ));
            }
            Role::Output => {
                warn_once(format!("{path:?} has been overwritten in place since the checkpoint, and stays so"))
            }
        }
    }
    Ok(())
}

/// Removes the files that the program has made since the checkpoint, and what it has added to others.
pub(super) fn undo(journal: &[Entry], home: &Home) -> Result<()> {
    for Entry { path, inode, change, .. } in journal.iter().rev() {
        let path = home.expand(path);
        let is_meant =
            |status: &Metadata| status.ino() == *inode || *inode == 0 && (status.is_dir() || status.len() == 0);
        let Some(status) = fs::symlink_metadata(&path).ok().filter(is_meant) else { continue };
        let undone = match *change {
            // It stays if somebody else has put something there.
            Change::Created if status.is_dir() => fs::remove_dir(&path).or(Ok(())),
            Change::Created => fs::remove_file(&path),
            Change::Opened(size) if status.len() > size => {
                File::options().write(true).open(&path).and_then(|it| it.set_len(size))
            }
            Change::Opened(_) | Change::Replaced => Ok(()),
        };
        undone.map_err(|error| obstacle!("cannot set {path:?} back: {error}"))?;
    }
    Ok(())
}

/// A file of the checkpoint, ready to be opened.
pub(super) struct Restored {
    pub path: PathBuf,
    /// What keeps an unnamed one in being.
    _holder: Option<File>,
}

impl Restored {
    pub fn open(&self, flags: i32) -> Result<File> {
        open_as_before(&self.path, flags)
    }
}

pub(super) fn open_as_before(path: &Path, flags: i32) -> Result<File> {
    let flags = flags & !(libc::O_CREAT | libc::O_EXCL | libc::O_TRUNC | libc::O_NOFOLLOW | libc::O_TMPFILE);
    let opened =
        nix::fcntl::open(path, OFlag::from_bits_retain(flags | libc::O_CLOEXEC | libc::O_NOCTTY), Mode::empty());
    opened.map(File::from).map_err(|errno| obstacle!("cannot open {path:?} again: {}", errno.desc()))
}

/// Cuts the outputs back, and makes the unnamed files. `lift` moves a descriptor out of the program's way.
pub(super) fn restore(
    files: &[format::File],
    home: &Home,
    lift: impl Fn(File) -> Result<File>,
) -> Result<Vec<Restored>> {
    let restore = |file: &format::File| match file {
        format::File::Named { path, role, fingerprint } => {
            let path = home.expand(path);
            if *role >= Role::Output && !fs::metadata(&path).is_ok_and(|status| status.len() == fingerprint.size) {
                let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
                let file = folder
                    .and_then(|()| File::options().write(true).create(true).truncate(false).mode(0o600).open(&path));
                file.and_then(|it| it.set_len(fingerprint.size))
                    .map_err(|error| obstacle!("cannot set {path:?} back: {error}"))?;
            }
            Ok(Restored { path, _holder: None })
        }
        format::File::Unnamed { name, folder, size, extents } => {
            let holder = lift(unnamed::restore(name, folder.as_ref().map(|it| home.expand(it)), *size, extents)?)?;
            Ok(Restored { path: link_to(&holder), _holder: Some(holder) })
        }
    };
    files.iter().map(restore).collect()
}
