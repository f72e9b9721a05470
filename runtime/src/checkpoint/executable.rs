//! The file that /proc/self/exe leads to, once its name is gone or another file's.

use std::fs::File;
use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use dex_checkpoint::format::{self, Backing, Checkpoint, Member, UnnamedFile};
use dex_dsm::PAGE_BYTES;

use super::files::{FileTable, Restored, link_to};
use super::mappings::{Layout, MappedFile};
use super::unnamed;
use crate::origin::{Process, is_shown_as_deleted};

/// The runtime's descriptor of it, if it has no name. Its mappings alone would not give the whole file back.
pub(super) fn without_a_name(process: &Process, layout: &Layout) -> Option<RawFd> {
    let status = std::fs::metadata(link_to(&process.executable?)).ok()?;
    let is_it =
        |file: &MappedFile| matches!(file, MappedFile::Unnamed(inode, ..) if *inode == (status.dev(), status.ino()));
    process.executable.filter(|_| layout.files.iter().any(is_it))
}

/// One that is too large is left out, since few programs open theirs and all need checkpoints.
pub(super) fn save(number: RawFd, files: &mut FileTable<'_>, saved: &mut Checkpoint) {
    let link = link_to(&number);
    let (Ok(status), Ok(path)) = (std::fs::metadata(&link), link.read_link()) else { return };
    let inode = (status.dev(), status.ino());
    if !files.has(inode)
        && let Ok(index) = files.add_open(inode, &path, &link, false)
    {
        saved.unnamed_files.push((index, UnnamedFile { mode: status.mode() & !libc::S_IFMT, seals: 0 }));
    }
}

/// `path` is what the kernel called it. If that is no name, it is the file that the program's code is mapped from.
pub(super) fn open(path: &Path, member: &Member, saved: &Checkpoint, files: &[Restored]) -> Option<File> {
    if !is_shown_as_deleted(path) && !unnamed::is_deleted_on_nfs(path) {
        return File::open(path).ok();
    }
    let code = member.process.layout.code.0 / PAGE_BYTES as u64;
    let mapping = member.mappings.iter().find(|it| (it.pages.0..it.pages.1).contains(&code))?;
    let Backing::File { index, .. } = mapping.backing else { return None };
    let is_left_out =
        matches!(&saved.files[index as usize], format::File::Unnamed { extents, .. } if extents.is_empty());
    files[index as usize].open(libc::O_RDONLY).ok().filter(|_| !is_left_out)
}
