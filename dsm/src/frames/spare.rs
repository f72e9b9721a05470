//! The frames of pages that have left, kept for the next to arrive. `UFFDIO_MOVE` takes them out of the guest range and puts
//! them back, which costs a third of freeing one and getting another.

use linux_raw_sys::general as uapi;
use nix::errno::Errno;

use super::{Frames, MODE_DONTWAKE, advise, drop_pages, pointer};
use crate::address::{GuestAddr, PAGE_BYTES, PageNumber, PageRange, byte_len};
use crate::tuning::MOST_SPARE_PAGES;

const UFFDIO_MOVE: u32 =
    nix::request_code_readwrite!(uapi::UFFDIO, uapi::_UFFDIO_MOVE, size_of::<uapi::uffdio_move>()) as u32;
/// Older kernels have the request since 6.8, but interrupt the node's other cores for each page of a run.
const FIRST_FIT_KERNEL: [u32; 2] = [6, 18];

/// A stack of frames, in an area of the runtime's own. The pages of `held` are present, and those above it are absent.
pub(crate) struct SpareFrames {
    held: PageRange,
}

fn is_fit(release: &str) -> bool {
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    [numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)] >= FIRST_FIT_KERNEL
}

impl SpareFrames {
    /// `None` if the kernel is too old, or has no address space to give.
    pub(crate) fn new(frames: &Frames) -> Option<Self> {
        nix::sys::utsname::uname().ok().filter(|kernel| is_fit(&kernel.release().to_string_lossy()))?;
        (!frames.is_sparse()).then_some(())?;
        let (len, flags) =
            (MOST_SPARE_PAGES as usize * PAGE_BYTES, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
        // SAFETY: the mapping is new.
        let base = unsafe { libc::mmap(std::ptr::null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
        let start = GuestAddr(Errno::result(base).ok()? as u64).page();
        let area = start..start + MOST_SPARE_PAGES;
        let _ = advise(&area, libc::MADV_NOHUGEPAGE);
        // A frame that a child shares could not be moved.
        advise(&area, libc::MADV_DONTFORK).and_then(|()| frames.register(&area)).ok()?;
        Some(Self { held: start..start })
    }

    pub(crate) fn count(&self) -> u64 {
        self.held.end - self.held.start
    }

    /// Takes present pages out of the guest range, and then copies them, so no store can be missed. Gives how many
    /// of the first it took: the kernel refuses a frame that is pinned, or shared with a child.
    pub(crate) fn take_out(&mut self, frames: &Frames, run: &PageRange, into: &mut [u8]) -> u64 {
        let wanted = (run.end - run.start).min(MOST_SPARE_PAGES - self.count());
        let taken = self.held.end..self.held.end + move_pages(frames, run.start, self.held.end, wanted);
        // SAFETY: these pages have just become present, and only this type reaches them.
        let contents = unsafe { std::slice::from_raw_parts(pointer(&taken).cast(), byte_len(&taken)) };
        into[..contents.len()].copy_from_slice(contents);
        self.held.end = taken.end;
        taken.end - taken.start
    }

    /// Fills frames, and then maps them writable at absent pages. Gives how many of the first it mapped.
    pub(crate) fn put_in(&mut self, frames: &Frames, run: &PageRange, contents: &[u8]) -> Result<u64, Errno> {
        let wanted = (run.end - run.start).min(self.count());
        let top = PageNumber(self.held.end.0 - wanted)..self.held.end;
        // SAFETY: these pages are present, and only this type reaches them.
        let into = unsafe { std::slice::from_raw_parts_mut(pointer(&top).cast(), byte_len(&top)) };
        into.copy_from_slice(&contents[..into.len()]);
        let mapped = move_pages(frames, top.start, run.start, wanted);
        self.held.end = top.start;
        if mapped < wanted {
            drop_pages(&top)?;
        }
        Ok(mapped)
    }

    /// Gives all but `kept` frames back to the kernel.
    pub(crate) fn trim(&mut self, kept: u64) -> Result<(), Errno> {
        let surplus = self.held.start + kept.min(self.count())..self.held.end;
        self.held.end = surplus.start;
        if surplus.is_empty() { Ok(()) } else { drop_pages(&surplus) }
    }
}

/// Gives how many pages have moved. Whatever stopped the rest, the caller can copy them.
fn move_pages(frames: &Frames, from: PageNumber, to: PageNumber, pages: u64) -> u64 {
    let mut moved = 0;
    while moved < pages {
        let (dst, src, len) = ((to + moved).addr().0, (from + moved).addr().0, (pages - moved) * PAGE_BYTES as u64);
        let mut request = uapi::uffdio_move { dst, src, len, mode: MODE_DONTWAKE, move_: 0 };
        moved += match frames.control(UFFDIO_MOVE, &mut request) {
            _ if request.move_ > 0 => request.move_ as u64 / PAGE_BYTES as u64,
            // After a retry of its own, Linux 6.18 moves pages without counting them, and then finds them in its way.
            Err(Errno::EEXIST) if !is_resident(from + moved) => 1,
            _ => break,
        };
    }
    moved
}

fn is_resident(page: PageNumber) -> bool {
    let mut flags = 0;
    // SAFETY: the call writes one byte for the one page.
    unsafe { libc::mincore(pointer(&(page..page + 1)), PAGE_BYTES, &mut flags) == 0 && flags & 1 == 1 }
}

#[cfg(test)]
pub(super) mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::address::GUEST_PAGES;
    use crate::frames::set_protection;
    use crate::space::Protection;

    #[test]
    fn releases_are_compared_by_number() {
        assert!(["6.18.0-1-amd64", "7.0", "10.1.2"].into_iter().all(is_fit));
        assert!(!["6.8.0", "6.17-rc1", "5.20", "", "unknown"].into_iter().any(is_fit));
    }

    pub(crate) fn frames_leave_and_return_with_other_contents(frames: &Frames) {
        let Some(mut spare) = SpareFrames::new(frames) else { return eprintln!("this kernel keeps to copying") };
        let [old, new] = [64, 128].map(|offset| GUEST_PAGES.start + offset..GUEST_PAGES.start + offset + 4);
        let (sevens, mut contents) = (vec![7; byte_len(&old)], vec![0; byte_len(&old)]);
        set_protection(&(old.start..new.end), Protection::READ_WRITE).unwrap();
        frames.install(&old, sevens.as_ptr(), true).unwrap();
        assert_eq!(spare.take_out(frames, &old, &mut contents), 4);
        assert!(contents == sevens && spare.count() == 4);
        assert_eq!(spare.take_out(frames, &old, &mut contents), 0, "the pages are gone");

        // The kernel stops at a page that is there already.
        frames.install(&(new.start + 3..new.end), sevens.as_ptr(), true).unwrap();
        assert_eq!(spare.put_in(frames, &new, &vec![8; byte_len(&new)]), Ok(3));
        frames.read(&new, true, &mut contents).unwrap();
        assert!(contents == [[8; PAGE_BYTES], [8; PAGE_BYTES], [8; PAGE_BYTES], [7; PAGE_BYTES]].concat());
        assert_eq!(spare.count(), 0);
        assert_eq!(spare.take_out(frames, &new, &mut contents), 4, "no frame is left in the way");
        every_move_is_counted_while_another_thread_uses_the_page(frames, &mut spare, &new);
    }

    /// A first use after `MADV_COLD` changes the page's entry, which makes the kernel retry a move that it has begun.
    fn every_move_is_counted_while_another_thread_uses_the_page(
        frames: &Frames,
        spare: &mut SpareFrames,
        run: &PageRange,
    ) {
        let (is_over, mut contents) = (AtomicBool::new(false), vec![0; byte_len(run)]);
        let miscounts = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    // SAFETY: the kernel writes to the page, or fails if that is absent.
                    unsafe { libc::syscall(libc::SYS_time, pointer(run)) };
                }
            });
            let is_miscounted = |_: &u32| {
                let mapped = spare.put_in(frames, run, &contents);
                let _ = advise(run, libc::MADV_COLD);
                (mapped, spare.take_out(frames, run, &mut contents)) != (Ok(4), 4)
            };
            let first = (0..50_000).find(is_miscounted);
            is_over.store(true, Relaxed);
            first
        });
        assert_eq!(miscounts, None);
    }
}
