//! The regular files that the program has open, has mapped or has read, and telling whether they are still the same.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dex_checkpoint::checksum;
use dex_checkpoint::format::{self, Backing, Checkpoint, Fingerprint, Object, Role};
use dex_checkpoint::undo::{FormerFile, SetBack, Stamp, Target, Undo, open_despite_mode};
use dex_dsm::{Inode, PAGE_BYTES};
use nix::fcntl::OFlag;
use nix::sys::stat::Mode;
use parking_lot::Mutex;

use super::{CheckpointError, Plan, Result, checkpoint_error, services, unnamed};
use crate::origin::{Home, Reply, Request, UndoLink};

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
fn checksum_before(file: &FormerFile<'_>, end: u64, len: u64) -> Option<u64> {
    file.read(&(end - len..end)).ok().map(|bytes| checksum(&bytes))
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
        let made = Fingerprint {
            tail: tail.and_then(|len| Some((len, checksum_before(&FormerFile::as_it_is(path).ok()?, now.size, len)?))),
            ..now
        };
        self.0.lock().insert(key, made);
        Ok(made)
    }

    /// `None` if the input is gone, as it also is once its name leads to a folder or through a link.
    pub fn of_past_input(&self, path: &Path) -> Option<Fingerprint> {
        let is_there = path.is_file() && path.canonicalize().is_ok_and(|real| real == path);
        is_there.then(|| self.of(path, false).ok())?
    }
}

/// Whether what the file had before its saved size is still there, as far as that can be told.
pub(super) fn has_same_tail(file: &FormerFile<'_>, saved: &Fingerprint) -> bool {
    saved.tail.is_none_or(|(len, sum)| checksum_before(file, saved.size, len).is_none_or(|now| now == sum))
}

fn has_same_stamp(file: &FormerFile<'_>, saved: &Fingerprint) -> bool {
    Stamp::new(saved.size, saved.modified).is_kept_in(file.stamp)
}

pub(super) fn is_unchanged(file: &FormerFile<'_>, saved: &Fingerprint) -> bool {
    let is_untouched = |status: Metadata| Fingerprint { tail: saved.tail, ..describe(&status) } == *saved;
    fs::metadata(&file.path).is_ok_and(is_untouched)
        || file.stamp.size == saved.size
            && if saved.tail.is_some() { has_same_tail(file, saved) } else { has_same_stamp(file, saved) }
}

/// A name of a file whose `path` may be of one that has been deleted, and whether the undo log has a link to it.
pub(super) fn name_of(undo: &UndoLink, inode: Inode, path: &Path, is_linked: bool) -> (Option<PathBuf>, bool) {
    let is_there = || fs::metadata(path).is_ok_and(|status| (status.dev(), status.ino()) == inode);
    if services::is_cache(path) {
        return (None, false);
    } else if !unnamed::is_deleted_on_nfs(path) && is_there() {
        return (Some(path.into()), false);
    } else if !unnamed::was_on_disk(path) {
        return (None, false);
    }
    match undo.ask(&Request::FindName(Target { inode, path: path.into(), is_linked })) {
        Reply::Name(name, is_kept) => (name.filter(|name| !unnamed::is_deleted_on_nfs(name)), is_kept),
        _ => (None, false),
    }
}

/// The files of a checkpoint that is being taken.
pub(super) struct FileTable<'a> {
    pub home: &'a Home,
    pub fingerprints: &'a Fingerprints,
    pub undo: &'a UndoLink,
    pub files: Vec<format::File>,
    indices: HashMap<Inode, u32>,
    /// For the contents of unnamed files.
    room: u64,
}

impl<'a> FileTable<'a> {
    pub fn new(home: &'a Home, fingerprints: &'a Fingerprints, undo: &'a UndoLink) -> Self {
        Self { home, fingerprints, undo, files: Vec::new(), indices: HashMap::new(), room: unnamed::MOST_BYTES }
    }

    fn add(&mut self, inode: Inode, file: impl FnOnce() -> Result<format::File>) -> Result<u32> {
        if !self.indices.contains_key(&inode) {
            self.files.push(file()?);
            self.indices.insert(inode, self.files.len() as u32 - 1);
        }
        Ok(self.indices[&inode])
    }

    pub fn has(&self, inode: Inode) -> bool {
        self.indices.contains_key(&inode)
    }

