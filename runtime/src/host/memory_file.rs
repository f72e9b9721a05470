//! Files that exist only in memory.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Seek, Write};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};

/// A descriptor from which `contents` can be read. It is closed on exec.
///
/// Beyond `ulimit -f` a file would raise SIGXFSZ, so it is then a pipe, which usually holds up to 1 MiB.
pub fn memory_file(name: &CStr, contents: &[u8]) -> io::Result<File> {
    if contents.len() as u64 > getrlimit(Resource::RLIMIT_FSIZE)?.0 {
        let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC)?;
        fcntl(&writer, FcntlArg::F_SETPIPE_SZ(contents.len().try_into().unwrap_or(i32::MAX))).or(Err(Errno::EFBIG))?;
        return File::from(writer).write_all(contents).map(|()| reader.into());
    }
    let mut file = File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    file.write_all(contents).and_then(|()| file.rewind())?;
    fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK))?;
    Ok(file)
}
