//! Taking the steps of a plan. **This is the only module that changes users' files.**
//!
//! Every byte is in the folder of removed things, and on the disk there, before it leaves its place.
#![expect(clippy::disallowed_methods, reason = "changing users' files is this module's job")]

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, FallocateFlags, fallocate};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;

use super::disk::{self, Disk, RealDisk, access_of, data_in, pieces};
use super::history::History;
use super::log::{Log, copy_range};
use super::plan::{Action, Step};
use super::record::{Id, Kind, Place, Record, Stamp};
use super::removed::Removed;
use super::verify::{WAYSTATION, digest_of_the_rest};
use crate::Error;

/// The numbers of its changes in the log begin here, above the job's.
const FIRST_TICKET: u64 = 1 << 63;

pub struct SetBack<'a> {
    history: History,
    /// A checkpoint of format 1 has none.
    log: Option<Log>,
    removed: Removed<'a>,
    changed_folders: BTreeSet<PathBuf>,
}

/// A file whose bytes are being replaced, with the place that keeps those.
struct Patch<'a> {
    file: File,
    path: &'a Path,
    overwritten: Option<File>,
}

fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::SetBack(path.into(), error)
}

impl<'a> SetBack<'a> {
    pub(super) fn new(history: History, log: Option<Log>, removed: Removed<'a>) -> Self {
        Self { history, log, removed, changed_folders: BTreeSet::new() }
    }

    /// The folder, below the checkpoint's, that has what was taken out.
    pub fn finish(self) -> Option<PathBuf> {
        self.removed.name()
    }

