//! The guest range in this process: the only code that changes its page tables.
//!
//! The range is one [`reservation`], registered with userfaultfd, so mapping and unmapping are only `mprotect` and
//! `madvise`. An absent or write-protected page raises SIGBUS in the thread that touches it. A range
//! that is [`unpaged`] has yet to be registered.

pub(crate) mod chunk_cache;
pub(crate) mod file_view;
pub(crate) mod kept;
pub(crate) mod pagemap;
pub(crate) mod reservation;
pub(crate) mod spare;
pub(crate) mod unpaged;

use std::ffi::c_void;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use linux_raw_sys::general as uapi;
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_COPY, UFFDIO_WRITEPROTECT, UFFDIO_ZEROPAGE};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use userfaultfd::{RegisterMode, Uffd};

use self::pagemap::Pagemap;
use self::reservation::{Reservation, is_address_space_limited};
use self::unpaged::KernelsBooks;
use crate::address::{CHUNK_PAGES, GUEST_PAGES, GuestAddr, PAGE_BYTES, PageRange, byte_len};
use crate::space::Protection;

const HUGE_PAGE_MODE: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
const MODE_DONTWAKE: u64 = 1;
const COPY_MODE_WP: u64 = 2;
const WRITEPROTECT_MODE_WP: u64 = 1;
const WRITEPROTECT_MODE_DONTWAKE: u64 = 2;

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(
        "userfaultfd is not available ({0}); use Linux 5.14 or later with CONFIG_USERFAULTFD, \
         and in a container allow the call in its seccomp profile (Apptainer: --security, bubblewrap: --seccomp)"
    )]
    NoUserfaultfd(Errno),
    #[error("this kernel's userfaultfd cannot write-protect pages or raise SIGBUS ({0}); use Linux 5.14 or later")]
    MissingFeature(Errno),
    #[error("cannot reserve the program's address range ({0}); set vm.mmap_min_addr to 65536 or less")]
    NoAddressSpace(Errno),
    #[error("no free file descriptor ({0}); raise `ulimit -n`")]
    NoDescriptor(Errno),
    #[error("a forked child cannot open /proc/self/pagemap; mount /proc, or raise `ulimit -n`")]
    NoPagemap,
}

pub struct Frames {
    uffd: Uffd,
    /// /proc/self/mem, which on most kernels can read a page that the program has made inaccessible.
    own_memory: Option<File>,
    zeros: Vec<u8>,
    has_huge_pages: bool,
    pub(crate) reservation: Reservation,
    /// Before Linux 5.18, a page that is copied into a read-only area is not write-protected as asked. Once the program
    /// made the area writable, its stores would go unnoticed.
    pub(crate) must_protect_copies: bool,
    /// If it has begun unpaged.
    pub(crate) books: Option<KernelsBooks>,
    /// If it has begun unpaged or by a fork.
    pub(crate) pagemap: Option<Pagemap>,
    /// It changes once, while the map is locked for writing.
    is_paged: AtomicBool,
}

pub(crate) fn pointer(pages: &PageRange) -> *mut c_void {
    pages.start.addr().0 as *mut c_void
}

fn relocate(descriptor: impl AsFd, lowest: RawFd) -> Result<OwnedFd, SetupError> {
    let moved = fcntl(descriptor, FcntlArg::F_DUPFD_CLOEXEC(lowest)).map_err(SetupError::NoDescriptor)?;
    // SAFETY: the descriptor is new.
    Ok(unsafe { OwnedFd::from_raw_fd(moved) })
}

/// The crate's builder wants /dev/userfaultfd, which is usually for root only.
fn open_userfaultfd() -> Result<OwnedFd, SetupError> {
    // SAFETY: the call takes no pointer.
    let raw = unsafe { libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | uapi::UFFD_USER_MODE_ONLY as i32) };
    // SAFETY: the descriptor is new.
    let uffd = unsafe { OwnedFd::from_raw_fd(Errno::result(raw).map_err(SetupError::NoUserfaultfd)? as RawFd) };
    let features = (uapi::UFFD_FEATURE_SIGBUS | uapi::UFFD_FEATURE_PAGEFAULT_FLAG_WP).into();
    let mut api = uapi::uffdio_api { api: uapi::UFFD_API.into(), features, ioctls: 0 };
    // SAFETY: `api` is the structure that the request takes.
    Errno::result(unsafe { libc::ioctl(uffd.as_raw_fd(), UFFDIO_API.into(), &mut api) })
        .map_err(SetupError::MissingFeature)?;
    Ok(uffd)
}

