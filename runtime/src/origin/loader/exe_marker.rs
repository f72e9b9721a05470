//! A forked child that execs /proc/self/exe means the program, but starts dexrun: only a privileged process may
//! change that link. This dexrun then makes way for the program.
//!
//! Nothing but arguments, environment and descriptors survives an exec, and those are the program's. So the origin maps
//! a page of the program's file as a marker, forked children inherit it, and the new dexrun looks for it in its
//! parent's /proc. The page's offset is one that no file has, and tells when the program started.

use std::ffi::{CStr, CString, OsStr, OsString};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::parent_id;
use std::path::PathBuf;
use std::time::Duration;

use dex_dsm::PAGE_BYTES;
use nix::errno::Errno;
use nix::time::{ClockId, clock_gettime};

use crate::host::{fail, has_escaped_foreign_malloc};
use crate::origin::is_own_executable;

const FIRST_OFFSET: u64 = 1 << 60;
/// The unit of a start time in /proc.
const TICK_MILLISECONDS: u64 = 10;

/// If this fails, a child that needs the marker says so.
pub fn map_marker(program: &File) {
    let Ok(now) = clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from) else { return };
    let offset = FIRST_OFFSET + now.as_millis() as u64 / TICK_MILLISECONDS * PAGE_BYTES as u64;
    let (anywhere, descriptor) = (std::ptr::null_mut(), program.as_raw_fd());
    // SAFETY: the mapping is new, and is never accessed.
    unsafe { libc::mmap(anywhere, PAGE_BYTES, libc::PROT_NONE, libc::MAP_PRIVATE, descriptor, offset as i64) };
}

/// Becomes the program, natively, if that is what this dexrun was started as. dexrun's own restarts give its name.
pub fn exec_program_if_meant(arguments: &[OsString]) {
    // SAFETY: Linux gives every process the path that exec was called with, as a C string.
    let started_as = unsafe { CStr::from_ptr(libc::getauxval(libc::AT_EXECFN) as *const libc::c_char) };
    if !is_own_executable(started_as)
        || arguments.first().is_some_and(|name| name == "dexrun")
        || has_escaped_foreign_malloc()
    {
        return;
    }
    let cause = match parents_program() {
        Some(program) => format!("{program:?} cannot be run ({})", exec(program.as_os_str(), arguments).desc()),
        None => "its parent no longer runs the program".into(),
    };
    fail(format_args!("a forked child ran {started_as:?}, but {cause}; read that link before the fork"))
}

/// Unlike the standard library's exec, it leaves SIGPIPE as it is.
fn exec(program: &OsStr, arguments: &[OsString]) -> Errno {
    let c_string = |text: &OsStr| CString::new(text.as_bytes()).expect("it came from the kernel");
    let arguments: Vec<_> = arguments.iter().map(|argument| c_string(argument)).collect();
    let Err(errno) = nix::unistd::execv(&c_string(program), &arguments);
    errno
}

fn parents_program() -> Option<PathBuf> {
    // Any thread will do, but the main thread may have ended.
    let mut threads = fs::read_dir(format!("/proc/{}/task", parent_id())).ok()?;
    let maps =
        threads.find_map(|thread| fs::read(thread.ok()?.path().join("maps")).ok().filter(|maps| !maps.is_empty()))?;
    let (program_start, program) = maps.split(|byte| *byte == b'\n').find_map(read_marker)?;
    // A younger program has replaced the one that forked.
    (program_start <= own_start()?).then_some(program)
}

/// The start time and path in a line of a maps file, if it shows a marker.
fn read_marker(line: &[u8]) -> Option<(u64, PathBuf)> {
    let mut fields = line.splitn(6, |byte| *byte == b' ');
    let offset = u64::from_str_radix(str::from_utf8(fields.nth(2)?).ok()?, 16).ok()?;
    let start = offset.checked_sub(FIRST_OFFSET)? / PAGE_BYTES as u64;
    Some((start, OsStr::from_bytes(fields.nth(2)?.trim_ascii_start()).into()))
}

fn own_start() -> Option<u64> {
    const FIELDS_AFTER_THE_NAME: usize = 19;
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    stat.rsplit_once(") ")?.1.split(' ').nth(FIELDS_AFTER_THE_NAME)?.parse().ok()
}