    /// `interrupt` is called wherever a kill would leave another state behind, and an error from it ends the work.
    pub(super) fn take(
        &mut self,
        steps: Vec<Step>,
        interrupt: &mut dyn FnMut() -> io::Result<()>,
    ) -> Result<(), Error> {
        for (ticket, step) in (FIRST_TICKET..).zip(steps) {
            interrupt()?;
            let (action, bindings) = match step {
                Step::Note(record) => {
                    self.write(&record)?;
                    continue;
                }
                Step::Act(action, bindings) => (action, bindings),
            };
            self.write(&Record::Begun(ticket, bindings))?;
            interrupt()?;
            self.act(&action, interrupt)?;
            interrupt()?;
            self.write(&Record::Ended(ticket, true))?;
        }
        for folder in std::mem::take(&mut self.changed_folders) {
            // One that has moved since is among the others under its new path.
            let _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
        Ok(self.write(&Record::Undone)?)
    }

    fn write(&mut self, record: &Record) -> io::Result<()> {
        self.log.as_mut().map_or(Ok(()), |log| {
            log.add(record);
            log.flush()
        })
    }

    fn act(&mut self, action: &Action, interrupt: &mut dyn FnMut() -> io::Result<()>) -> Result<(), Error> {
        let (path, result) = match action {
            Action::Unlock(path) => return unlock(path).map_err(failed(path)),
            Action::RestoreContents(id, path) => {
                return self.restore_contents(*id, path, interrupt).map_err(failed(path));
            }
            Action::RestoreAttributes(id, path) => return self.restore_attributes(*id, path).map_err(failed(path)),
            Action::TakeOut(path) => return self.take_out(path),
            Action::DropLink(path) => (path, fs::remove_file(path)),
            Action::Move(from, to) => (to, move_to_free_name(from, to)),
            Action::Link(from, to) => (to, fs::hard_link(from, to).or_else(|_| copy_to_free_name(from, to))),
            Action::Make(path, kind) => (path, make(path, kind)),
        };
        self.changed_folders.extend(path.parent().map(Path::to_owned));
        result.map_err(failed(path))
    }

    /// Moves a file or a whole folder to the removed things.
    pub fn take_out(&mut self, path: &Path) -> Result<(), Error> {
        self.changed_folders.extend(path.parent().map(Path::to_owned));
        let moved = self.removed.place_for(path, "").and_then(|place| match fs::rename(path, &place) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                copy_tree(path, &place).and_then(|()| remove_tree(path))
            }
            moved => moved,
        });
        moved.map_err(failed(path))
    }

    /// Gives a file this size, and makes it if it is missing.
    pub fn resize(&mut self, path: &Path, size: u64) -> Result<(), Error> {
        let mut resize = || {
            if fs::symlink_metadata(path).is_err() {
                path.parent().map_or(Ok(()), fs::create_dir_all)?;
                File::options().write(true).create_new(true).mode(0o600).open(path)?;
            }
            if fs::metadata(path)?.len() == size {
                return Ok(());
            }
            let file = open_to_patch(path)?;
            self.keep_tail(&file, path, size)?;
            file.set_len(size)
        };
        resize().map_err(failed(path))
    }

    /// Gives a file the `contents` at their offsets, as far as it is long. `contents` is gone through twice.
    pub fn overwrite<I>(&mut self, path: &Path, contents: impl Fn() -> I) -> Result<(), Error>
    where
        I: Iterator<Item = Result<(u64, Vec<u8>), Error>>,
    {
        let mut patch = Patch { file: open_to_patch(path).map_err(failed(path))?, path, overwritten: None };
        let size = patch.file.metadata()?.len();
        let within = |(offset, mut bytes): (u64, Vec<u8>)| {
            bytes.truncate(size.saturating_sub(offset) as usize);
            (offset, bytes)
        };
        for piece in contents() {
            let (offset, bytes) = within(piece?);
            patch.keep_if_different(&mut self.removed, offset, &bytes).map_err(failed(path))?;
        }
        if let Some(overwritten) = &patch.overwritten {
            overwritten.sync_all()?;
            for piece in contents() {
                let (offset, bytes) = within(piece?);
                patch.write_if_different(offset, &bytes).map_err(failed(path))?;
            }
        }
        Ok(())
    }

    fn keep_tail(&mut self, file: &File, path: &Path, from: u64) -> io::Result<()> {
        let size = file.metadata()?.len();
        if size > from {
            let tail = self.removed.create_file(path, &format!(".from-byte-{from}"))?;
            copy_range(file, &(from..size), &tail, 0)?;
            tail.set_len(size - from)?;
            tail.sync_all()?;
        }
        Ok(())
    }

    fn restore_contents(
        &mut self,
        id: Id,
        path: &Path,
        interrupt: &mut dyn FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let object = self.history[id].clone();
        let (former, contents) = object.former.zip(object.contents).expect("the plan has checked that");
        let mut patch = Patch { file: open_to_patch(path)?, path, overwritten: None };
        let (size, log) = (patch.file.metadata()?.len(), self.log.as_ref().expect("contents come from a log"));
        for (extent, place) in &contents.extents {
            for part in parts_to_compare(&patch.file, &(extent.start..extent.end.min(size)), *place)? {
                patch.keep_if_different(&mut self.removed, part.start, &log.read(extent.start, *place, &part)?)?;
            }
        }
        patch.overwritten.as_ref().map_or(Ok(()), File::sync_all)?;
        self.keep_tail(&patch.file, path, former.stamp.size)?;
        interrupt()?;

        let rest = digest_of_the_rest(&RealDisk, path, &contents, size.min(former.stamp.size));
        self.write(&Record::Restoring(id, size, rest))?;
        if size != former.stamp.size {
            patch.file.set_len(former.stamp.size)?;
        }
        let log = self.log.as_ref().expect("contents come from a log");
        for (extent, place) in &contents.extents {
            for part in parts_to_compare(&patch.file, extent, *place)? {
                interrupt()?;
                let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                if *place != Place::Hole
                    || fallocate(&patch.file, hole, part.start as i64, (part.end - part.start) as i64).is_err()
                {
                    patch.write_if_different(part.start, &log.read(extent.start, *place, &part)?)?;
                }
            }
        }
        // Only the owner may set the time. A mapping's pages have yet to come back, so that file is not as it was.
        if !contents.is_mapped {
            let _ = set_time(path, former.stamp);
        }
        patch.file.sync_all()?;
        interrupt()?;
        self.write(&Record::Restored(id, Stamp::of(&patch.file.metadata()?)))
    }

    fn restore_attributes(&mut self, id: Id, path: &Path) -> io::Result<()> {
        let object = &self.history[id];
        let former = object.former.as_ref().expect("only what was there before has attributes to go back to");
        let left = object.attributes.as_ref().and_then(|attributes| attributes.left);
        let seen = access_of(&fs::symlink_metadata(path)?);
        // What follows may need rights that the job did not, as when the folder has been copied by another user.
        if seen.owner != former.access.owner && left.is_none_or(|left| left.owner != former.access.owner) {
            let _ = lchown(path, Some(former.access.owner.0), Some(former.access.owner.1));
        }
        if let Some(attributes) = &object.attributes {
            let found = RealDisk.extended_attributes(path);
            if found != attributes.extended && !matches!(object.kind, Kind::Symlink(_)) {
                let _ = unlock(path);
            }
            for (name, value) in found.iter().filter(|it| !attributes.extended.contains(it)) {
                self.removed.create_file(path, ".attribute")?.write_all_at(&[name, &b"="[..], value].concat(), 0)?;
                let _ = xattr::remove(path, OsStr::from_bytes(name));
            }
            for (name, value) in attributes.extended.iter().filter(|it| !found.contains(it)) {
                let _ = xattr::set(path, OsStr::from_bytes(name), value);
            }
        }
        if !matches!(object.kind, Kind::Symlink(_)) && access_of(&fs::metadata(path)?).mode != former.access.mode {
            fs::set_permissions(path, Permissions::from_mode(former.access.mode))?;
        }
        let _ = set_time(path, former.stamp);
        Ok(())
    }
}

