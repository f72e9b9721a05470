//! A consistent copy of the whole address space on the origin, for `fork`.
//!
//! With the other nodes fenced, the origin takes a copy of every page that they hold. That leaves no writer
//! elsewhere, and the kernel's own fork deals with the writers here. The child has no userfaultfd, so its absent
//! anonymous pages are zeros already; absent file pages become real mappings.

use std::collections::BTreeMap;

use nix::errno::Errno;

use crate::address::{Chunk, GUEST_PAGES, PageMask, PageRange, Pages, byte_len};
use crate::coherence::{Access, Holding};
use crate::frames;
use crate::frames::file_view::FileView;
use crate::map::Map;
use crate::mapping::Change;
use crate::space::{Inheritance, Protection, Sharing};

enum Step<'a> {
    Unmap,
    Wipe,
    Place { view: &'a FileView, file_page: u64, protection: Protection },
}

/// What turns a forked copy of the guest range into ordinary memory.
pub struct Snapshot<'a>(Vec<(PageRange, Step<'a>)>);

impl Change<'_> {
    /// Calls `fork` while this node has all of the memory. `fork` must not touch guest memory in the parent.
    pub fn with_snapshot<T>(&mut self, fork: impl FnOnce(&Snapshot<'_>) -> T) -> Result<T, Errno> {
        self.start_paging();
        self.anchor_for_child(true)?;
        let _keeps_pages = self.mappings.pool.permit.write();
        let fence = self.fence_others(&GUEST_PAGES);
        self.gather_copies()?;
        // A page on its way to a thread here was in no survey.
        fence.close();
        // The write lock keeps every protocol action out, so the plan stays true until the fork is done.
        let map = self.mappings.pager.map.write();
        self.mappings.pager.note_acquire();
        self.mappings.pager.clear_breakpoints_in(&GUEST_PAGES);
        Ok(fork(&self.plan(&map)))
    }

    /// Takes a copy of every page that the other nodes hold. They are fenced.
    pub(super) fn gather_copies(&mut self) -> Result<(), Errno> {
        let mut missing = BTreeMap::<Chunk, PageMask>::new();
        for (_, Holding { chunk, present, .. }) in self.mappings.survey_others(&GUEST_PAGES) {
            let lacking =
                self.mappings.pager.shard(chunk).lock().machine.lacking(Pages { chunk, mask: present }, Access::Read);
            missing.entry(chunk).and_modify(|mask| *mask = *mask | lacking).or_insert(lacking);
        }
        let count: u64 = missing.values().map(|mask| mask.count() as u64).sum();
        if count > 0 && self.mappings.pool.resident_pages() + count > self.mappings.pool.cap() {
            return Err(Errno::ENOMEM);
        }
        for (chunk, mask) in missing {
            let pages = Pages { chunk, mask };
            self.mappings.faults.fetch_pages(&mut self.faulter, pages, GUEST_PAGES.start, Access::Read);
        }
        Ok(())
    }

    fn plan<'m>(&self, map: &'m Map) -> Snapshot<'m> {
        let mut steps: Vec<_> = map.space.holes(&GUEST_PAGES).into_iter().map(|hole| (hole, Step::Unmap)).collect();
        for (range, region) in map.space.regions(&GUEST_PAGES) {
            match (region.inheritance, region.backing) {
                (Inheritance::Nothing, _) => steps.push((range, Step::Unmap)),
                (Inheritance::Zeros, _) => steps.push((range, Step::Wipe)),
                (Inheritance::Copy, Some(backing)) if backing.sharing != Sharing::Anchored => {
                    let parts = if backing.sharing == Sharing::Private { self.absent(&range) } else { vec![range] };
                    steps.extend(parts.into_iter().map(|part| {
                        let (view, file_page) = (&map.files[&backing.file], backing.file_page(part.start));
                        (part, Step::Place { view, file_page, protection: region.protection })
                    }));
                }
                (Inheritance::Copy, _) => {}
            }
        }
        Snapshot(steps)
    }

    fn absent(&self, range: &PageRange) -> Vec<PageRange> {
        let holdings = self.mappings.pager.holdings(range).into_iter();
        let present = holdings.flat_map(|holding| Pages { chunk: holding.chunk, mask: holding.present }.runs());
        present.collect::<rangemap::RangeSet<_>>().gaps(range).collect()
    }
}

impl Snapshot<'_> {
    /// For the child only. It takes no lock and allocates nothing, since the threads that held locks are gone.
    pub fn become_ordinary_memory(&self) -> Result<(), Errno> {
        for (range, step) in &self.0 {
            match step {
                // SAFETY: no Rust object lives in the guest range.
                Step::Unmap => drop(Errno::result(unsafe { libc::munmap(frames::pointer(range), byte_len(range)) })?),
                Step::Wipe => frames::drop_pages(range)?,
                Step::Place { view, file_page, protection } => {
                    view.place(*file_page, range)?;
                    frames::set_protection(range, *protection)?;
                }
            }
        }
        Ok(())
    }
}
