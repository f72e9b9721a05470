//! Shared mappings. Their pages move like any others until something else could see the difference: another
//! mapping, a system call on the file, or a child process. Then they are written back, and the mapping is anchored.

use std::collections::BTreeMap;

use nix::errno::Errno;

use crate::address::{Chunk, GUEST_PAGES, PAGE_BYTES, PageMask, PageRange, Pages};
use crate::coherence::Access;
use crate::frames;
use crate::frames::file_view::{FileIdentity, FileView, Inode};
use crate::map::Map;
use crate::mapping::Change;
use crate::mapping::Mappings;
use crate::mapping::edit::Edit;
use crate::space::{FileBacking, Protection, Region, Sharing};

/// Files here exist to be shared between processes.
const SHARED_MEMORY_PATHS: [&str; 2] = ["/dev/shm/", "/memfd:"];

type Dirtied = BTreeMap<Chunk, PageMask>;

impl Mappings {
    /// On the origin: whether any mapping shows the file.
    pub fn maps_file(&self, file: Inode) -> bool {
        self.pager.map.read().inodes.contains(&file)
    }

    /// On the origin: whether the program could have stored to some file through a mapping.
    pub fn has_writable_files(&self) -> bool {
        self.pager.map.read().has_writable_files
    }

    /// On the origin: the files of the shared mappings.
    pub fn shared_files(&self) -> Vec<Inode> {
        self.pager.map.read().files.values().filter_map(FileView::shared_file).map(|(file, _)| file).collect()
    }

    /// Writes those of the dirtied pages that differ from the file. All are present here.
    fn flush(&self, map: &Map, range: &PageRange, dirtied: &Dirtied) -> Result<(), Errno> {
        let (view, backing) = map.file_at(range);
        let (mut ours, mut stored) = ([0; PAGE_BYTES], [0; PAGE_BYTES]);
        let own = self.pager.holdings(range).into_iter().map(|holding| (holding.chunk, holding.dirtied));
        for (chunk, mask) in own.chain(dirtied.iter().map(|(chunk, mask)| (*chunk, *mask))) {
            let shard = self.pager.shard(chunk).lock();
            for page in (Pages { chunk, mask }).iter().filter(|page| shard.machine.allows(*page, Access::Read)) {
                self.pager.copy_out(map, &shard, Pages::one(page), &mut ours);
                view.read(backing.file_page(page), &mut stored)?;
                if ours != stored {
                    view.write(backing.file_page(page), &ours)?;
                }
            }
        }
        Ok(())
    }
}

