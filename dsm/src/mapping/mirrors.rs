//! Code that a program writes through one mapping of a memory file and runs through another, as compilers at run time do.
//!
//! Such mappings are anchored. But while nobody writes to the file, and no other process can have it, all of them may be
//! **mirrored**: any node reads copies of their pages, and none may store to one. The first store anchors them again.

use std::collections::VecDeque;
use std::time::Instant;

use nix::errno::Errno;

use crate::address::{GUEST_PAGES, PageNumber, PageRange};
use crate::coherence::ORIGIN;
use crate::frames::file_view::{FileView, Inode};
use crate::map::Map;
use crate::mapping::edit::Edit;
use crate::mapping::{Change, Mappings};
use crate::space::{FileBacking, Region, Sharing, Touch};
use crate::tuning::{MIRROR_PAUSE, MOST_OWN_FILES};

/// On the origin.
#[derive(Default)]
pub(crate) struct Mirrors {
    /// The latest memory files that the program has made, and has not handed to another process.
    own_files: VecDeque<Inode>,
    mirrored: Vec<Inode>,
    last_ended: Option<Instant>,
}

/// The shared mappings of the file.
fn aliases(map: &Map, file: Inode) -> Vec<(PageRange, Region)> {
    let shows_it = |at: FileBacking| at.sharing != Sharing::Private && map.files[&at.file].shows(file);
    map.space.regions(&GUEST_PAGES).into_iter().filter(|(_, region)| region.backing.is_some_and(shows_it)).collect()
}

fn edits(aliases: Vec<(PageRange, Region)>, sharing: Sharing) -> Vec<Edit> {
    let edit = |(range, region): (PageRange, Region)| {
        Edit::Replace(range, Some(Region { backing: region.backing.map(|at| FileBacking { sharing, ..at }), ..region }))
    };
    aliases.into_iter().map(edit).collect()
}

impl Mappings {
    /// The program has made this memory file.
    pub fn note_own_file(&self, file: Inode) {
        let own = &mut self.mirrors.lock().own_files;
        own.push_front(file);
        own.truncate(MOST_OWN_FILES);
    }

    /// Before the file's mappings are anchored for another process. `None` stands for all files.
    pub fn disown_file(&self, file: Option<Inode>) {
        self.mirrors.lock().own_files.retain(|own| file.is_some_and(|file| *own != file));
    }

    /// Whether the mapping at `page` may yet be mirrored, unless it is [anchored](Change::anchor) for good.
    pub fn may_mirror(&self, page: PageNumber) -> bool {
        let map = self.pager.map.read();
        let file = map.space.find(page).and_then(|(_, region)| map.files[&region.backing?.file].inode());
        file.is_some_and(|file| self.mirrors.lock().own_files.contains(&file))
    }

    /// For an access to `page` that only an anchored mapping can serve. False on the other nodes, where none can.
    pub fn anchor_here(&self, page: PageNumber) -> bool {
        self.pager.node == ORIGIN && {
            self.link.must("anchor a shared mapping", self.change().end_mirrors(&(page..page + 1), |_| true));
            true
        }
    }
}

impl Change<'_> {
    /// For another node that wants to read an anchored `page`. Says whether it now can.
    pub fn mirror(&mut self, page: PageNumber) -> Result<bool, Errno> {
        let map = self.mappings.pager.map.read();
        let Some(backing) = map.space.find(page).and_then(|(_, region)| region.backing) else { return Ok(false) };
        let (view, mut mirrors) = (&map.files[&backing.file], self.mappings.mirrors.lock());
        let may_try = backing.sharing == Sharing::Anchored
            && view.may_write
            && mirrors.last_ended.is_none_or(|ended| ended.elapsed() > MIRROR_PAUSE);
        let Some(file) = view.inode().filter(|file| may_try && mirrors.own_files.contains(file)) else {
            return Ok(backing.sharing == Sharing::Mirrored);
        };
        let aliases = aliases(&map, file);
        // A file without code is more likely meant for a process that opens it through /proc.
        if !aliases.iter().any(|(_, region)| region.protection.permits(Touch::Execute)) {
            return Ok(false);
        }
        mirrors.mirrored.push(file);
        drop((map, mirrors));
        let _fence = self.fence(&span(&aliases));
        self.mappings.apply_everywhere(&edits(aliases, Sharing::Mirrored)).map(|()| true)
    }

    /// Anchors all mappings of each mirrored file that `range` shows and `wanted` accepts.
    pub(super) fn end_mirrors(&mut self, range: &PageRange, wanted: impl Fn(&FileView) -> bool) -> Result<(), Errno> {
        let mirrored = self.mappings.mirrors.lock().mirrored.clone();
        for file in mirrored {
            let map = self.mappings.pager.map.read();
            let aliases = aliases(&map, file);
            let is_meant = |(part, _): &(PageRange, Region)| {
                part.start < range.end && range.start < part.end && wanted(map.file_at(part).0)
            };
            if !aliases.is_empty() && !aliases.iter().any(is_meant) {
                continue;
            }
            drop(map);
            if !aliases.is_empty() {
                let _fence = self.fence(&span(&aliases));
                // The last copy must have gone before the origin's threads can store.
                let edits = edits(aliases, Sharing::Anchored);
                self.mappings.apply_elsewhere(&edits);
                self.mappings.apply_here(&edits).1?;
            }
            let mut mirrors = self.mappings.mirrors.lock();
            mirrors.mirrored.retain(|other| *other != file);
            mirrors.last_ended = Some(Instant::now());
        }
        Ok(())
    }
}

/// They are in ascending order, and at least one.
fn span(aliases: &[(PageRange, Region)]) -> PageRange {
    aliases[0].0.start..aliases[aliases.len() - 1].0.end
}