impl Frames {
    /// Checks, without keeping anything, that the kernel can do the job.
    pub fn probe() -> Result<(), SetupError> {
        open_userfaultfd().map(drop)
    }

    /// Reserves the guest range, once in a process. Descriptors are kept at or above `lowest_descriptor`.
    pub fn new(lowest_descriptor: RawFd) -> Result<Self, SetupError> {
        Self::reserve_all(lowest_descriptor, None, None)
    }

    /// The same for a process that may never need another node. The kernel pages its memory until it does, if it can.
    pub fn unpaged(lowest_descriptor: RawFd) -> Result<Self, SetupError> {
        let open = || KernelsBooks::open(lowest_descriptor, None).zip(Pagemap::open(lowest_descriptor));
        let (books, pagemap) = (!is_address_space_limited()).then(open).flatten().unzip();
        Self::reserve_all(lowest_descriptor, books, pagemap)
    }

    fn reserve_all(
        lowest_descriptor: RawFd,
        books: Option<KernelsBooks>,
        pagemap: Option<Pagemap>,
    ) -> Result<Self, SetupError> {
        let mut frames = Self { is_paged: books.is_none().into(), books, pagemap, ..Self::open(lowest_descriptor)? };
        frames.make_reservation().map_err(SetupError::NoAddressSpace)?;
        frames.must_protect_copies = !frames.copies_stay_protected().map_err(SetupError::MissingFeature)?;
        Ok(frames)
    }

    /// Takes over the guest range that a fork has left, of which these parts are `paged` and no real mappings. If none is
    /// yet, it is given its parent's baseline.
    pub(crate) fn inherit(
        lowest_descriptor: RawFd,
        reservation: Reservation,
        paged: Result<&[PageRange], u64>,
        must_protect_copies: bool,
    ) -> Result<Self, SetupError> {
        let pagemap = Pagemap::open(lowest_descriptor);
        let open_books = |baseline| {
            KernelsBooks::open(lowest_descriptor, Some(baseline))
                .filter(|_| pagemap.is_some())
                .ok_or(SetupError::NoPagemap)
        };
        let (books, is_paged) = (paged.err().map(open_books).transpose()?, paged.is_ok().into());
        let frames =
            Self { reservation, must_protect_copies, books, pagemap, is_paged, ..Self::open(lowest_descriptor)? };
        for part in paged.unwrap_or_default().iter().flat_map(|range| frames.reservation.parts_of(range)) {
            frames.register(&part).map_err(SetupError::NoAddressSpace)?;
        }
        Ok(frames)
    }

    pub(crate) fn is_paged(&self) -> bool {
        self.is_paged.load(SeqCst)
    }

    /// While it is unpaged.
    pub(crate) fn kernels_books(&self) -> Option<&KernelsBooks> {
        self.books.as_ref().filter(|_| !self.is_paged())
    }

    /// From now on, what is reserved is registered too.
    pub(crate) fn note_paged(&self) {
        self.is_paged.store(true, SeqCst);
    }

    fn open(lowest_descriptor: RawFd) -> Result<Self, SetupError> {
        let uffd = std::os::fd::IntoRawFd::into_raw_fd(relocate(open_userfaultfd()?, lowest_descriptor)?);
        let own_memory = File::open("/proc/self/mem").ok().map(|file| relocate(file, lowest_descriptor)).transpose()?;
        Ok(Self {
            // SAFETY: the descriptor is a userfaultfd, and ours alone.
            uffd: unsafe { Uffd::from_raw_fd(uffd) },
            own_memory: own_memory.map(File::from),
            zeros: vec![0; CHUNK_PAGES as usize * PAGE_BYTES],
            has_huge_pages: std::fs::read_to_string(HUGE_PAGE_MODE).is_ok_and(|mode| !mode.contains("[never]")),
            reservation: Reservation::Whole,
            must_protect_copies: false,
            books: None,
            pagemap: None,
            is_paged: true.into(),
        })
    }

