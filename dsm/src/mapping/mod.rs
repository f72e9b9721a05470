//! Mapping changes, as the origin makes them. Each holds on every node by the time it returns.
//!
//! The origin [`broadcast`]s a change, and each node applies it to its [`replica`].

mod broadcast;
mod centralized;
mod edit;
pub(crate) mod fork;
pub(crate) mod forked_memory;
pub(crate) mod frozen;
mod mirrors;
mod peers;
mod placing;
mod private;
mod recycling;
mod replica;
mod sharing;
mod unpaged;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use broadcast::Fence;
use centralized::Centralization;
use dex_comm::Builder;
use edit::Edit;
use mirrors::Mirrors;
use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};

use crate::address::{GUEST_PAGES, PageNumber, PageRange};
use crate::coherence::{FenceId, ORIGIN};
use crate::faults::{Faulter, Faults};
use crate::frames;
use crate::frames::file_view::{FileIdentity, FileView};
use crate::link::Link;
use crate::map::Map;
use crate::pager::Pager;
use crate::pool::Pool;
use crate::space::{AddressSpace, FileBacking, FileId, Inheritance, MemoryPolicy, Protection, Region, Sharing, Touch};

/// The address space, and what can be done to all nodes' pages of it.
pub struct Mappings {
    link: &'static Link,
    pool: &'static Pool,
    pager: &'static Pager,
    faults: &'static Faults,
    /// Held by the origin for the whole of a mapping change; the value is the last id given to a fence or file.
    changing: Mutex<u64>,
    centralization: Mutex<Centralization>,
    mirrors: Mutex<Mirrors>,
    broadcasts: AtomicU64,
}

/// The sole right to change mappings. The map stays as it is between the holder's calls.
pub struct Change<'a> {
    pub(crate) mappings: &'a Mappings,
    pub(crate) faulter: Faulter,
    pub(crate) last_id: MutexGuard<'a, u64>,
}

impl Mappings {
    pub(crate) fn new(pager: &'static Pager, faults: &'static Faults, nodes: usize) -> Self {
        let (changing, broadcasts, centralization) =
            (Mutex::new(0), AtomicU64::new(0), Mutex::new(Centralization::new(nodes)));
        Self {
            link: pager.link,
            pool: pager.pool,
            pager,
            faults,
            changing,
            centralization,
            mirrors: Mutex::default(),
            broadcasts,
        }
    }

    pub(crate) fn register(&'static self, builder: &mut Builder) {
        for register in
            [broadcast::register, centralized::register, frozen::register, peers::register, placing::register]
        {
            register(builder, self);
        }
    }

    /// On the origin: how many changes of mappings the other nodes have been told of, while it was not centralized.
    pub fn broadcasts(&self) -> u64 {
        self.broadcasts.load(Relaxed)
    }

    /// Looks at this node's copy of the map. `look` must not touch guest memory.
    pub fn with_space<T>(&self, look: impl FnOnce(&AddressSpace) -> T) -> T {
        look(&self.pager.map.read().space)
    }

    /// On the origin only.
    pub fn change(&self) -> Change<'_> {
        assert_eq!(self.pager.node, ORIGIN);
        Change { mappings: self, faulter: Faulter::default(), last_id: self.changing.lock() }
    }

    /// On the origin, the file behind a mapping; `None` for shared anonymous memory.
    pub fn identity(&self, file: FileId) -> Option<FileIdentity> {
        self.pager.map.read().files.get(&file)?.identity.clone()
    }

    /// The same, with the path that the kernel shows now.
    pub fn current_identity(&self, file: FileId) -> Option<FileIdentity> {
        self.pager.map.read().files.get(&file)?.current_identity()
    }

    /// The same for a regular file that the program may store to through the mapping.
    pub fn writable_file(&self, file: FileId) -> Option<FileIdentity> {
        let map = self.pager.map.read();
        map.files
            .get(&file)
            .filter(|view| view.shared && view.may_write)?
            .current_identity()
            .filter(|it| !it.is_segment())
    }
}

impl<'a> Change<'a> {
    pub fn with_space<T>(&self, look: impl FnOnce(&AddressSpace) -> T) -> T {
        self.mappings.with_space(look)
    }

