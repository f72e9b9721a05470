//! Having glibc's dynamic loader load dexrun's allocator, whose source is in `runtime/allocator/`.
//!
//! The loader looks once for /etc/ld.so.preload before it loads any library. It is shown a list that ends with the
//! allocator. Unlike `LD_PRELOAD`, that leaves the environment alone, and so does not reach child processes.

use std::ffi::{CStr, CString};
use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bincode::{Decode, Encode};
use dex_dsm::PAGE_BYTES;
use nix::sys::resource::{Resource, getrlimit};

const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/allocator.so"));
const LIBRARY_PATH: &CStr = c"/proc/self/dexrun-malloc.so";
const LIST_PATH: &CStr = c"/etc/ld.so.preload";
const GLIBC_LOADER: &[u8] = b"/ld-linux-x86-64.so.2";
/// These ask for checks that only glibc's malloc makes, or have the loader report what it loads.
const VARIABLES_FOR_GLIBC: [&[u8]; 5] =
    [b"MALLOC_CHECK_=", b"MALLOC_PERTURB_=", b"LD_TRACE_LOADED_OBJECTS=", b"LD_DEBUG=", b"LD_AUDIT="];

/// Whose malloc a program gets if it has none of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, clap::ValueEnum)]
pub enum Allocator {
    /// dexrun's, which keeps different threads' blocks on different pages
    Cluster,
    /// The C library's
    System,
}

/// The files that exist only for the program's loader.
pub struct Preload {
    is_wanted: bool,
    is_list_unread: AtomicBool,
}

impl Clone for Preload {
    fn clone(&self) -> Self {
        Self::for_resumed(self.is_wanted, self.is_list_unread.load(Relaxed))
    }
}

impl Preload {
    pub const NAME: &CStr = c"dexrun-malloc";

    pub(super) fn new(allocator: Allocator, interpreter: Option<&CStr>, environment: &[CString]) -> Self {
        let is_for_glibc = |entry: &CString| VARIABLES_FOR_GLIBC.iter().any(|name| entry.as_bytes().starts_with(name));
        let is_wanted = allocator == Allocator::Cluster
            && interpreter.is_some_and(|path| path.to_bytes().ends_with(GLIBC_LOADER))
            && !environment.iter().any(is_for_glibc)
            && fits_the_limits();
        Self { is_wanted, is_list_unread: AtomicBool::new(is_wanted) }
    }

    /// For a program that is being resumed.
    pub fn for_resumed(is_wanted: bool, is_list_unread: bool) -> Self {
        Self { is_wanted, is_list_unread: AtomicBool::new(is_list_unread) }
    }

    /// What [`Self::for_resumed`] takes.
    pub fn state(&self) -> (bool, bool) {
        (self.is_wanted, self.is_list_unread.load(Relaxed))
    }

    /// The memory that the library has besides its file, if the program gets it.
    pub fn table_bytes(&self) -> Option<u64> {
        let word = |at: usize| bytemuck::pod_read_unaligned::<u64>(&LIBRARY[at..][..8]);
        let (first, count) =
            (word(offset_of!(libc::Elf64_Ehdr, e_phoff)), word(offset_of!(libc::Elf64_Ehdr, e_phnum)) as u16);
        let headers = (0..usize::from(count)).map(|index| first as usize + index * size_of::<libc::Elf64_Phdr>());
        let zeros = |at: usize| {
            word(at + offset_of!(libc::Elf64_Phdr, p_memsz)) - word(at + offset_of!(libc::Elf64_Phdr, p_filesz))
        };
        self.is_wanted.then(|| headers.map(zeros).sum::<u64>() / PAGE_BYTES as u64 * PAGE_BYTES as u64)
    }

    /// The library, if `path` is what the kernel calls the memory file that it was loaded from.
    pub fn image_at(path: &std::path::Path) -> Option<&'static [u8]> {
        path.to_str()?.strip_prefix("/memfd:")?.starts_with(Self::NAME.to_str().ok()?).then_some(LIBRARY)
    }

    pub fn has_file(&self, path: &CStr) -> bool {
        self.is_wanted && path == LIBRARY_PATH || self.is_list_unread.load(Relaxed) && path == LIST_PATH
    }

    /// The list can be opened only once, so the program itself finds the real one.
    pub fn open(&self, path: &CStr) -> Option<Vec<u8>> {
        if path == LIST_PATH && self.is_list_unread.swap(false, Relaxed) {
            let real = std::fs::read(LIST_PATH.to_str().ok()?).unwrap_or_default();
            return Some([&real, &b"\n"[..], LIBRARY_PATH.to_bytes(), b"\n"].concat());
        }
        self.has_file(path).then(|| LIBRARY.to_vec())
    }
}

/// The library is written to a memory file.
fn fits_the_limits() -> bool {
    getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(soft, _)| soft >= LIBRARY.len() as u64)
}