    /// Tries it, since distributions have given the fix to older kernels.
    fn copies_stay_protected(&self) -> Result<bool, Errno> {
        let page = GUEST_PAGES.start..GUEST_PAGES.start + 1;
        self.cover(&page).and_then(|()| if self.is_paged() { Ok(()) } else { self.register(&page) })?;
        self.install(&page, self.zeros.as_ptr(), false)?;
        set_protection(&page, Protection::READ_WRITE)?;
        // SAFETY: the kernel writes to the page, which nothing uses yet, or fails.
        let is_protected = unsafe { libc::syscall(libc::SYS_time, pointer(&page)) } < 0;
        match self.is_paged() {
            true => set_protection(&page, Protection::NONE).and_then(|()| drop_pages(&page))?,
            false => self.reserve(&page)?,
        }
        Ok(is_protected)
    }

    fn finish_copy(&self, pages: &PageRange, writable: bool) -> Result<(), Errno> {
        if self.must_protect_copies && !writable { self.set_writable(pages, false) } else { Ok(()) }
    }

    /// Takes back a range that a real mapping had replaced.
    pub(crate) fn reserve(&self, pages: &PageRange) -> Result<(), Errno> {
        self.reserve_with(pages, libc::MAP_FIXED)
    }

    fn reserve_with(&self, pages: &PageRange, placement: i32) -> Result<(), Errno> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | placement;
        // SAFETY: no Rust object lives in the guest range.
        Errno::result(unsafe { libc::mmap(pointer(pages), byte_len(pages), libc::PROT_NONE, flags, -1, 0) })?;
        // Pages move one by one, and a core dump would walk terabytes. Kernels without either feature refuse,
        // harmlessly.
        let _ = advise(pages, libc::MADV_NOHUGEPAGE);
        let _ = advise(pages, libc::MADV_DONTDUMP);
        if self.is_paged() { self.register(pages) } else { Ok(()) }
    }

    pub(crate) fn register(&self, pages: &PageRange) -> Result<(), Errno> {
        let mode = RegisterMode::MISSING | RegisterMode::WRITE_PROTECT;
        self.uffd.register_with_mode(pointer(pages), byte_len(pages), mode).map(drop).map_err(|_| Errno::last())
    }

    /// Maps a copy of the bytes at `source`, which the kernel reads, into absent pages.
    pub(crate) fn install(&self, pages: &PageRange, source: *const u8, writable: bool) -> Result<(), Errno> {
        in_pieces(pages, &mut |piece| self.copy(piece, source, piece.start - pages.start, writable))?;
        self.finish_copy(pages, writable)
    }

    /// The same from a mapped file. If that has just been cut short, the rest becomes zeros. One chunk at most.
    pub(crate) fn install_from_file(&self, pages: &PageRange, view: *const u8, writable: bool) -> Result<(), Errno> {
        in_pieces(pages, &mut |piece| match self.copy(piece, view, piece.start - pages.start, writable) {
            (Err(Errno::EFAULT), _) => self.copy(piece, self.zeros.as_ptr(), 0, writable),
            done => done,
        })?;
        self.finish_copy(pages, writable)
    }

    fn copy(&self, pages: &PageRange, source: *const u8, skipped_pages: u64, writable: bool) -> Partial {
        let mode = MODE_DONTWAKE | if writable { 0 } else { COPY_MODE_WP };
        let src = source as u64 + skipped_pages * PAGE_BYTES as u64;
        let mut copy = uapi::uffdio_copy { dst: pages.start.addr().0, src, len: byte_len(pages) as u64, mode, copy: 0 };
        (self.control(UFFDIO_COPY, &mut copy), copy.copy)
    }

    /// Maps zeros into absent pages of one chunk. Pages that will only be read share the kernel's zero page.
    pub(crate) fn zero(&self, pages: &PageRange, will_write: bool) -> Result<(), Errno> {
        if will_write {
            return self.install(pages, self.zeros.as_ptr(), true);
        }
        in_pieces(pages, &mut |piece| {
            let mut zero = uapi::uffdio_zeropage { range: uffd_range(piece), mode: MODE_DONTWAKE, zeropage: 0 };
            (self.control(UFFDIO_ZEROPAGE, &mut zero), zero.zeropage)
        })
    }

    pub(crate) fn has_huge_pages(&self) -> bool {
        self.has_huge_pages
    }

    /// Lets the kernel fill an absent, writable block, with a huge page if it has one. A thread that touches the block
    /// meanwhile gets its zeros early. False means that nothing was done, because the process has too many mappings.
    pub(crate) fn zero_huge(&self, block: &PageRange) -> Result<bool, Errno> {
        if advise(block, libc::MADV_HUGEPAGE).is_err() {
            return Ok(false);
        }
        // The fault has left an empty page table there, which rules out a huge page. Since Linux 6.14 this frees it.
        drop_pages(block)?;
        self.uffd.unregister(pointer(block), byte_len(block)).map_err(|_| Errno::last())?;
        advise(block, libc::MADV_POPULATE_WRITE)?;
        self.register(block)?;
        advise(block, libc::MADV_NOHUGEPAGE).map(|()| true)
    }

    pub(crate) fn set_writable(&self, pages: &PageRange, writable: bool) -> Result<(), Errno> {
        let mode = if writable { WRITEPROTECT_MODE_DONTWAKE } else { WRITEPROTECT_MODE_WP };
        in_pieces(pages, &mut |piece| {
            (self.control(UFFDIO_WRITEPROTECT, &mut uapi::uffdio_writeprotect { range: uffd_range(piece), mode }), 0)
        })
    }

    /// Copies out present pages. The caller keeps them present, and `accessible` true to their protection. A page that
    /// is not accessible comes alone, and may end up write-protected.
    pub(crate) fn read(&self, pages: &PageRange, accessible: bool, into: &mut [u8]) -> Result<(), Errno> {
        assert_eq!(into.len(), byte_len(pages));
        if accessible {
            // SAFETY: the pages are present and readable, as the caller promises, and `into` is as long.
            unsafe { std::ptr::copy_nonoverlapping(pointer(pages).cast(), into.as_mut_ptr(), into.len()) };
            return Ok(());
        }
        let forced = self.own_memory.as_ref().and_then(|memory| memory.read_exact_at(into, pages.start.addr().0).ok());
        forced.map_or_else(|| self.read_elsewhere(pages, into), Ok)
    }

    /// For an unpaged range. It fails where a read would fault.
    pub(crate) fn read_unpaged(&self, pages: &PageRange, into: &mut [u8]) -> Option<()> {
        self.own_memory.as_ref()?.read_exact_at(into, pages.start.addr().0).ok()
    }

    /// For kernels that forbid forced reads. Making the page readable in place would let a thread miss its fault.
    fn read_elsewhere(&self, page: &PageRange, into: &mut [u8]) -> Result<(), Errno> {
        let (len, flags) = (byte_len(page), libc::MREMAP_MAYMOVE | libc::MREMAP_DONTUNMAP);
        // SAFETY: the frame moves to an area that the kernel chooses, which is read and unmapped here.
        unsafe {
            let moved = Errno::result(libc::mremap(pointer(page), len, len, flags, 0usize))?;
            Errno::result(libc::mprotect(moved, len, libc::PROT_READ))?;
            std::ptr::copy_nonoverlapping(moved.cast(), into.as_mut_ptr(), len);
            libc::munmap(moved, len);
        }
        self.install(page, into.as_ptr(), false)
    }

    fn control<T>(&self, request: u32, argument: &mut T) -> Result<(), Errno> {
        // SAFETY: each caller passes the structure of its request, for a range inside the guest's.
        Errno::result(unsafe { libc::ioctl(self.uffd.as_raw_fd(), request.into(), argument as *mut T) }).map(drop)
    }
}

