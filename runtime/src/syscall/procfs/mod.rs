//! What the program reads about itself and its CPUs in /proc and /sys, where the origin's kernel would describe dexrun.
//!
//! A file is first opened for real and then recognised by the path that the kernel gives it, so any spelling works.
//! Its descriptor is then replaced by one for a memory file with the program's version.

mod ids;
mod machine;
mod memory;
mod others;
mod own;
mod sysfs;
mod tree;

use std::ffi::{CStr, CString};
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;

use dex_migrate::Tid;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::shape::Arg::{Fd, Filled, InOut, Int, Link};
use super::shape::Len::{Bytes, Items};
use crate::arch::Syscall;
use crate::host::{EINVAL, SysResult, memory_file, require};
use crate::node::PATH_MAX;
use crate::origin::{Preload, Process, Shadow, is_own_executable, own_proc_entry};

use sysfs::Entry;

/// What the kernel is to look up for a path of the program's. `follows` is for a link at its end.
pub fn real_path(shadow: &Shadow, folder: RawFd, path: CString, follows: bool) -> CString {
    match find_in_sysfs(shadow, folder, &path, follows) {
        Some(found) => found.stand_in(),
        None if follows => shadow.process.redirect(from_root_if_id(shadow.process, folder, path)),
        None => shadow.process.real_proc_path(from_root_if_id(shadow.process, folder, path)),
    }
}

/// The ids of a resumed program can only be told in a whole path.
fn from_root_if_id(process: &Process, folder: RawFd, path: CString) -> CString {
    let may_be_id = !process.aliases().is_empty() && path.as_bytes().first().is_some_and(u8::is_ascii_digit);
    let Some(start) = may_be_id.then(|| process.descriptors.emulable_path(folder)).flatten() else { return path };
    let known = |part: &str| part.parse().map_or_else(|_| part.into(), |real| process.guest_id(real).to_string());
    let start = Vec::from_iter(start.split('/').map(known)).join("/");
    CString::new([start.as_bytes(), b"/", path.as_bytes()].concat()).unwrap_or(path)
}

/// A vfork child is about to run natively, with whatever it has opened.
fn find_in_sysfs(shadow: &Shadow, folder: RawFd, path: &CStr, follows: bool) -> Option<tree::Found> {
    shadow.vfork_child.is_none().then(|| tree::find(shadow.process, folder, path, follows))?
}

/// `None` unless the descriptor is one of the folders that exist only here.
pub fn seek_in_folder(process: &Process, call: &Syscall) -> Option<SysResult> {
    tree::seek(process, call)
}

/// `readlink` and `readlinkat`.
pub fn readlink(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let call = match call.number {
        libc::SYS_readlink => {
            Syscall::new(libc::SYS_readlinkat, &[libc::AT_FDCWD as u64, call.args[0], call.args[1], call.args[2]])
        }
        _ => call,
    };
    require(call.int(3) > 0, EINVAL)?;
    let path = shadow.memory.read_string(call.addr(1), PATH_MAX)?;
    let found = find_in_sysfs(shadow, call.int(0), &path, false).map(|found| found.entry);
    let executable;
    let own_id = shadow.node.pid.to_string();
    let target = match &found {
        Some(Entry::Link(target)) => target.as_bytes(),
        _ if path.as_c_str() == c"/proc/self" && shadow.vfork_child.is_none() => own_id.as_bytes(),
        _ if is_own_executable(&shadow.process.real_proc_path(path)) => {
            executable = shadow.process.executable_path();
            executable.as_os_str().as_bytes()
        }
        _ => return shadow.forward(call, &[Fd, Link, Filled(Items(3, 1))]),
    };
    let target = &target[..target.len().min(call.int(3) as usize)];
    shadow.memory.write(call.addr(2), target).map(|()| target.len() as u64)
}

/// `stat` and its kin. Asked about the link itself, /proc/self/exe must stay one.
pub fn stat_link(shadow: &mut Shadow, call: Syscall) -> SysResult {
    match call.number {
        libc::SYS_newfstatat if call.int(3) & libc::AT_SYMLINK_NOFOLLOW != 0 => {
            shadow.forward(call, &[Fd, Link, InOut(Bytes(144))])
        }
        libc::SYS_statx if call.int(2) & libc::AT_SYMLINK_NOFOLLOW != 0 => {
            shadow.forward(call, &[Fd, Link, Int, Int, InOut(Bytes(256))])
        }
        _ => shadow.forward_as_listed(call),
    }
}

pub fn access(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let path = shadow.memory.read_string(call.addr(0), PATH_MAX);
    let is_preloaded = call.int(1) == libc::R_OK && path.is_ok_and(|path| shadow.process.image.preload.has_file(&path));
    if is_preloaded { Ok(0) } else { shadow.forward_as_listed(call) }
}

/// `None` for a call that is not `open`, `openat` or `openat2`, or whose flags cannot be read.
pub fn open_flags(shadow: &mut Shadow, call: &Syscall) -> Option<i32> {
    match call.number {
        libc::SYS_open => Some(call.int(1)),
        libc::SYS_openat => Some(call.int(2)),
        libc::SYS_openat2 => shadow.memory.get(call.addr(2)).ok(),
        _ => None,
    }
}

