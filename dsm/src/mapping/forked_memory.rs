//! A `fork` whose child stays under dexrun. The kernel copies the origin's frames and file views, and the child makes a
//! new [`crate::Memory`] of them.

use std::os::fd::RawFd;

use nix::errno::Errno;

use crate::address::{GUEST_PAGES, PageRange, Pages, byte_len};
use crate::coherence::Adoption;
use crate::frames::reservation::Reservation;
use crate::frames::{self, Frames, SetupError};
use crate::map::Map;
use crate::mapping::edit::Edit;
use crate::mapping::edit::record_edit;
use crate::mapping::frozen::{Frozen, Presence};
use crate::mapping::{Change, Mappings};
use crate::space::{Inheritance, Region, Sharing};
use crate::tracing;

/// What a child has of its parent's memory.
pub struct ForkedMemory {
    map: Map,
    last_id: u64,
    reservation: Reservation,
    pub(crate) must_protect_copies: bool,
    /// Pages that the origin has, and whether each run may differ from its file.
    frames: Vec<(Pages, bool)>,
    /// The runtime's resident pages, if the memory is unpaged.
    baseline: Option<u64>,
}

impl ForkedMemory {
    /// In the child: takes over the guest range.
    pub fn frames(&self, lowest_descriptor: RawFd) -> Result<Frames, SetupError> {
        let regions = self.map.space.regions(&GUEST_PAGES).into_iter();
        let anchored = regions.filter(|(_, region)| region.sharing() == Sharing::Anchored).map(|(part, _)| part);
        let paged = Vec::from_iter(anchored.collect::<rangemap::RangeSet<_>>().gaps(&GUEST_PAGES));
        Frames::inherit(
            lowest_descriptor,
            self.reservation.duplicate(),
            self.baseline.map_or(Ok(&paged), Err),
            self.must_protect_copies,
        )
    }
}

/// Of a chunk's pages in `region`, those that exist only in memory.
fn irreplaceable(region: &Region, presence: &Presence) -> Pages {
    let mask = if region.backing.is_some() { presence.dirtied } else { presence.present.mask };
    Pages { mask: mask & presence.present.mask, ..presence.present }
}

impl Mappings {
    /// It fails with ENOMEM if the origin has no room for all pages. A caller that has paused the threads can then do
    /// without `gathers`.
    pub fn freeze_for_fork(&self, gathers: bool) -> Result<Frozen<'_>, Errno> {
        let mut change = self.change();
        change.anchor_for_child(true)?;
        let _keeps_pages = self.pool.permit.write();
        let fence = change.fence_others(&GUEST_PAGES);
        if gathers {
            change.gather_copies()?;
        }
        fence.close();
        Ok(Frozen::behind(fence, change))
    }

    /// In the child, before its thread runs.
    pub fn inherit(&self, ForkedMemory { map, last_id, frames, .. }: ForkedMemory) -> Result<(), Errno> {
        let regions = map.space.regions(&GUEST_PAGES);
        regions.iter().for_each(|(range, region)| record_edit(&map, &Edit::Describe(range.clone(), *region)));
        (*self.pager.map.write(), *self.changing.lock()) = (map, last_id);
        for (pages, is_written) in frames {
            let mut shard = self.pager.shard(pages.chunk).lock();
            if is_written {
                self.pager.adopt_writable(&mut shard, pages);
                continue;
            }
            // The fork has taken the write protection from every page.
            self.pager.set_writable(pages, false);
            shard.machine.adopt_copies(pages, false);
            shard.machine.adopt_holder(Adoption { holder: self.pager.node, pages, written: Default::default() });
            tracing::ownership(pages, tracing::right(false));
            self.pool.count_resident(pages.mask.count() as u64);
            self.pool.recency.lock().note_arrival(pages.chunk, false);
        }
        regions.into_iter().try_for_each(|(range, region)| match region.inheritance {
            Inheritance::Copy => Ok(()),
            Inheritance::Zeros => self.change().discard(&range),
            Inheritance::Nothing => self.change().unmap(range),
        })
    }
}

impl Change<'_> {
    /// Moves frames into a writable anonymous `range`, where they stay shared with the processes that have them from a fork.
    /// It does nothing, and says so, unless this node has room and is the only home.
    ///
    /// # Safety
    /// `source` is as many pages of private anonymous memory, all present, which may then read as zeros.
    pub unsafe fn take_frames(&mut self, range: PageRange, source: *const u8) -> Result<bool, Errno> {
        let (Mappings { pager, pool, .. }, len) = (self.mappings, byte_len(&range));
        if !pager.is_sole_home() || !pool.has_room_for(len as u64) {
            return Ok(false);
        }
        self.discard(&range)?;
        let (_map, flags) = (pager.map.write(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP);
        // SAFETY: the caller gives the frames up, and no Rust object lives in the guest range.
        Errno::result(unsafe { libc::mremap(source.cast_mut().cast(), len, len, flags, frames::pointer(&range)) })?;
        frames::advise(&range, libc::MADV_DOFORK).and_then(|()| frames::advise(&range, libc::MADV_DONTDUMP))?;
        if pager.frames.is_paged() {
            pager.frames.register(&range)?;
            self.mappings.adopt_run(range);
        }
        Ok(true)
    }
}

impl Frozen<'_> {
    fn split(&self, visit: impl FnMut((&Region, Pages, Pages))) {
        let regions = self.mappings().with_space(|space| space.regions(&GUEST_PAGES));
        let chunks = regions.iter().flat_map(|(range, region)| self.presence(range).map(move |it| (region, it)));
        let parts = chunks.map(|(region, presence)| {
            let Pages { chunk, mask } = presence.present;
            let lacking = self
                .mappings()
                .pager
                .shard(chunk)
                .lock()
                .machine
                .lacking(presence.present, crate::coherence::Access::Read);
            (region, Pages { chunk, mask: mask - lacking }, irreplaceable(region, &presence))
        });
        parts.for_each(visit);
    }

    /// What the child needs and the origin lacks, in runs that [`Self::read`] takes.
    pub fn left_elsewhere(&self) -> Vec<PageRange> {
        let mut left = Vec::new();
        self.split(|(region, here, needed)| {
            if region.inheritance == Inheritance::Copy {
                left.extend(Pages { mask: needed.mask - here.mask, ..needed }.runs());
            }
        });
        left
    }

    /// Calls `fork`, which gives 0 in the child. That calls `continue_as_child`, and must use no lock that exists now.
    pub fn fork(&self, fork: impl FnOnce() -> i32, continue_as_child: impl FnOnce(ForkedMemory) -> i32) -> i32 {
        let (mappings, mut frames) = (self.mappings(), Vec::new());
        self.split(|(_, here, needed)| {
            let parts = [(here.mask & needed.mask, true), (here.mask - needed.mask, false)];
            frames
                .extend(parts.into_iter().filter(|it| !it.0.is_empty()).map(|(mask, it)| (Pages { mask, ..here }, it)));
        });
        // The write lock keeps every protocol action out until the fork is done.
        let mut map = mappings.pager.map.write();
        mappings.pager.note_acquire();
        mappings.pager.clear_breakpoints_in(&GUEST_PAGES);
        match fork() {
            0 => continue_as_child(ForkedMemory {
                map: std::mem::take(&mut *map),
                last_id: self.last_id(),
                reservation: mappings.pager.frames.reservation.duplicate(),
                must_protect_copies: mappings.pager.frames.must_protect_copies,
                frames,
                baseline: mappings.pager.frames.kernels_books().map(|books| books.baseline),
            }),
            other => other,
        }
    }
}