pub(crate) fn set_protection(pages: &PageRange, protection: Protection) -> Result<(), Errno> {
    // Protection keys could make execute-only pages unreadable, and then they could not be sent.
    let bits = if protection == Protection::NONE { libc::PROT_NONE } else { protection.0 | libc::PROT_READ };
    // SAFETY: no Rust object lives in the guest range.
    Errno::result(unsafe { libc::mprotect(pointer(pages), byte_len(pages), bits) }).map(drop)
}

/// Where the processor has no protection keys, the pages stay readable.
pub(crate) fn make_execute_only(pages: &PageRange) -> Result<(), Errno> {
    // SAFETY: no Rust object lives in the guest range.
    Errno::result(unsafe { libc::mprotect(pointer(pages), byte_len(pages), libc::PROT_EXEC) }).map(drop)
}

/// The pages are present and writable.
pub(crate) fn clear(pages: &PageRange) {
    // SAFETY: no Rust object lives in the guest range.
    unsafe { std::ptr::write_bytes(pointer(pages).cast::<u8>(), 0, byte_len(pages)) };
}

/// Changes the aligned word around `addr` atomically, and gives its old value. Its page is present and writable.
pub(crate) fn update_word(addr: GuestAddr, change: impl Fn(u64) -> u64) -> u64 {
    // SAFETY: the word is aligned and accessible, and no Rust object lives in the guest range.
    let word = unsafe { AtomicU64::from_ptr((addr.0 & !7) as *mut u64) };
    word.fetch_update(SeqCst, SeqCst, |old| Some(change(old))).unwrap_or_else(|old| old)
}

