//! Telling the job's [`FileHistory`] of the calls that make, open and replace files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use dex_checkpoint::Change;

use super::procfs::open_flags;
use crate::arch::Syscall;
use crate::host::SysResult;
use crate::node::PATH_MAX;
use crate::origin::{FileHistory, Shadow};

/// Runs `make`, which makes the call.
pub fn record(shadow: &mut Shadow, call: Syscall, make: impl FnOnce(&mut Shadow) -> SysResult) -> SysResult {
    let Some(history) = shadow.process.checkpointing.map(|it| &it.history) else { return make(shadow) };
    match call.number {
        libc::SYS_open | libc::SYS_creat => open(shadow, history, call, 0, make),
        libc::SYS_openat | libc::SYS_openat2 => open(shadow, history, call, 1, make),
        libc::SYS_mkdir | libc::SYS_mkdirat => {
            let path = note_if_new(shadow, history, &call, usize::from(call.number == libc::SYS_mkdirat));
            make(shadow).inspect(|_| note_named(history, path, Change::Created))
        }
        libc::SYS_rename | libc::SYS_renameat | libc::SYS_renameat2 => {
            let is_plain = call.number == libc::SYS_rename;
            let path = whole_path(shadow, &call, if is_plain { 1 } else { 3 }, !is_plain);
            note_named(history, path, Change::Replaced);
            make(shadow)
        }
        libc::SYS_eventfd2 if call.int(1) & libc::EFD_SEMAPHORE != 0 => {
            make(shadow).inspect(|_| history.note_semaphore())
        }
        _ => make(shadow),
    }
}

/// The path that argument `index` names, as the kernel would spell it.
fn whole_path(shadow: &mut Shadow, call: &Syscall, index: usize, has_folder: bool) -> Option<PathBuf> {
    let name = shadow.memory.read_string(call.addr(index), PATH_MAX).ok()?;
    let folder = match has_folder.then(|| call.int(index - 1)) {
        None | Some(libc::AT_FDCWD) => ".".into(),
        Some(folder) => shadow.process.descriptors.identify(folder).ok()?.path,
    };
    let path = folder.join(OsStr::from_bytes(name.as_bytes()));
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
}

/// The entry comes before the file, and so has no inode, in case the job is killed in between.
fn note_if_new(shadow: &mut Shadow, history: &FileHistory, call: &Syscall, index: usize) -> Option<PathBuf> {
    let path = whole_path(shadow, call, index, index > 0).filter(|path| path.symlink_metadata().is_err())?;
    history.note_change(path.clone(), 0, Change::Created);
    Some(path)
}

fn note_named(history: &FileHistory, path: Option<PathBuf>, change: Change) {
    if let Some((status, path)) = path.and_then(|path| Some((path.symlink_metadata().ok()?, path))) {
        history.note_change(path, status.ino(), change);
    }
}

fn open(
    shadow: &mut Shadow,
    history: &FileHistory,
    call: Syscall,
    index: usize,
    make: impl FnOnce(&mut Shadow) -> SysResult,
) -> SysResult {
    let flags = open_flags(shadow, &call).unwrap_or(libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC);
    let is_new = flags & libc::O_CREAT != 0 && note_if_new(shadow, history, &call, index).is_some();
    let (opened, descriptors) = (make(shadow)?, &shadow.process.descriptors);
    let is_named_file = |status: &libc::stat| status.st_mode & libc::S_IFMT == libc::S_IFREG && status.st_nlink > 0;
    let status = descriptors.status(opened as i32).ok().filter(is_named_file).filter(|_| flags & libc::O_PATH == 0);
    let Some((status, file)) = status.and_then(|status| Some((status, descriptors.identify(opened as i32).ok()?)))
    else {
        return Ok(opened);
    };
    match flags {
        _ if descriptors.emulable_path(opened as i32).is_some() => {}
        _ if is_new => history.note_change(file.path, file.inode, Change::Created),
        _ if flags & libc::O_TRUNC != 0 => history.note_change(file.path, file.inode, Change::Replaced),
        _ if flags & libc::O_ACCMODE == libc::O_RDONLY => history.note_input(file.path, None),
        _ => history.note_change(file.path, file.inode, Change::Opened(status.st_size as u64)),
    }
    Ok(opened)
}
