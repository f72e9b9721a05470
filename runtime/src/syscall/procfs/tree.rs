//! Paths and open folders in the [`sysfs`] trees, which exist only here.
//!
//! An open folder is a real one of /sys. Its offset says which of ours it stands for and how far it has been read, so
//! `dup` and `close` need no following.

use std::ffi::{CStr, CString};
use std::os::fd::{BorrowedFd, RawFd};

use nix::unistd::{Whence, lseek};

use super::sysfs::{self, Entry};
use crate::arch::Syscall;
use crate::host::{EINVAL, SysResult, require};
use crate::origin::{Process, Shadow};

/// An offset is this bit, then the folder's number, then the entries that have been read.
const OURS: i64 = 1 << 30;
const POSITIONS: i64 = 1 << 12;

pub(super) struct Found {
    pub entry: Entry,
    parts: Vec<String>,
}

impl Found {
    fn at(process: &Process, parts: Vec<String>) -> Option<Self> {
        Some(Self { entry: sysfs::entry(process, &borrowed(&parts))?, parts })
    }

    pub(super) fn stand_in(&self) -> CString {
        CString::new(sysfs::stand_in(&self.entry, self.parts.len())).expect("it is made of parts of C strings")
    }

    /// Makes `descriptor`, which is open on the stand-in, this folder.
    pub(super) fn mark(&self, process: &Process, descriptor: RawFd) -> SysResult<()> {
        let mut folders = process.opened_sysfs_folders.lock();
        let number = folders.iter().position(|folder| *folder == self.parts).unwrap_or_else(|| {
            folders.push(self.parts.clone());
            folders.len() - 1
        });
        seek_to(descriptor, OURS + number as i64 * POSITIONS, Whence::SeekSet).map(drop)
    }
}

fn borrowed(parts: &[String]) -> Vec<&str> {
    parts.iter().map(String::as_str).collect()
}

fn seek_to(descriptor: RawFd, offset: i64, whence: Whence) -> SysResult<i64> {
    // SAFETY: the caller has seen it open, and if another thread closes it, the call only fails.
    Ok(lseek(unsafe { BorrowedFd::borrow_raw(descriptor) }, offset, whence)?)
}

/// The folder that `descriptor` stands for, and its offset. `real_path` is the kernel's.
fn open_folder(process: &Process, descriptor: RawFd, real_path: &str) -> Option<(Vec<String>, i64)> {
    sysfs::FOLDER_STAND_INS.contains(&real_path).then_some(())?;
    let offset = seek_to(descriptor, 0, Whence::SeekCur).ok().filter(|offset| *offset >= OURS)?;
    Some((process.opened_sysfs_folders.lock().get(((offset - OURS) / POSITIONS) as usize)?.clone(), offset))
}

/// Where a relative path starts, if it could lead into the trees from there.
fn start_of(process: &Process, folder: RawFd, path: &str) -> Option<String> {
    match process.descriptors.emulable_path(folder) {
        Some(real) => Some(open_folder(process, folder, &real).map_or(real, |(parts, _)| parts.join("/"))),
        None if !path.contains("devices/") => None,
        None if folder == libc::AT_FDCWD => std::env::current_dir().ok()?.into_os_string().into_string().ok(),
        None => process.descriptors.identify(folder).ok()?.path.into_os_string().into_string().ok(),
    }
}

/// `None` if the path does not lead into the trees. `follows` is for a link at its end.
pub(super) fn find(process: &Process, folder: RawFd, path: &CStr, follows: bool) -> Option<Found> {
    let path = path.to_str().ok().filter(|path| !path.is_empty())?;
    let whole = match path.starts_with('/') {
        true => path.contains("/sys/").then(|| path.to_owned())?,
        false => format!("{}/{path}", start_of(process, folder, path)?),
    };
    let mut rest: Vec<String> = whole.rsplit('/').map(String::from).collect();
    let mut parts = Vec::new();
    while let Some(part) = rest.pop() {
        match part.as_str() {
            "" | "." => continue,
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
        let link = sysfs::link_target(process.node.machine, &borrowed(&parts));
        if let Some(target) = link.filter(|_| follows || !rest.is_empty()) {
            parts.pop();
            rest.extend(target.rsplit('/').map(String::from));
        }
    }
    Found::at(process, parts)
}

/// `lseek` on one of our folders, as `rewinddir` and `seekdir` make it.
pub(super) fn seek(process: &Process, call: &Syscall) -> Option<SysResult> {
    (!process.opened_sysfs_folders.lock().is_empty()).then_some(())?;
    let (_, offset) = open_folder(process, call.int(0), &process.descriptors.emulable_path(call.int(0))?)?;
    let from = if call.int(2) == libc::SEEK_CUR { offset % POSITIONS } else { 0 };
    let position = from.saturating_add(call.args[1] as i64);
    let sought = require((0..POSITIONS).contains(&position), EINVAL)
        .and_then(|()| seek_to(call.int(0), offset - offset % POSITIONS + position, Whence::SeekSet));
    Some(sought.map(|_| position as u64))
}

/// `getdents64` and `getdents` on one of our folders.
pub(super) fn list(shadow: &mut Shadow, call: &Syscall, real_path: &str) -> Option<SysResult> {
    let process = shadow.process;
    let (parts, mut offset) = open_folder(process, call.int(0), real_path)?;
    let Entry::Folder(names) = Found::at(process, parts.clone())?.entry else { return None };
    let mut listing = Vec::new();
    for name in [".", ".."].into_iter().chain(borrowed(&names)).skip((offset % POSITIONS) as usize) {
        let kind = match sysfs::entry(process, &[borrowed(&parts), vec![name]].concat()) {
            _ if name.starts_with('.') => Some(libc::DT_DIR),
            Some(Entry::Folder(_)) => Some(libc::DT_DIR),
            Some(Entry::Link(_)) => Some(libc::DT_LNK),
            Some(Entry::File(_) | Entry::Real(_)) => Some(libc::DT_REG),
            Some(Entry::Missing) | None => None,
        };
        let record = kind.map_or_else(Vec::new, |kind| record(call.number, offset + 1, kind, name));
        if listing.len() + record.len() > call.args[2] as u32 as usize {
            if listing.is_empty() {
                return Some(Err(EINVAL));
            }
            break;
        }
        listing.extend(record);
        offset += 1;
    }
    let listed =
        shadow.memory.write(call.addr(1), &listing).and_then(|()| seek_to(call.int(0), offset, Whence::SeekSet));
    Some(listed.map(|_| listing.len() as u64))
}

/// A `linux_dirent64`, or the older kind, which has its type last.
pub(super) fn record(number: i64, next_offset: i64, kind: u8, name: &str) -> Vec<u8> {
    let (len, is_64) = ((20 + name.len()).next_multiple_of(8), number == libc::SYS_getdents64);
    let (inode, position) = (next_offset.to_ne_bytes(), (next_offset % POSITIONS).to_ne_bytes());
    let mut record =
        [&inode[..], &position, &(len as u16).to_ne_bytes(), &[kind][..is_64.into()], name.as_bytes()].concat();
    record.resize(len, 0);
    if !is_64 {
        record[len - 1] = kind;
    }
    record
}