pub(crate) fn drop_pages(pages: &PageRange) -> Result<(), Errno> {
    advise(pages, libc::MADV_DONTNEED)
}

pub(crate) fn advise(pages: &PageRange, advice: i32) -> Result<(), Errno> {
    // SAFETY: no Rust object lives in the guest range.
    Errno::result(unsafe { libc::madvise(pointer(pages), byte_len(pages), advice) }).map(drop)
}

fn uffd_range(pages: &PageRange) -> uapi::uffdio_range {
    uapi::uffdio_range { start: pages.start.addr().0, len: byte_len(pages) as u64 }
}

/// The result of a userfaultfd request, and the bytes that it did.
type Partial = (Result<(), Errno>, i64);

/// Applies a userfaultfd request to all of `pages`. One may
/// stop early, and is refused if it spans two of the kernel's areas, whose borders we do not know.
fn in_pieces(pages: &PageRange, request: &mut dyn FnMut(&PageRange) -> Partial) -> Result<(), Errno> {
    match request(pages) {
        (Err(Errno::EAGAIN | Errno::EINTR), done) => {
            in_pieces(&(pages.start + done.max(0) as u64 / PAGE_BYTES as u64..pages.end), request)
        }
        (Err(Errno::ENOENT), _) if pages.end - pages.start > 1 => {
            let middle = pages.start + (pages.end - pages.start) / 2;
            in_pieces(&(pages.start..middle), request)?;
            in_pieces(&(middle..pages.end), request)
        }
        (result, _) => result,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frames::file_view::{FileIdentity, FileView};

    /// One test, because a process has one guest range.
    #[test]
    fn pages_are_read_from_unlikely_places() {
        let frames = Frames { own_memory: None, ..Frames::new(0).unwrap() };
        a_file_that_is_cut_short_under_its_view_gives_zeros(&frames);
        an_inaccessible_page_is_read_without_force(&frames);
        spare::tests::frames_leave_and_return_with_other_contents(&frames);
    }

    fn an_inaccessible_page_is_read_without_force(frames: &Frames) {
        let (page, mut contents) = (GUEST_PAGES.start + 8..GUEST_PAGES.start + 9, [0; PAGE_BYTES]);
        frames.install(&page, [9; PAGE_BYTES].as_ptr(), true).unwrap();
        for _ in 0..2 {
            contents.fill(0);
            frames.read(&page, false, &mut contents).unwrap();
            assert!(contents == [9; PAGE_BYTES]);
        }
    }

    fn a_file_that_is_cut_short_under_its_view_gives_zeros(frames: &Frames) {
        // SAFETY: the name is a C string, and the descriptor is new.
        let file = unsafe { File::from_raw_fd(libc::memfd_create(c"pages".as_ptr(), 0)) };
        file.write_all_at(&[7; 4 * PAGE_BYTES], 0).unwrap();
        let view = FileView::open(file.as_raw_fd(), FileIdentity::default(), 0, 4, libc::PROT_READ, false).unwrap();
        file.set_len(PAGE_BYTES as u64).unwrap();

        let pages = GUEST_PAGES.start..GUEST_PAGES.start + 4;
        set_protection(&pages, Protection(libc::PROT_READ)).unwrap();
        frames.install_from_file(&pages, view.at(0).cast(), false).unwrap();
        let mut contents = vec![1; byte_len(&pages)];
        frames.read(&pages, true, &mut contents).unwrap();
        assert!(contents == [[7; PAGE_BYTES], [0; PAGE_BYTES], [0; PAGE_BYTES], [0; PAGE_BYTES]].concat());
    }
}