/// A hole may be terabytes long, so only what has been written into it is looked at.
fn parts_to_compare(file: &File, range: &Range<u64>, place: Place) -> io::Result<Vec<Range<u64>>> {
    let parts = if place == Place::Hole { data_in(file, range)? } else { vec![range.clone()] };
    Ok(parts.into_iter().flat_map(pieces).collect())
}

impl Patch<'_> {
    fn differing(&self, offset: u64, wanted: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(Some(disk::read(&self.file, &(offset..offset + wanted.len() as u64))?).filter(|found| found != wanted))
    }

    fn keep_if_different(&mut self, removed: &mut Removed<'_>, offset: u64, wanted: &[u8]) -> io::Result<()> {
        let Some(found) = self.differing(offset, wanted)? else { return Ok(()) };
        let overwritten = self.overwritten.take().map_or_else(|| removed.create_file(self.path, ".overwritten"), Ok)?;
        self.overwritten.insert(overwritten).write_all_at(&found, offset)
    }

    fn write_if_different(&self, offset: u64, wanted: &[u8]) -> io::Result<()> {
        self.differing(offset, wanted)?.map_or(Ok(()), |_| self.file.write_all_at(wanted, offset))
    }
}

fn open_to_patch(path: &Path) -> io::Result<File> {
    open_despite_mode(path, || File::options().read(true).write(true).open(path))
}

/// A program keeps the use of a descriptor whatever the file's mode becomes. To `open` that again, the owner needs the
/// right for a moment.
pub fn open_despite_mode<T>(path: &Path, open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    open().or_else(|error| {
        let status = fs::metadata(path).ok().filter(|it| it.is_file() && error.kind() == ErrorKind::PermissionDenied);
        let Some(status) = status.filter(|_| unlock(path).is_ok()) else { return Err(error) };
        let opened = open();
        fs::set_permissions(path, status.permissions()).and(opened)
    })
}

fn unlock(path: &Path) -> io::Result<()> {
    let status = fs::metadata(path)?;
    fs::set_permissions(path, Permissions::from_mode(status.mode() | if status.is_dir() { 0o700 } else { 0o600 }))
}

fn set_time(path: &Path, stamp: Stamp) -> nix::Result<()> {
    let time = TimeSpec::new(stamp.modified.div_euclid(1_000_000_000), stamp.modified.rem_euclid(1_000_000_000));
    utimensat(AT_FDCWD, path, &TimeSpec::UTIME_OMIT, &time, UtimensatFlags::NoFollowSymlink)
}

fn make(path: &Path, kind: &Kind) -> io::Result<()> {
    match kind {
        Kind::File => File::options().write(true).create_new(true).mode(0o600).open(path).map(drop),
        Kind::Folder => DirBuilder::new().mode(0o700).create(path),
        Kind::Symlink(target) => symlink(OsStr::from_bytes(target), path),
        Kind::Special(kind, device) => {
            Ok(mknod(path, SFlag::from_bits_retain(*kind), Mode::S_IRUSR | Mode::S_IWUSR, *device)?)
        }
    }
}

/// Network file systems lack `RENAME_NOREPLACE`, so it looks first.
fn move_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    if fs::symlink_metadata(to).is_ok() {
        return Err(ErrorKind::AlreadyExists.into());
    }
    match fs::rename(from, to) {
        Err(error) if error.kind() == ErrorKind::CrossesDevices => copy_to_free_name(from, to),
        moved => moved,
    }
}

/// The name appears only with the whole file.
fn copy_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    let unfinished = to.with_file_name(format!("{WAYSTATION}copy"));
    let _ = fs::remove_file(&unfinished);
    copy_tree(from, &unfinished)?;
    move_to_free_name(&unfinished, to)
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    let status = RealDisk.status(from)?.ok_or(ErrorKind::NotFound)?;
    match make(to, &status.kind) {
        // A device or a socket has no contents to keep.
        Err(_) if matches!(status.kind, Kind::Special(..)) => return Ok(()),
        made => made?,
    }
    if status.kind == Kind::Folder {
        unlock(from).or_else(|_| fs::read_dir(from).map(drop))?;
        fs::read_dir(from)?
            .try_for_each(|entry| entry.and_then(|it| copy_tree(&it.path(), &to.join(it.file_name()))))?;
    } else if status.kind == Kind::File {
        let copy = File::options().write(true).open(to)?;
        copy_range(&open_despite_mode(from, || File::open(from))?, &(0..status.stamp.size), &copy, 0)?;
        copy.set_len(status.stamp.size)?;
        copy.set_permissions(Permissions::from_mode(status.access.mode))?;
        copy.sync_all()?;
    }
    Ok(set_time(to, status.stamp)?)
}

/// Also where its folders are read-only.
pub(crate) fn remove_tree(path: &Path) -> io::Result<()> {
    if !fs::symlink_metadata(path)?.is_dir() {
        return fs::remove_file(path);
    }
    let _ = unlock(path);
    fs::read_dir(path)?.try_for_each(|entry| remove_tree(&entry?.path()))?;
    fs::remove_dir(path)
}