    pub(crate) fn regions(&self, range: &PageRange) -> Vec<(PageRange, Region)> {
        self.with_space(|space| space.regions(range))
    }

    fn next_id(&mut self) -> u64 {
        *self.last_id += 1;
        *self.last_id
    }

    pub(crate) fn fence_others(&mut self, range: &PageRange) -> Fence<'a> {
        Fence::around_others(self.mappings, FenceId(self.next_id()), range)
    }

    pub(crate) fn fence(&mut self, range: &PageRange) -> Fence<'a> {
        let fence = self.fence_others(range);
        fence.close();
        fence
    }

    /// Maps zeros, or the file that `view` shows, in place of whatever is at `range`.
    pub fn map(&mut self, range: PageRange, protection: Protection, view: Option<FileView>) -> Result<(), Errno> {
        self.make_room_for(&range, protection);
        let has_frames = |map: &Map| map.kept.any_in(&range) && map.space.is_free(&range);
        let is_ordinary = view.is_none() && protection == Protection::READ_WRITE;
        if is_ordinary && self.mappings.pager.is_sole_home() && has_frames(&self.mappings.pager.map.read()) {
            return self.mappings.apply_everywhere(&[Edit::Recycle(range)]);
        }
        let backing = view.map(|view| {
            let file = FileId(self.next_id());
            let sharing = self.sharing_for(&view);
            // The protocol must know which of its pages the file lacks.
            if sharing == Sharing::WriteBack && view.may_write {
                self.start_paging();
            }
            let bias = view.first_page().wrapping_sub(range.start.0) as i64;
            self.mappings.pager.map.write().add_file(file, view);
            FileBacking { file, bias, sharing }
        });
        let result = self.replace(range, Some(Region { backing, ..Region::anonymous(protection) }));
        if result.is_err() {
            self.close_unused_files();
        }
        result
    }

    /// Maps the whole of a System V segment.
    pub fn map_segment(&mut self, range: PageRange, protection: Protection, view: FileView) -> Result<(), Errno> {
        self.map(range.clone(), protection, Some(view))?;
        let mut map = self.mappings.pager.map.write();
        let file = map.file_at(&range).1.file;
        map.files.get_mut(&file).into_iter().for_each(|view| view.borrow_placed(&range));
        Ok(())
    }

    /// Maps zeros that a trace calls by `label`.
    pub fn map_labelled(&mut self, range: PageRange, protection: Protection, label: &'static str) -> Result<(), Errno> {
        self.mappings.pager.map.write().label = label;
        let result = self.map(range, protection, None);
        self.mappings.pager.map.write().label = "";
        result
    }

    pub fn unmap(&mut self, range: PageRange) -> Result<(), Errno> {
        self.replace(range, None)
    }

    fn replace(&mut self, range: PageRange, region: Option<Region>) -> Result<(), Errno> {
        let before = self.regions(&range);
        if before.is_empty() {
            return region.map_or(Ok(()), |region| self.mappings.apply_everywhere(&[Edit::Describe(range, region)]));
        }
        self.write_back(&range)?;
        let _fence = self.fence(&range);
        let result = self.mappings.apply_everywhere(&[Edit::Replace(range, region)]);
        if before.iter().any(|(_, old)| old.backing.is_some()) {
            self.close_unused_files();
        }
        result
    }

    fn close_unused_files(&mut self) {
        let used: std::collections::HashSet<_> =
            self.regions(&GUEST_PAGES).iter().filter_map(|(_, region)| Some(region.backing?.file)).collect();
        self.mappings.pager.map.write().keep_files(&used);
    }

    pub fn protect(&mut self, range: &PageRange, protection: Protection) -> Result<(), Errno> {
        let read_only = |region: &Region| {
            region.backing.is_some_and(|at| !self.mappings.pager.map.read().files[&at.file].may_write)
        };
        if protection.permits(Touch::Write) && self.regions(range).iter().any(|(_, region)| read_only(region)) {
            return Err(Errno::EACCES);
        }
        self.redescribe(range, |region| Region { protection, ..region })
    }

    pub fn set_inheritance(&mut self, range: &PageRange, inheritance: Inheritance) -> Result<(), Errno> {
        self.redescribe(range, |region| Region { inheritance, ..region })
    }

    pub fn set_policy(&mut self, range: &PageRange, policy: MemoryPolicy) -> Result<(), Errno> {
        self.redescribe(range, |region| Region { policy, ..region })
    }

    pub fn set_locked(&mut self, range: &PageRange, is_locked: bool) -> Result<(), Errno> {
        self.redescribe(range, |region| Region { is_locked, ..region })
    }

    pub fn set_secret(&mut self, range: &PageRange, is_secret: bool) -> Result<(), Errno> {
        self.redescribe(range, |region| Region { is_secret, ..region })
    }

    /// `change` must leave the backing alone. As in Linux, a hole stops it with ENOMEM, and what comes before the hole
    /// stays changed.
    pub fn redescribe(&mut self, range: &PageRange, change: impl Fn(Region) -> Region) -> Result<(), Errno> {
        let hole = self.with_space(|space| space.holes(range).first().map(|hole| hole.start));
        let parts = self.regions(&(range.start..hole.unwrap_or(range.end)));
        parts.iter().for_each(|(part, old)| self.make_room_for(part, change(*old).protection));
        let changed = parts
            .into_iter()
            .filter(|(_, old)| change(*old) != *old)
            .map(|(part, old)| Edit::Describe(part, change(old)));
        self.mappings.apply_everywhere(&changed.collect::<Vec<_>>())?;
        hole.map_or(Ok(()), |_| Err(Errno::ENOMEM))
    }

    /// `MADV_DONTNEED`: private pages go back to zeros or to their file. Shared ones keep their contents.
    pub fn discard(&mut self, range: &PageRange) -> Result<(), Errno> {
        let private = self.regions(range).into_iter().filter(|(_, region)| region.sharing() == Sharing::Private);
        let edits: Vec<_> = private.map(|(part, region)| Edit::Replace(part, Some(region))).collect();
        let _fence = self.fence(range);
        self.mappings.apply_everywhere(&edits)
    }

    /// `MADV_REMOVE`: punches a hole in the file behind a shared mapping.
    pub fn punch(&mut self, range: &PageRange) -> Result<(), Errno> {
        if self.regions(range).iter().any(|(_, region)| region.sharing() == Sharing::Private) {
            return Err(Errno::EINVAL);
        }
        self.anchor(range)?;
        frames::advise(range, libc::MADV_REMOVE)
    }

    /// Maps at `range` what the mapping at `source` shows, as far as `range` reaches, without private changes.
    /// With `range` just past the mapping's end, and `source` its end, this grows it in place.
    pub fn map_like(&mut self, region: Region, source: PageNumber, range: PageRange) -> Result<(), Errno> {
        let region = region.moved(source, range.start);
        self.make_room_for(&range, region.protection);
        if region.backing.is_some() {
            self.start_paging();
        }
        if let Some(backing) = region.backing {
            let mut map = self.mappings.pager.map.write();
            map.files.get_mut(&backing.file).ok_or(Errno::EFAULT)?.extend_to(backing.file_page(range.end))?;
        }
        self.replace(range, Some(region))
    }

    /// Moves `from`, which lies in `region`, to the start of `to`. Every page stays on the nodes that have it.
    pub fn relocate(&mut self, region: Region, from: PageRange, to: PageRange) -> Result<(), Errno> {
        if region.sharing() == Sharing::Anchored {
            self.map_like(region, from.start, to)?;
            return self.unmap(from);
        }
        self.start_paging();
        if self.mappings.centralization.lock().has_left_pages_in(&from) {
            self.distribute();
        }
        self.unmap(to.clone())?;
        // Raised before the new mapping appears, so that no stream reads ahead into it.
        let _fences = (self.fence(&from), self.fence(&to));
        self.map_like(region, from.start, to.clone())?;
        self.mappings.apply_everywhere(&[Edit::Move { from, to: to.start }])?;
        self.mappings.rebuild_directory(&to);
        Ok(())
    }
}
