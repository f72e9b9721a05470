//! The origin's handle on a mapped file: a real mapping of it, outside the guest range.
//!
//! A mapping rather than a descriptor, because the program may close every descriptor, and closing a duplicate
//! would release its locks. Shared anonymous memory is a file too, as it is in the kernel.

use std::ffi::c_void;
use std::os::fd::RawFd;
use std::path::PathBuf;

use nix::errno::Errno;

use crate::address::{PAGE_BYTES, PageRange, byte_len};
use crate::frames;
use crate::tuning::LARGEST_KEPT_VIEW_PAGES;

/// A file's device and inode numbers.
pub type Inode = (u64, u64);

/// How Linux names a System V segment, before its key.
const SEGMENT_PREFIX: &str = "/SYSV";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileIdentity {
    pub device: u64,
    pub inode: u64,
    pub path: PathBuf,
}

impl FileIdentity {
    pub fn is_segment(&self) -> bool {
        self.device == 0 && self.path.as_os_str().as_encoded_bytes().starts_with(SEGMENT_PREFIX.as_bytes())
    }
}

#[derive(Debug)]
pub struct FileView {
    /// It is the program's own mapping, in the guest range.
    is_borrowed: bool,
    base: usize,
    first_page: u64,
    pages: u64,
    pub(crate) shared: bool,
    /// Whether the program may make a mapping of it writable.
    pub(crate) may_write: bool,
    /// `None` for anonymous memory.
    pub(crate) identity: Option<FileIdentity>,
}

impl FileView {
    /// Maps part of a regular file. The kernel judges `protection` against the descriptor, as it would for the program.
    pub fn open(
        descriptor: RawFd,
        identity: FileIdentity,
        first_page: u64,
        pages: u64,
        protection: i32,
        shared: bool,
    ) -> Result<Self, Errno> {
        let flags = if shared { libc::MAP_SHARED } else { libc::MAP_PRIVATE | libc::MAP_NORESERVE };
        let mut view = Self::map(descriptor, flags, protection | libc::PROT_READ, first_page, pages)?;
        view.identity = Some(identity);
        // SAFETY: the mapping is this view's own.
        view.may_write = !shared || unsafe { libc::mprotect(view.at(first_page), view.len(), READ_WRITE) } == 0;
        Ok(view)
    }

    pub fn shared_anonymous(pages: u64) -> Result<Self, Errno> {
        Self::map(-1, libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, READ_WRITE, 0, pages)
    }

    #[must_use]
    pub fn with_rights_of(mut self, other: &Self) -> Self {
        self.may_write = other.may_write;
        self
    }

    /// Attaches a System V segment. The kernel judges the `flags` of `shmat`.
    pub fn attach(id: i32, flags: i32) -> Result<Self, Errno> {
        // SAFETY: all zeros are a valid `shmid_ds`, and the calls write only that; the kernel chooses a free address.
        let (segment, base) = unsafe {
            let mut segment: libc::shmid_ds = std::mem::zeroed();
            Errno::result(libc::shmctl(id, libc::IPC_STAT, &mut segment))?;
            (segment, Errno::result(libc::shmat(id, std::ptr::null(), flags))?)
        };
        let path = format!("{SEGMENT_PREFIX}{:08x} (deleted)", segment.shm_perm.__key).into();
        Ok(Self {
            is_borrowed: false,
            base: base as usize,
            first_page: 0,
            pages: segment.shm_segsz.div_ceil(PAGE_BYTES) as u64,
            shared: true,
            may_write: flags & libc::SHM_RDONLY == 0,
            identity: Some(FileIdentity { device: 0, inode: id as u64, path }),
        })
    }

    /// Gives up its own mapping for the one that has been placed at `pages`. A segment counts its mappings.
    pub(crate) fn borrow_placed(&mut self, pages: &PageRange) {
        self.unmap();
        (self.base, self.is_borrowed) = (frames::pointer(pages) as usize, true);
    }