/// `open`, `openat` and `openat2`.
pub fn open(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (folder, path) =
        if call.number == libc::SYS_open { (libc::AT_FDCWD, call.addr(0)) } else { (call.int(0), call.addr(1)) };
    let flags = open_flags(shadow, &call).filter(|flags| flags & (libc::O_ACCMODE | libc::O_PATH) == libc::O_RDONLY);
    let name =
        flags.filter(|_| shadow.vfork_child.is_none()).and_then(|_| shadow.memory.read_string(path, PATH_MAX).ok());
    let (Some(flags), Some(name)) = (flags, name) else { return shadow.forward_as_listed(call) };
    if let Some(contents) = shadow.process.image.preload.open(&name) {
        return substitute(Preload::NAME, &contents, None, flags & libc::O_CLOEXEC);
    }
    let found = find_in_sysfs(shadow, folder, &name, true);
    let offsets = &shadow.process.offsets;
    if name.as_bytes().split(|byte| *byte == b'/').any(|part| part == b"fdinfo") {
        offsets.reclaim_all();
    }
    let opened = offsets.open_private(|| shadow.forward_as_listed(call))?;
    let contents = match found {
        Some(tree::Found { entry: Entry::File(line), .. }) => Some((line + "\n").into_bytes()),
        Some(found @ tree::Found { entry: Entry::Folder(_), .. }) => {
            found.mark(shadow.process, opened as RawFd).map(|()| None)?
        }
        _ if flags & libc::O_DIRECTORY != 0 => None,
        _ => shadow.process.descriptors.emulable_path(opened as RawFd).and_then(|path| contents(shadow, &path)),
    };
    contents.map_or(Ok(opened), |contents| substitute(c"dexrun", &contents, Some(opened), flags & libc::O_CLOEXEC))
}

fn contents(shadow: &mut Shadow, path: &str) -> Option<Vec<u8>> {
    match own_proc_entry(path) {
        Some((real, entry)) => {
            let tid = Tid(real.map_or(shadow.node.pid, |real| shadow.process.guest_id(real)));
            own::contents(shadow, tid, real.is_none(), entry, path)
        }
        None => {
            let of_machine = || machine::contents(Some(shadow.process).filter(|it| !it.is_confined())?, path);
            others::contents(shadow.process, path).or_else(of_machine).map(String::into_bytes)
        }
    }
}

fn substitute(name: &CStr, contents: &[u8], opened: Option<u64>, close_on_exec: i32) -> SysResult {
    let made = memory_file(name, contents).map_err(Into::into).and_then(|file| {
        let stays_open = close_on_exec == 0 && opened.is_none();
        fcntl(&file, FcntlArg::F_SETFD(if stays_open { FdFlag::empty() } else { FdFlag::FD_CLOEXEC }))?;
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
    if let Some(result) = tree::list(shadow, &call, &path) {
        return result;
    }
    let process = shadow.process;
    let shown_as: &dyn Fn(i32) -> Option<i32> = match own_proc_entry(&path) {
        Some((_, "fd" | "fdinfo")) => &|descriptor| Some(descriptor).filter(|it| !process.descriptors.is_runtime(*it)),
        Some((_, "task")) if shadow.vfork_child.is_none() => &|real| {
            let is_first = real == std::process::id() as i32;
            is_first.then_some(process.node.pid).or(process.threads.with_host_tid(real).map(|tid| tid.0))
        },
        _ if !process.aliases().is_empty()
            && (path == "/proc" || path.starts_with("/proc/") && path.ends_with("/task")) =>
        {
            &|real| Some(process.guest_id(real))
        }
        _ => return shadow.forward_as_listed(call),
    };
    let name_offset = if call.number == libc::SYS_getdents64 { 19 } else { 18 };
    // A resumed program's ids may be longer than the real ones, which makes an entry a third longer at most.
    let room = (call.args[2] as u32 as usize).min(1 << 16);
    let mut buffer = vec![0u8; if process.aliases().is_empty() { room } else { room * 3 / 4 }];
    loop {
        let real = call.with(1, buffer.as_mut_ptr() as u64).with(2, buffer.len() as u64);
        // SAFETY: the kernel writes only the buffer.
        let len = unsafe { shadow.syscall(real.number, real.args) }? as usize;
        let (mut rest, mut shown) = (&buffer[..len], Vec::new());
        while let Some(entry) =
            rest.get(16..18).and_then(|len| rest.split_off(..usize::from(bytemuck::pod_read_unaligned::<u16>(len))))
        {
            let name = CStr::from_bytes_until_nul(&entry[name_offset..]).ok().and_then(|name| name.to_str().ok());
            match name.and_then(|name| name.parse().ok()).map(|real| (real, shown_as(real))) {
                Some((_, None)) => {}
                Some((real, Some(id))) if id != real => {
                    let mut renamed = tree::record(call.number, 0, libc::DT_DIR, &id.to_string());
                    renamed[..16].copy_from_slice(&entry[..16]);
                    shown.extend(renamed);
                }
                _ => shown.extend_from_slice(entry),
            }
        }
        if len == 0 || !shown.is_empty() {
            return shadow.memory.write(call.addr(1), &shown).map(|()| shown.len() as u64);
        }
    }
}