impl Change<'_> {
    /// How to map `view`. Any mapping of a file ends the privacy of earlier shared ones.
    pub(crate) fn sharing_for(&mut self, view: &FileView) -> Sharing {
        let identity = view.identity.as_ref();
        let file = view.inode();
        let others_write =
            |mappings: &Mappings, file| {
                mappings.pager.map.read().files.values().any(|other| {
                    other.shared && other.shows(file) && (other.may_write || view.shared && view.may_write)
                })
            };
        let contended = file.filter(|file| others_write(self.mappings, *file));
        if let Some(file) = contended {
            self.mappings.link.must("write back a shared mapping", self.anchor_file(file));
        }
        let path = identity.map(|identity| identity.path.to_string_lossy()).unwrap_or_default();
        match view.shared {
            false => Sharing::Private,
            true if identity.is_some_and(FileIdentity::is_segment) => Sharing::Anchored,
            true if contended.is_some() || SHARED_MEMORY_PATHS.iter().any(|prefix| path.starts_with(prefix)) => {
                Sharing::Anchored
            }
            true => Sharing::WriteBack,
        }
    }

    /// The write-back parts of `range` whose file `wanted` accepts.
    fn unanchored(
        &self,
        range: &PageRange,
        wanted: impl Fn(&FileView) -> bool,
    ) -> Vec<(PageRange, Region, FileBacking)> {
        let map = self.mappings.pager.map.read();
        if !map.files.values().any(|view| view.shared && wanted(view)) {
            return Vec::new();
        }
        let backed =
            map.space.regions(range).into_iter().filter_map(|(part, region)| Some((part, region, region.backing?)));
        backed.filter(|(_, _, at)| at.sharing == Sharing::WriteBack && wanted(&map.files[&at.file])).collect()
    }

    /// Brings here every page of `range` that may have changed elsewhere. The other nodes are fenced.
    fn gather_dirtied(&mut self, range: &PageRange) -> Dirtied {
        let mut dirtied = Dirtied::new();
        for (_, holding) in self.mappings.survey_others(range) {
            dirtied.entry(holding.chunk).and_modify(|mask| *mask = *mask | holding.dirtied).or_insert(holding.dirtied);
        }
        for holding in self.mappings.pager.holdings(range) {
            let left = holding.dirtied - holding.present;
            dirtied.entry(holding.chunk).and_modify(|mask| *mask = *mask | left).or_insert(left);
        }
        for (&chunk, &mask) in &dirtied {
            self.mappings.faults.fetch_pages(&mut self.faulter, Pages { chunk, mask }, range.start, Access::Read);
        }
        dirtied
    }

    /// Makes the files behind the shared mappings in `range` show what the program has written.
    pub fn write_back(&mut self, range: &PageRange) -> Result<(), Errno> {
        for (part, ..) in self.unanchored(range, |view| view.may_write && view.identity.is_some()) {
            self.write_back_part(&part)?;
        }
        Ok(())
    }

    pub(crate) fn write_back_part(&mut self, part: &PageRange) -> Result<(), Errno> {
        let _keeps_pages = self.mappings.pool.permit.write();
        let _fence = self.fence_others(part);
        let dirtied = self.gather_dirtied(part);
        self.mappings.flush(&self.mappings.pager.map.read(), part, &dirtied)
    }

    /// Waits until the shared mappings in `range` are on the disk, after [`Self::write_back`].
    pub fn sync(&mut self, range: &PageRange) -> Result<(), Errno> {
        for (part, _) in self.regions(range).iter().filter(|(_, region)| region.sharing() != Sharing::Private) {
            let map = self.mappings.pager.map.read();
            let (view, backing) = map.file_at(part);
            view.sync(backing.file_page(part.start), part.end - part.start)?;
        }
        Ok(())
    }

    /// Anchors the shared mappings that `range` touches, for good.
    pub fn anchor(&mut self, range: &PageRange) -> Result<(), Errno> {
        self.end_mirrors(range, |_| true)?;
        for backing in self.regions(range).into_iter().filter_map(|(_, region)| region.backing) {
            if let Some(FileIdentity { device, inode, .. }) = self.mappings.identity(backing.file) {
                self.mappings.disown_file(Some((device, inode)));
            }
        }
        let whole =
            |part: PageRange| self.with_space(|space| space.find(part.start)).map_or(part, |(extent, _)| extent);
        let extents: Vec<_> = self.unanchored(range, |_| true).into_iter().map(|(part, ..)| whole(part)).collect();
        extents.iter().try_for_each(|extent| self.anchor_where(extent, |_| true))
    }

    /// Anchors the shared mappings of the file.
    pub fn anchor_file(&mut self, file: Inode) -> Result<(), Errno> {
        self.anchor_where(&GUEST_PAGES, |view| view.shows(file))
    }

    /// The same for those that the program may store to.
    pub fn anchor_writable(&mut self, file: Inode) -> Result<(), Errno> {
        self.anchor_where(&GUEST_PAGES, |view| view.may_write && view.shows(file))
    }

    /// Writes back the shared mappings of the file.
    pub fn write_back_file(&mut self, file: Inode) -> Result<(), Errno> {
        let parts = self.unanchored(&GUEST_PAGES, |view| view.may_write && view.shows(file));
        parts.iter().try_for_each(|(part, ..)| self.write_back_part(part))
    }

    /// Anchors what a new process could write to, or see written. One that is about to exec shares only files.
    pub fn anchor_for_child(&mut self, inherits_memory: bool) -> Result<(), Errno> {
        self.mappings.disown_file(None);
        self.anchor_where(&GUEST_PAGES, |view| view.may_write && (inherits_memory || view.identity.is_some()))
    }

    fn anchor_where(&mut self, range: &PageRange, wanted: impl Fn(&FileView) -> bool) -> Result<(), Errno> {
        self.end_mirrors(range, &wanted)?;
        for (part, region, backing) in self.unanchored(range, wanted) {
            let _keeps_pages = self.mappings.pool.permit.write();
            let fence = self.fence_others(&part);
            let dirtied = self.gather_dirtied(&part);
            fence.close();
            let backing = Some(FileBacking { sharing: Sharing::Anchored, ..backing });
            let edit = Edit::Replace(part.clone(), Some(Region { backing, ..region }));
            {
                let mut map = self.mappings.pager.map.write();
                // Writers on this node now fault, and wait for the map.
                frames::set_protection(&part, Protection::READ)?;
                self.mappings.link.must("write back a shared mapping", self.mappings.flush(&map, &part, &dirtied));
                self.mappings.link.must("anchor a shared mapping", self.mappings.apply(&mut map, &edit));
            }
            self.mappings.apply_elsewhere(&[edit]);
        }
        Ok(())
    }
}
