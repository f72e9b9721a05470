//! Recording what changes an object's contents or attributes.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use bincode::{Decode, Encode};
use rangemap::RangeSet;

use super::{Recorder, Scribe, Surroundings, Trouble};
use crate::Folder;
use crate::undo::disk::{Disk, PIECE_BYTES, RealDisk, data_in};
use crate::undo::log::BLOCK_BYTES;
use crate::undo::record::{Id, Inode, KEPT, Kind, Place, Record, Status};
use crate::undo::stamps::Writing;

/// In one search for a file's other name.
const MOST_SEARCHED_NAMES: usize = 100_000;

/// An object, with the path that the kernel shows for it. That may be of a name that has since been deleted.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Target {
    pub inode: Inode,
    pub path: PathBuf,
    /// It is known to have some name.
    pub is_linked: bool,
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum Alteration {
    /// These bytes of a regular file may change or go.
    Contents(Range<u64>),
    /// The mode, owner, times or extended attributes.
    Attributes,
    /// A shared mapping, whose contents the checkpoint has.
    SavedMapping,
}

/// Leave to alter an object, until the next checkpoint.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Permit {
    pub object: Id,
    /// The job has made it, so nothing of it is ever saved.
    pub is_new: bool,
    /// No byte from here on needs saving.
    pub former_size: u64,
    /// These are safe now.
    pub saved: Range<u64>,
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum Leave {
    Granted(Permit),
    /// It is none of the log's business, or there is no log.
    Exempt,
    /// No name leads to it. If it is altered all the same, the log has a gap.
    NotFound,
}

impl Recorder {
    pub fn alter(&mut self, target: &Target, alteration: &Alteration) -> Result<Leave, Trouble> {
        self.follow_moves();
        self.serve(|scribe| scribe.alter(target, alteration)).map(|leave| leave.unwrap_or(Leave::Exempt))
    }

    /// After a change of attributes.
    pub fn note_attributes(&mut self, object: Id) {
        let _ = self.serve(|scribe| {
            if let Some((_, status)) = scribe.find(object) {
                scribe.add(Record::AttributesLeft(object, status.access));
            }
            Ok(())
        });
    }

    /// The job may from now on change the file without a call, as through a mapping.
    pub fn hold(&mut self, target: &Target, object: Id) -> Option<Writing> {
        let held = self.serve(|scribe| {
            let look = || scribe.path_to(object, target).map(|(_, status)| status.stamp);
            Ok(look().map(|seen| scribe.around.stamps.cell(object).begin(seen, look, |_| u64::MAX)))
        });
        held.ok().flatten().flatten()
    }

    pub fn release(&mut self, object: Id, hold: Writing) {
        let _ = self.serve(|scribe| {
            scribe.around.stamps.cell(object).finish(hold, || scribe.find(object).map(|(_, status)| status.stamp));
            Ok(())
        });
    }

    /// A name of an open file whose path no longer leads to it, and whether the log has kept a link to it.
    pub fn other_name(&mut self, target: &Target) -> (Option<PathBuf>, bool) {
        let known = self.interval.as_ref().and_then(|it| Some((&it.history, *it.by_inode.get(&target.inode)?)));
        let is_kept = known.is_some_and(|(history, id)| history[id].names.iter().any(|name| name.folder == KEPT));
        let kept_links =
            known.and_then(|(history, id)| RealDisk.status(&history.path_of(id, &self.around.anchors)?).ok()?);
        let may_have_another = !is_kept || kept_links.is_some_and(|status| status.links > 1);
        let logged = known.filter(|_| !is_kept).and_then(|(history, id)| history.path_of(id, &self.around.anchors));
        let name = logged.filter(|path| leads_to(path, target)).or_else(|| {
            self.around.search(&Target { is_linked: target.is_linked && may_have_another, ..target.clone() })
        });
        (name, is_kept)
    }
}

fn leads_to(path: &Path, target: &Target) -> bool {
    fs::symlink_metadata(path).is_ok_and(|status| (status.dev(), status.ino()) == target.inode)
}

impl Surroundings {
    /// The kernel cannot tell a file's other names. This tries the likely ones, the folder that the file was in, and then the
    /// job's home.
    fn search(&mut self, target: &Target) -> Option<PathBuf> {
        if let Some(known) =
            [&target.path].into_iter().chain(self.linked.get(&target.inode)).find(|it| leads_to(it, target))
        {
            return Some(known.clone());
        }
        let mut folders = VecDeque::from_iter(target.path.parent().map(|folder| (folder.to_owned(), false)));
        folders.extend(target.is_linked.then(|| (self.anchors.home.clone(), true)));
        let mut allowed = 0..MOST_SEARCHED_NAMES;
        while let Some((folder, descends)) = folders.pop_front() {
            for (entry, _) in fs::read_dir(folder).into_iter().flatten().flatten().zip(&mut allowed) {
                if entry.ino() == target.inode.1 && leads_to(&entry.path(), target) {
                    self.linked.insert(target.inode, entry.path());
                    return Some(entry.path());
                } else if descends
                    && entry.file_type().is_ok_and(|kind| kind.is_dir())
                    && !Folder::is_own_name(&entry.file_name())
                {
                    folders.push_back((entry.path(), true));
                }
            }
        }
        None
    }
}