    fn unmap(&mut self) {
        if !self.is_borrowed {
            // SAFETY: the mapping is this view's own.
            unsafe { libc::munmap(self.at(self.first_page), self.len()) };
        }
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub(crate) fn inode(&self) -> Option<Inode> {
        self.identity.as_ref().map(|identity| (identity.device, identity.inode))
    }

    /// The file of a shared mapping, and whether the program may store to it.
    pub fn shared_file(&self) -> Option<(Inode, bool)> {
        self.inode().filter(|_| self.shared).map(|file| (file, self.may_write))
    }

    pub(crate) fn current_identity(&self) -> Option<FileIdentity> {
        let first = self.identity.clone()?;
        let link = format!("/proc/{}/map_files/{:x}-{:x}", nix::unistd::gettid(), self.base, self.base + self.len());
        // It fails if the kernel has merged this mapping with the next.
        Some(FileIdentity { path: std::fs::read_link(link).unwrap_or(first.path), ..first })
    }

    pub(crate) fn shows(&self, file: Inode) -> bool {
        self.inode() == Some(file)
    }

    fn map(descriptor: RawFd, flags: i32, protection: i32, first_page: u64, pages: u64) -> Result<Self, Errno> {
        let (len, offset) = (pages as usize * PAGE_BYTES, (first_page * PAGE_BYTES as u64) as i64);
        // SAFETY: the kernel chooses a free address.
        let base =
            Errno::result(unsafe { libc::mmap(std::ptr::null_mut(), len, protection, flags, descriptor, offset) })?;
        let shared = flags & libc::MAP_SHARED != 0;
        Ok(Self { is_borrowed: false, base: base as usize, first_page, pages, shared, may_write: true, identity: None })
    }

    pub(crate) fn first_page(&self) -> u64 {
        self.first_page
    }

    fn len(&self) -> usize {
        self.pages as usize * PAGE_BYTES
    }

    pub(crate) fn at(&self, file_page: u64) -> *mut c_void {
        (self.base + (file_page - self.first_page) as usize * PAGE_BYTES) as *mut c_void
    }

    pub(crate) fn extend_to(&mut self, end_page: u64) -> Result<(), Errno> {
        let pages = self.pages.max(end_page - self.first_page);
        if self.is_borrowed {
            return if pages == self.pages { Ok(()) } else { Err(Errno::EINVAL) };
        }
        let len = pages as usize * PAGE_BYTES;
        // SAFETY: the mapping is this view's own, and `&mut self` shows that nobody is reading it.
        let moved = unsafe { libc::mremap(self.at(self.first_page), self.len(), len, libc::MREMAP_MAYMOVE) };
        (self.base, self.pages) = (Errno::result(moved)? as usize, pages);
        Ok(())
    }

    /// How many of `count` pages from `file_page` on lie before the end of the file. Reads them from the disk.
    pub(crate) fn readable_pages(&self, file_page: u64, count: u64) -> u64 {
        let readable = |first: u64, count: u64| {
            // SAFETY: populating changes no contents; past the end it fails where a read would raise SIGBUS.
            unsafe { libc::madvise(self.at(first), count as usize * PAGE_BYTES, libc::MADV_POPULATE_READ) == 0 }
        };
        match readable(file_page, count) {
            true => count,
            false => (0..count).take_while(|index| readable(file_page + index, 1)).count() as u64,
        }
    }

    /// Copies through the kernel, so that a file that has just been cut short gives zeros and no SIGBUS.
    pub(crate) fn read(&self, file_page: u64, into: &mut [u8]) -> Result<(), Errno> {
        let done = self.copy(libc::process_vm_readv, file_page, into.as_mut_ptr(), into.len())?;
        into[done..].fill(0);
        self.release(file_page, into.len());
        Ok(())
    }

    /// These bytes have been copied out.
    pub(crate) fn release(&self, file_page: u64, len: usize) {
        if self.pages > LARGEST_KEPT_VIEW_PAGES && self.identity.is_some() {
            // SAFETY: the view has no private changes, so this only unmaps pages of the file.
            unsafe { libc::madvise(self.at(file_page), len, libc::MADV_DONTNEED) };
        }
    }

    /// What lies past the end of the file is lost, as it would be natively.
    pub(crate) fn write(&self, file_page: u64, bytes: &[u8]) -> Result<(), Errno> {
        self.copy(libc::process_vm_writev, file_page, bytes.as_ptr().cast_mut(), bytes.len()).map(drop)
    }

    fn copy(&self, call: ProcessCopy, file_page: u64, buffer: *mut u8, len: usize) -> Result<usize, Errno> {
        let local = libc::iovec { iov_base: buffer.cast(), iov_len: len };
        let mapped = libc::iovec { iov_base: self.at(file_page), iov_len: len };
        // SAFETY: the callers lend a buffer of `len` bytes, and the kernel checks the other side.
        match Errno::result(unsafe { call(libc::gettid(), &local, 1, &mapped, 1, 0) }) {
            Err(Errno::EFAULT) => Ok(0),
            result => result.map(|done| done as usize),
        }
    }

    /// Maps the file for real at `pages` of the guest. A private view loses that part, so only a forked child may
    /// place one.
    pub(crate) fn place(&self, file_page: u64, pages: &PageRange) -> Result<(), Errno> {
        let old_len = if self.shared { 0 } else { byte_len(pages) };
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        // SAFETY: no Rust object lives in the view or in the guest range.
        let placed =
            unsafe { libc::mremap(self.at(file_page), old_len, byte_len(pages), flags, frames::pointer(pages)) };
        Errno::result(placed).map(drop)
    }

    /// The same for an unpaged range, where a private view must stay whole.
    pub(crate) fn place_copy(&self, file_page: u64, pages: &PageRange) -> Result<(), Errno> {
        if self.shared {
            return self.place(file_page, pages);
        }
        let (len, flags) = (byte_len(pages), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP);
        // SAFETY: no Rust object lives in the view or in the guest range.
        Errno::result(unsafe { libc::mremap(self.at(file_page), len, len, flags, frames::pointer(pages)) }).map(drop)
    }

    pub(crate) fn residency(&self, file_page: u64, count: u64) -> Vec<u8> {
        let mut cached = vec![0; count as usize];
        // SAFETY: the call writes one byte for each page.
        unsafe { libc::mincore(self.at(file_page), cached.len() * PAGE_BYTES, cached.as_mut_ptr()) };
        cached
    }

    pub(crate) fn sync(&self, file_page: u64, count: u64) -> Result<(), Errno> {
        // SAFETY: the call changes no memory.
        Errno::result(unsafe { libc::msync(self.at(file_page), count as usize * PAGE_BYTES, libc::MS_SYNC) }).map(drop)
    }
}

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
type ProcessCopy = unsafe extern "C" fn(i32, *const libc::iovec, u64, *const libc::iovec, u64, u64) -> isize;

impl Drop for FileView {
    fn drop(&mut self) {
        self.unmap();
    }
}
