//! Files that have no name to be opened by: deleted ones, memory files, and those that the kernel makes up.
#![expect(clippy::disallowed_methods, reason = "it writes only files that it has made, and that have no name")]

use std::ffi::CString;
use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use dex_checkpoint::format::{self, UnnamedFile};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{Whence, lseek};

use super::{Result, checkpoint_error};
use crate::origin::Home;

/// In all. Their contents are part of the checkpoint's state, which is written whole.
pub(super) const MOST_BYTES: u64 = 256 << 20;
const MEMORY_FILE_PREFIX: &[u8] = b"/memfd:";
const LONGEST_MEMORY_FILE_NAME: usize = 249;

type Extents = Vec<(u64, Vec<u8>)>;
/// An offset and the contents there.
type Piece = std::result::Result<(u64, Vec<u8>), dex_checkpoint::Error>;

fn name_of(path: &Path) -> Vec<u8> {
    let name = path.as_os_str().as_bytes();
    let name = name.strip_prefix(MEMORY_FILE_PREFIX).unwrap_or(name);
    name.strip_suffix(b" (deleted)").unwrap_or(name).to_vec()
}

/// Whether the kernel's name for a file is that of a path.
pub(super) fn was_on_disk(path: &Path) -> bool {
    path.is_absolute() && !path.as_os_str().as_bytes().starts_with(MEMORY_FILE_PREFIX)
}

/// NFS gives a file that is deleted while it is open such a name, until it is closed.
pub(super) fn is_deleted_on_nfs(path: &Path) -> bool {
    let digits = path.file_name().and_then(|name| name.as_bytes().strip_prefix(b".nfs"));
    digits.is_some_and(|digits| digits.len() == 24 && digits.iter().all(u8::is_ascii_hexdigit))
}

pub(super) fn empty(path: &Path, size: u64) -> format::File {
    format::File::Unnamed { name: name_of(path), folder: None, size, extents: Vec::new() }
}

/// Its contents are taken from the `room`.
pub(super) fn save(
    path: &Path,
    link: &Path,
    is_the_kernels: bool,
    home: &Home,
    room: &mut u64,
) -> Result<format::File> {
    let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(link);
    let read = opened.and_then(|file| if is_the_kernels { read_whole(&file) } else { read_extents(&file, room) });
    let (size, extents) = read.map_err(|error| match error.kind() {
        io::ErrorKind::FileTooLarge => {
            checkpoint_error!("{path:?} takes the program's unnamed files past {} MiB", MOST_BYTES >> 20)
        }
        _ => checkpoint_error!("cannot read {path:?}, which the program has open: {error}"),
    })?;
    let folder = path
        .parent()
        .filter(|_| !is_the_kernels && was_on_disk(path) && !super::services::is_cache(path))
        .map(|folder| home.shorten(folder));
    Ok(format::File::Unnamed { name: name_of(path), folder, size, extents })
}

/// The kernel's files do not know their sizes.
fn read_whole(file: &File) -> io::Result<(u64, Extents)> {
    let mut contents = Vec::new();
    file.take(MOST_BYTES).read_to_end(&mut contents).map(|size| (size as u64, vec![(0, contents)]))
}

fn read_extents(file: &File, room: &mut u64) -> io::Result<(u64, Extents)> {
    let (mut extents, mut end) = (Vec::new(), 0);
    loop {
        let start = match lseek(file, end, Whence::SeekData) {
            Err(nix::errno::Errno::ENXIO) => return Ok((file.metadata()?.len(), extents)),
            found => found?,
        };
        end = lseek(file, start, Whence::SeekHole)?;
        *room = room.checked_sub((end - start) as u64).ok_or(io::ErrorKind::FileTooLarge)?;
        let mut contents = vec![0; (end - start) as usize];
        file.read_exact_at(&mut contents, start as u64)?;
        extents.push((start as u64, contents));
    }
}

/// One that was on a disk goes there again if it can, since it may grow larger than memory.
pub(super) fn restore(name: &[u8], folder: Option<PathBuf>, size: u64, extents: &Extents) -> Result<File> {
    let file = match folder.and_then(|folder| tempfile::tempfile_in(folder).ok()) {
        Some(file) => file,
        None => {
            let name = CString::new(&name[name.len().saturating_sub(LONGEST_MEMORY_FILE_NAME)..])?;
            memfd_create(&*name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?.into()
        }
    };
    extents.iter().try_for_each(|(offset, contents)| file.write_all_at(contents, *offset))?;
    Ok(file.set_len(size).map(|()| file)?)
}

/// Pieces that are right are left alone, so that holes stay holes.
pub(super) fn fill(file: &File, contents: impl Iterator<Item = Piece>) -> Result<()> {
    let size = file.metadata()?.len();
    for piece in contents {
        let (offset, mut wanted) = piece?;
        wanted.truncate(size.saturating_sub(offset) as usize);
        let mut found = vec![0; wanted.len()];
        file.read_exact_at(&mut found, offset)?;
        if found != wanted {
            file.write_all_at(&wanted, offset)?;
        }
    }
    Ok(())
}

/// Last of all, since they may forbid opening or mapping it.
pub(super) fn give_traits(file: &File, &UnnamedFile { mode, seals }: &UnnamedFile) -> Result<()> {
    if file.metadata()?.mode() & !libc::S_IFMT != mode {
        file.set_permissions(Permissions::from_mode(mode))?;
    }
    if fcntl(file, FcntlArg::F_GET_SEALS).is_ok_and(|has| seals & !has != 0) {
        fcntl(file, FcntlArg::F_ADD_SEALS(SealFlag::from_bits_retain(seals)))?;
    }
    Ok(())
}