impl Scribe<'_> {
    /// Where an object is, if it is still where the log has it.
    pub(super) fn find(&self, id: Id) -> Option<(PathBuf, Status)> {
        let history = &self.interval.history;
        let path = (id < history.next_id()).then(|| history.path_of(id, &self.around.anchors))??;
        let status = RealDisk.status(&path).ok()??;
        (status.inode == self.interval.inodes[id as usize]).then_some((path, status))
    }

    fn path_to(&self, id: Id, target: &Target) -> Option<(PathBuf, Status)> {
        let given = || RealDisk.status(&target.path).ok().flatten().filter(|status| status.inode == target.inode);
        self.find(id).or_else(|| Some((target.path.clone(), given()?)))
    }

    fn identify(&mut self, target: &Target) -> Result<Option<(Id, PathBuf, Status)>, Trouble> {
        self.require_quiet(&target.path)?;
        if let Some(&id) = self.interval.by_inode.get(&target.inode)
            && let Some((path, status)) = self.find(id)
        {
            self.refresh(id, &status);
            return Ok(Some((id, path, status)));
        }
        let Some(path) = self.around.search(target) else {
            // It may be on its way to another name.
            return if self.interval.open_changes.is_empty() { Ok(None) } else { Err(Trouble::Busy) };
        };
        Ok(self.look_up(&path)?.and_then(|entry| entry.holder).map(|(id, status)| (id, path, status)))
    }

    fn alter(&mut self, target: &Target, alteration: &Alteration) -> Result<Leave, Trouble> {
        // An anchor has no name to be found by, so its attributes stay.
        if self.is_exempt(&target.path) || target.path == self.around.anchors.home {
            return Ok(Leave::Exempt);
        }
        let Some((id, path, status)) = self.identify(target)? else { return Ok(Leave::NotFound) };
        let object = &self.interval.history[id];
        let former_size = object.former.as_ref().map_or(0, |former| former.stamp.size);
        let mut permit = Permit { object: id, is_new: object.is_new(), former_size, saved: 0..0 };
        match alteration {
            _ if permit.is_new => {}
            Alteration::Attributes => {
                let extended =
                    if object.attributes.is_none() { RealDisk.extended_attributes(&path) } else { Vec::new() };
                self.add(Record::Attributes(id, extended));
            }
            _ if status.kind != Kind::File => {}
            Alteration::SavedMapping => self.add(Record::Mapped(id)),
            Alteration::Contents(range) => {
                if object.contents.is_none() {
                    let digest = (former_size <= PIECE_BYTES).then(|| RealDisk.whole_digest(&path, former_size));
                    self.add(Record::Writing(id, digest.flatten()));
                }
                permit.saved = self.save(id, &path, range, former_size.min(status.stamp.size))?;
            }
        }
        self.watch(id);
        Ok(Leave::Granted(permit))
    }

    /// Saves what has not been saved of `range`, and gives a range around it that is safe.
    fn save(&mut self, id: Id, path: &Path, range: &Range<u64>, size: u64) -> Result<Range<u64>, Trouble> {
        if range.is_empty() || range.start >= size {
            return Ok(range.clone());
        }
        let saved = &self.interval.history[id].contents.as_ref().expect("it is being written").saved;
        let start = range.start / BLOCK_BYTES * BLOCK_BYTES;
        // A program that overwrites in sequence would otherwise ask for every block.
        let ahead = start.checked_sub(1).and_then(|before| saved.get(&before)).map_or(0, |run| start - run.start);
        let end = range.end.min(size).max(start + ahead.min(PIECE_BYTES)).next_multiple_of(BLOCK_BYTES).min(size);
        let gaps: Vec<_> = saved.gaps(&(start..end)).collect();
        if !gaps.is_empty() {
            let file = File::open(path).map_err(|error| Trouble::Unknown(format!("cannot read {path:?}: {error}")))?;
            gaps.iter().try_for_each(|gap| self.save_gap(id, &file, gap))?;
        }
        Ok(start..end.max(range.end))
    }

    fn save_gap(&mut self, id: Id, file: &File, gap: &Range<u64>) -> Result<(), Trouble> {
        let data: RangeSet<u64> = data_in(file, gap)?.into_iter().collect();
        self.require_room(data.iter().map(|part| part.end - part.start).sum())?;
        let mut extents: Vec<_> = data.gaps(gap).map(|hole| (hole, Place::Hole)).collect();
        for part in data {
            extents.extend(self.interval.log.store(file, part)?);
        }
        for (range, place) in extents {
            self.add(Record::Bytes(id, range, place));
        }
        self.interval.has_unsynced_bytes = true;
        Ok(())
    }
}
