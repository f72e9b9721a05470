//! An allocator that the user preloads is meant for the program, but the loader gives it to dexrun too. There it would map
//! memory in the guest range, and keep locks over the runtime's forks. So dexrun starts again with the C library's.

use std::ffi::{CStr, CString, c_char, c_void};

use crate::host::fail;

const PRELOAD: &[u8] = b"LD_PRELOAD=";
/// In the new start's environment: the user's whole entry, or nothing if the allocator is in /etc/ld.so.preload.
const USERS_PRELOAD: &[u8] = b"DEXRUN_USERS_PRELOAD=";

unsafe extern "C" {
    static environ: *const *const c_char;
}

/// This process's, entry by entry.
pub fn own_environment() -> Vec<CString> {
    // SAFETY: `environ` is a null-terminated array of C strings, which dexrun changes only while it has one thread.
    unsafe {
        let entries = (0..).map(|index| *environ.add(index)).take_while(|entry| !entry.is_null());
        entries.map(|entry| CStr::from_ptr(entry).into()).collect()
    }
}

/// As it was before [`escape_foreign_malloc`].
pub fn users_environment() -> Vec<CString> {
    let own = own_environment();
    let Some(users) = own.iter().find_map(|entry| entry.as_bytes().strip_prefix(USERS_PRELOAD)) else { return own };
    let restore = |entry: &CString| match entry.as_bytes() {
        bytes if bytes.starts_with(USERS_PRELOAD) => None,
        bytes if bytes.starts_with(PRELOAD) => (!users.is_empty()).then(|| joined(&[users])),
        _ => Some(entry.clone()),
    };
    own.iter().filter_map(restore).collect()
}

pub fn has_escaped_foreign_malloc() -> bool {
    std::env::var_os(String::from_utf8_lossy(USERS_PRELOAD).trim_end_matches('=')).is_some()
}

/// Returns only in a process whose `malloc` is the C library's.
pub fn escape_foreign_malloc() {
    let c_library = library_of(libc::gnu_get_libc_version as *const c_void);
    if library_of(libc::malloc as *const c_void) == c_library || has_escaped_foreign_malloc() {
        return;
    }
    // What comes first in the list wins, also over /etc/ld.so.preload.
    let (mut environment, own) = (own_environment(), joined(&[PRELOAD, c_library.to_bytes()]));
    let users = match environment.iter_mut().find(|entry| entry.as_bytes().starts_with(PRELOAD)) {
        Some(entry) => std::mem::replace(entry, own),
        None => {
            environment.push(own);
            CString::default()
        }
    };
    environment.push(joined(&[USERS_PRELOAD, users.as_bytes()]));
    // Unlike `main`'s arguments, these include the loader's.
    let line = std::fs::read("/proc/self/cmdline").unwrap_or_default();
    let words = Vec::from_iter(line.split_inclusive(|byte| *byte == 0).flat_map(CStr::from_bytes_with_nul));
    let Err(errno) = nix::unistd::execve(c"/proc/self/exe", &words, &environment);
    fail(format_args!("cannot start again without the preloaded allocator ({errno}); give it as -x LD_PRELOAD=..."))
}

fn joined(parts: &[&[u8]]) -> CString {
    CString::new(parts.concat()).expect("they came from C strings")
}

fn library_of(function: *const c_void) -> &'static CStr {
    // SAFETY: all zeros are a valid `Dl_info`, and the name stays, since the library does.
    unsafe {
        let mut found: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(function, &mut found) == 0 { c"" } else { CStr::from_ptr(found.dli_fname) }
    }
}