    /// Of several roles, the last in their order holds.
    pub fn add_named(&mut self, inode: Inode, path: &Path, wanted: Role) -> Result<u32> {
        let (fingerprints, short) = (self.fingerprints, self.home.shorten(path));
        let examine = || fingerprints.of(path, wanted >= Role::Output);
        let index =
            self.add(inode, || Ok(format::File::Named { path: short, role: wanted, fingerprint: examine()? }))?;
        if let format::File::Named { role, fingerprint, .. } = &mut self.files[index as usize]
            && *role < wanted
        {
            (*role, *fingerprint) = (wanted, examine()?);
        }
        Ok(index)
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

/// For each file of the checkpoint, whether the program can store to it through a mapping.
fn mapped_for_writing(saved: &Checkpoint) -> Vec<bool> {
    let mut is_mapped = vec![false; saved.files.len()];
    for mapping in saved.mappings() {
        if let Backing::File { index, may_write: true, .. } = mapping.backing {
            is_mapped[index as usize] = true;
        }
    }
    is_mapped
}

/// A kill can come between a checkpoint and the log's note of its mappings. If such a file has been written since, nothing
/// shows whether a killed resumption did that or somebody else.
pub(super) fn has_unexplained_mapped_file(saved: &Checkpoint, home: &Home, undo: &Undo<'_>) -> bool {
    let is_unexplained = |file: &format::File| {
        let format::File::Named { path, fingerprint, .. } = file else { return false };
        undo.former(&home.expand(path)).is_ok_and(|it| !it.is_known_as_mapped() && !has_same_stamp(&it, fingerprint))
    };
    saved.files.iter().zip(mapped_for_writing(saved)).any(|(file, is_mapped)| is_mapped && is_unexplained(file))
}

/// Changes nothing. The files are judged as `undo` would leave them.
pub(super) fn check(saved: &Checkpoint, plan: &Plan, undo: &Undo<'_>) -> Result<()> {
    let is_mapped = mapped_for_writing(saved);
    let mut is_only_appended = Vec::from_iter(is_mapped.iter().map(|is_mapped| !is_mapped));
    for description in &saved.descriptors.descriptions {
        if let Object::File(index) = description.object {
            is_only_appended[index as usize] &= description.flags & libc::O_APPEND != 0;
        }
    }
    for (index, file) in saved.files.iter().enumerate() {
        let format::File::Named { path, role, fingerprint: saved } = file else { continue };
        let path = plan.home.expand(path);
        let file = match (undo.former(&path), role) {
            (Err(_), Role::PastInput | Role::MappedOutput) => continue,
            (Err(error), _) => return Err(checkpoint_error!("the program needs {path:?}: {error}; put it back")),
            (Ok(file), _) => file,
        };
        let is_same_output = || {
            // Only the end of a large one is compared. Its time tells of the rest, unless it is a copy.
            let is_copy = || !fs::metadata(&file.path).is_ok_and(|status| status.ino() == saved.inode);
            let is_start_trusted = saved.size <= COMPARED_OUTPUT_BYTES || has_same_stamp(&file, saved) || is_copy();
            let has_its_size = file.stamp.size == saved.size;
            is_mapped[index] && has_its_size
                || (has_its_size && is_start_trusted || is_only_appended[index] && file.stamp.size >= saved.size)
                    && has_same_tail(&file, saved)
        };
        match role {
            Role::PastInput if plan.rollback.is_some() => {}
            Role::PastInput | Role::Input if is_unchanged(&file, saved) => {}
            Role::PastInput | Role::Input => {
                return Err(checkpoint_error!("{path:?} has changed; put it back as it was"));
            }
            // The checkpoint has all of it. A resumption that was killed while it made the file again has left it empty.
            Role::MappedOutput if [0, saved.size].contains(&file.stamp.size) || plan.schedule.sets_back_anyway => {}
            Role::MappedOutput => return Err(changed_by_others(&path)),
            _ if is_same_output() || plan.schedule.sets_back_anyway && file.stamp.size >= saved.size => {}
            _ => return Err(changed_by_others(&path)),
        }
    }
    Ok(())
}

fn changed_by_others(path: &Path) -> CheckpointError {
    checkpoint_error!(
        "somebody else has changed {path:?}, which the program has open; nothing has been changed; put it back as it was, \
         or give --set-back-anyway to go on with it as it is, or remove the folder's files dexrun-checkpoint.* to start \
         afresh"
    )
}

/// A file of the checkpoint, ready to be opened.
pub(super) struct Restored {
    pub path: PathBuf,
    /// What keeps an unnamed one in being.
    pub holder: Option<File>,
}

impl Restored {
    pub fn open(&self, flags: i32) -> Result<File> {
        open_as_before(&self.path, flags)
    }
}

pub(super) fn open_as_before(path: &Path, flags: i32) -> Result<File> {
    let flags = flags & !(libc::O_CREAT | libc::O_EXCL | libc::O_TRUNC | libc::O_NOFOLLOW | libc::O_TMPFILE);
    let flags = OFlag::from_bits_retain(flags | libc::O_CLOEXEC | libc::O_NOCTTY);
    let opened = open_despite_mode(path, || Ok(nix::fcntl::open(path, flags, Mode::empty())?));
    opened.map(File::from).map_err(|error| checkpoint_error!("cannot open {path:?} again: {error}"))
}

/// Makes the unnamed files, and gives those that are mapped whole their sizes.
/// `lift` moves a descriptor out of the program's way.
pub(super) fn restore(
    files: &[format::File],
    home: &Home,
    steps: &mut SetBack<'_>,
    lift: impl Fn(File) -> Result<File>,
) -> Result<Vec<Restored>> {
    let restore = |file: &format::File| match file {
        format::File::Named { path, role, fingerprint } => {
            let path = home.expand(path);
            if *role == Role::MappedOutput {
                steps.resize(&path, fingerprint.size)?;
            }
            Ok(Restored { path, holder: None })
        }
        format::File::Unnamed { name, folder, size, extents } => {
            let holder = lift(unnamed::restore(name, folder.as_ref().map(|it| home.expand(it)), *size, extents)?)?;
            Ok(Restored { path: link_to(&holder), holder: Some(holder) })
        }
    };
    files.iter().map(restore).collect()
}
