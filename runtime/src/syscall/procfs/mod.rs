//! What the program reads about itself and its CPUs in /proc and /sys, where the origin's kernel would describe dexrun.
//!
//! A file is first opened for real and then recognised by the path that the kernel gives it, so any spelling works.
//! Its descriptor is then replaced by one for a memory file with the program's version.

mod machine;
mod own;

use std::ffi::CStr;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;

use dex_migrate::Tid;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::shape::Arg::{Fd, Filled, InOut, Int, Text};
use super::shape::Len::{Bytes, Items};
use crate::arch::Syscall;
use crate::host::{EINVAL, ENOENT, SysResult, require};
use crate::node::PATH_MAX;
use crate::origin::{Shadow, is_own_executable, own_proc_entry};

/// `readlink` and `readlinkat`.
pub fn readlink(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let call = match call.number {
        libc::SYS_readlink => {
            Syscall::new(libc::SYS_readlinkat, &[libc::AT_FDCWD as u64, call.args[0], call.args[1], call.args[2]])
        }
        _ => call,
    };
    require(call.int(3) > 0, EINVAL)?;
    if !is_own_executable(&shadow.memory.read_string(call.addr(1), PATH_MAX)?) {
        return shadow.forward(call, &[Fd, Text, Filled(Items(3, 1))]);
    }
    let target = shadow.process.image.executable.as_os_str().as_bytes();
    let target = &target[..target.len().min(call.int(3) as usize)];
    shadow.memory.write(call.addr(2), target).map(|()| target.len() as u64)
}

/// `stat` and its kin. Asked about the link itself, /proc/self/exe must stay one.
pub fn stat_link(shadow: &mut Shadow, call: Syscall) -> SysResult {
    match call.number {
        libc::SYS_newfstatat if call.int(3) & libc::AT_SYMLINK_NOFOLLOW != 0 => {
            shadow.forward(call, &[Fd, Text, InOut(Bytes(144))])
        }
        libc::SYS_statx if call.int(2) & libc::AT_SYMLINK_NOFOLLOW != 0 => {
            shadow.forward(call, &[Fd, Text, Int, Int, InOut(Bytes(256))])
        }
        _ => shadow.forward_as_listed(call),
    }
}

pub fn access(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let path = shadow.memory.read_string(call.addr(0), PATH_MAX);
    let is_preloaded = call.int(1) == libc::R_OK && path.is_ok_and(|path| shadow.process.image.preload.has_file(&path));
    if is_preloaded { Ok(0) } else { shadow.forward_as_listed(call) }
}

/// `open`, `openat` and `openat2`.
pub fn open(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (path_index, flags) = match call.number {
        libc::SYS_open => (0, call.int(1)),
        libc::SYS_openat => (1, call.int(2)),
        _ => (1, shadow.memory.get::<i32>(call.addr(2))?),
    };
    if flags & (libc::O_ACCMODE | libc::O_PATH | libc::O_DIRECTORY) != libc::O_RDONLY || shadow.vfork_child.is_some() {
        return shadow.forward_as_listed(call);
    }
    let name = shadow.memory.read_string(call.addr(path_index), PATH_MAX).ok();
    if let Some(contents) = name.as_ref().and_then(|name| shadow.process.image.preload.open(name)) {
        return substitute(c"dexrun-malloc", &contents, None, flags & libc::O_CLOEXEC);
    }
    let opened = shadow.forward_as_listed(call);
    // The program has CPUs that the origin's machine has not.
    let path = match opened {
        Ok(descriptor) => shadow.process.descriptors.emulable_path(descriptor as RawFd),
        Err(ENOENT) => name.and_then(|name| name.into_string().ok()).filter(|path| path.starts_with(machine::CPUS)),
        Err(_) => None,
    };
    let contents = path.and_then(|path| match own_proc_entry(&path) {
        Some((tid, entry)) => own::contents(shadow, tid.unwrap_or(Tid(shadow.node.pid)), tid.is_none(), entry, &path),
        None => machine::contents(shadow.process, &path).map(String::into_bytes),
    });
    contents.map_or(opened, |contents| substitute(c"dexrun", &contents, opened.ok(), flags & libc::O_CLOEXEC))
}

fn substitute(name: &CStr, contents: &[u8], opened: Option<u64>, close_on_exec: i32) -> SysResult {
    let flags = if close_on_exec == 0 && opened.is_none() { MFdFlags::empty() } else { MFdFlags::MFD_CLOEXEC };
    let made = memfd_create(name, flags | MFdFlags::MFD_ALLOW_SEALING).map_err(Into::into).and_then(|file| {
        let mut file = File::from(file);
        file.write_all(contents).and_then(|()| file.rewind())?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK))?;
        Ok(file)
    });
    match (made, opened) {
        (Ok(file), None) => Ok(file.into_raw_fd() as u64),
        (Ok(file), Some(opened)) => {
            // SAFETY: the descriptor was opened for this call, and the program has not been given it yet.
            Ok(Errno::result(unsafe { libc::dup3(file.as_raw_fd(), opened as RawFd, close_on_exec) })? as u64)
        }
        (Err(failure), opened) => {
            if let Some(opened) = opened {
                // SAFETY: as above.
                unsafe { libc::close(opened as RawFd) };
            }
            Err(failure)
        }
    }
}

/// `getdents64` and `getdents`, without the runtime's threads and descriptors.
pub fn list_directory(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let path = shadow.process.descriptors.emulable_path(call.int(0)).unwrap_or_default();
    let process = shadow.process;
    let is_hidden: &dyn Fn(i32) -> bool = match own_proc_entry(&path) {
        Some((_, "fd" | "fdinfo")) => &|descriptor| process.descriptors.is_runtime(descriptor),
        Some((_, "task")) if shadow.vfork_child.is_none() => {
            &|tid| tid != process.node.pid && process.threads.get(Tid(tid)).is_none()
        }
        _ => return shadow.forward_as_listed(call),
    };
    let name_offset = if call.number == libc::SYS_getdents64 { 19 } else { 18 };
    let mut buffer = vec![0u8; (call.args[2] as u32 as usize).min(1 << 16)];
    loop {
        let real = call.with(1, buffer.as_mut_ptr() as u64).with(2, buffer.len() as u64);
        // SAFETY: the kernel writes only the buffer.
        let len = unsafe { shadow.syscall(real.number, real.args) }? as usize;
        let (mut rest, mut shown) = (&buffer[..len], Vec::new());
        while let Some(entry) =
            rest.get(16..18).and_then(|len| rest.split_off(..usize::from(bytemuck::pod_read_unaligned::<u16>(len))))
        {
            let name = CStr::from_bytes_until_nul(&entry[name_offset..]).ok().and_then(|name| name.to_str().ok());
            if !name.and_then(|name| name.parse().ok()).is_some_and(is_hidden) {
                shown.extend_from_slice(entry);
            }
        }
        if len == 0 || !shown.is_empty() {
            return shadow.memory.write(call.addr(1), &shown).map(|()| shown.len() as u64);
        }
    }
}
