//! Pure: whether everything that must be set back is as the job left it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::disk::{Disk, MOST_DIGESTED_BYTES};
use super::history::{Anchors, Contents, History};
use super::record::{Binding, Id, Inode, Kind, Name, Record, Stamp, Status};
use super::stamps::Left;

/// A job shows that it runs several times a second, and the clock of a file server may differ a little.
const HEARTBEAT_SLACK_NANOS: i64 = 3_000_000_000;
/// Under this name, followed by its number, an object waits while it is being moved back.
pub const WAYSTATION: &str = ".dexrun-moving-";

/// Why a resumption refuses.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Conflict {
    #[error("somebody else has changed {0:?}, which the job has changed too")]
    Changed(PathBuf),
    #[error("somebody else has put {0:?} where something must be set back")]
    InTheWay(PathBuf),
    #[error("{0:?}, which must be set back, is gone")]
    Missing(PathBuf),
    #[error("{0:?}, which must be set back, cannot be written")]
    ReadOnly(PathBuf),
}

/// What the job has left, apart from the log's records.
pub struct Evidence<'a> {
    pub anchors: &'a Anchors,
    pub disk: &'a dyn Disk,
    pub left: &'a dyn Fn(Id) -> Left,
    pub last_heartbeat: i64,
    /// Files that the job will not go on with. They are left alone unless they are as the job left them.
    pub superseded: &'a [PathBuf],
    /// The user has asked for other people's changes to be set back too.
    pub overrides: bool,
}

/// A history, with the records that have brought it into line with the disk.
pub struct Verifier<'a> {
    pub history: History,
    pub records: Vec<Record>,
    pub evidence: &'a Evidence<'a>,
}

/// Whether a change of names that was under way has been made. `None` if nothing shows that.
pub fn has_happened(
    history: &History,
    bindings: &[Binding],
    anchors: &Anchors,
    disk: &dyn Disk,
    inode_of: impl Fn(Id) -> Inode,
) -> Option<bool> {
    let seen = |name: &Name| disk.status(&history.path(name, anchors)?).ok()?;
    if let Some((name, new)) = bindings.iter().find(|(name, new)| history.holder(name).is_some() != new.is_some()) {
        return Some(seen(name).is_some() == new.is_some());
    }
    // An exchange, which in a copy of the folder has left no trace.
    let Some((name, new)) = bindings.first() else { return Some(false) };
    let found = seen(name).map(|status| status.inode);
    [history.holder(name), *new].iter().position(|id| id.map(&inode_of) == found).map(|index| index == 1)
}

impl Verifier<'_> {
    pub fn add(&mut self, record: Record) {
        self.history.apply(record.clone());
        self.records.push(record);
    }

    pub fn path(&self, name: &Name) -> Option<PathBuf> {
        self.history.path(name, self.evidence.anchors)
    }

    pub fn path_of(&self, id: Id) -> Option<PathBuf> {
        self.history.path_of(id, self.evidence.anchors)
    }

    pub fn status(&self, path: &Path) -> Result<Option<Status>, Conflict> {
        self.evidence.disk.status(path).map_err(|_| Conflict::ReadOnly(path.into()))
    }

    pub fn verify(&mut self) -> Result<(), Conflict> {
        let Evidence { anchors, disk, left, overrides, .. } = *self.evidence;
        if let Some(path) = self.history.foreign.as_ref().filter(|_| !overrides) {
            return Err(Conflict::Changed(anchors.home.join(OsStr::from_bytes(path))));
        }
        for (ticket, bindings) in self.history.pending.clone() {
            let is_done = has_happened(&self.history, &bindings, anchors, disk, |id| left(id).inode);
            if is_done.is_none() {
                self.require_override(Conflict::Changed(self.path(&bindings[0].0).unwrap_or_default()))?;
            }
            self.add(Record::Ended(ticket, is_done == Some(true)));
        }
        let changed: Vec<_> = self.history.changed_slots().map(|(name, _)| name.clone()).collect();
        changed.iter().try_for_each(|name| self.verify_name(name))?;
        let altered = self.history.objects().filter(|(_, object)| object.is_altered()).map(|(id, _)| id);
        altered.collect::<Vec<_>>().into_iter().try_for_each(|id| self.verify_altered(id))
    }

    fn verify_name(&mut self, name: &Name) -> Result<(), Conflict> {
        let (slot, Some(path)) = (self.history.slots[name], self.path(name)) else { return Ok(()) };
        match (slot.now, self.status(&path)?) {
            (None, None) => Ok(()),
            (Some(id), None) => {
                self.add(Record::Bound((name.clone(), None)));
                let is_lost = !self.history[id].is_new() && self.history[id].names.is_empty();
                if is_lost { Err(Conflict::Missing(path)) } else { Ok(()) }
            }
            (Some(id), Some(seen)) if self.history[id].kind == seen.kind => match seen.kind {
                Kind::File if !self.history[id].is_altered() && !self.is_as_left(id, &path, &seen) => {
                    self.require_override(Conflict::Changed(path))
                }
                Kind::Folder if self.history[id].is_new() => self.verify_made_folder(id, &path),
                _ => Ok(()),
            },
            (None, Some(seen)) if slot.before.is_some_and(|id| self.is_put_back(id, &path, &seen)) => {
                self.add(Record::Bound((name.clone(), slot.before)));
                Ok(())
            }
            (now, Some(seen)) => {
                self.require_override(Conflict::InTheWay(path.clone()))?;
                if now.is_some_and(|id| !self.history[id].is_new()) {
                    return Err(Conflict::Missing(path));
                }
                let id = self.history.next_id();
                self.add(Record::Made(id, seen.kind));
                self.add(Record::Bound((name.clone(), Some(id))));
                Ok(())
            }
        }
    }

    fn require_override(&self, conflict: Conflict) -> Result<(), Conflict> {
        if self.evidence.overrides { Ok(()) } else { Err(conflict) }
    }

    /// All that is in it must be the job's.
    fn verify_made_folder(&self, folder: Id, path: &Path) -> Result<(), Conflict> {
        // The job may have made it unreadable. Whatever is in it is kept.
        let entries = self.evidence.disk.entries(path).unwrap_or_default();
        match entries.into_iter().map(|leaf| Name { folder, leaf }).find(|name| self.history.holder(name).is_none()) {
            Some(name) => self.require_override(Conflict::InTheWay(path.join(OsStr::from_bytes(&name.leaf)))),
            None => Ok(()),
        }
    }

    /// Whether somebody has made a file that the job deleted again, just as it was.
    fn is_put_back(&self, id: Id, path: &Path, seen: &Status) -> bool {
        let (object, disk) = (&self.history[id], self.evidence.disk);
        let digest = |path: &Path| disk.whole_digest(path, seen.stamp.size);
        object.kind == seen.kind
            && object.contents.is_none()
            && object.names == [Name::kept(id)]
            && object.former.as_ref().is_some_and(|former| former.stamp.size == seen.stamp.size)
            && digest(path).is_some_and(|found| self.path_of(id).and_then(|kept| digest(&kept)) == Some(found))
    }

    fn verify_altered(&mut self, id: Id) -> Result<(), Conflict> {
        // One that has no name is a folder or a link that the job has removed.
        let Some(path) = self.path_of(id) else { return Ok(()) };
        let (object, seen) = (&self.history[id], self.status(&path)?);
        let former = object.former.as_deref().expect("only what was there before counts as altered");
        let contents = object.contents.as_deref();
        let is_only_mapped = contents.is_some_and(|it| it.is_mapped && it.extents.is_empty());
        let is_superseded = self.evidence.superseded.contains(&path);
        let is_usable =
            |seen: &Status| seen.kind == object.kind && (!is_superseded || self.is_as_left(id, &path, seen));
        let Some(seen) = seen.filter(is_usable) else {
            if is_only_mapped || is_superseded {
                self.add(Record::Forgotten(id));
                return Ok(());
            }
            return Err(Conflict::Missing(path));
        };
        let left_mode = object.attributes.as_ref().and_then(|it| it.left).map(|access| access.mode);
        if left_mode.is_some_and(|left| ![left, former.access.mode].contains(&seen.access.mode)) {
            self.require_override(Conflict::Changed(path.clone()))?;
        }
        if seen.kind != Kind::File {
            return Ok(());
        }
        let left = (self.evidence.left)(id);
        let is_as_left = self.is_as_left(id, &path, &seen);
        if let Some(contents) = contents.filter(|it| it.restoring.is_none()) {
            // The job was allowed to write, but did not get to it.
            let is_unwritten = !contents.is_mapped
                && contents.extents.is_empty()
                && left.reach.is_none()
                && left.stamp == former.stamp;
            if is_unwritten || !is_as_left && self.has_contents(&path, &seen, former.stamp, contents.former_digest) {
                let is_digested = contents.former_digest.is_some() && seen.stamp != former.stamp;
                self.add(Record::Restored(id, seen.stamp));
                if let Some(digest) =
                    is_digested.then(|| self.evidence.disk.whole_digest(&path, seen.stamp.size)).flatten()
                {
                    self.add(Record::Digest(id, seen.stamp, digest));
                }
                return Ok(());
            }
        }
        if is_as_left { Ok(()) } else { self.require_override(Conflict::Changed(path)) }
    }

    fn has_contents(&self, path: &Path, seen: &Status, stamp: Stamp, digest: Option<u64>) -> bool {
        let found = digest
            .filter(|_| seen.stamp.size == stamp.size)
            .and_then(|_| self.evidence.disk.whole_digest(path, stamp.size));
        if found.is_some() { found == digest } else { stamp.is_kept_in(seen.stamp) }
    }

    fn is_as_left(&self, id: Id, path: &Path, seen: &Status) -> bool {
        let (object, left) = (&self.history[id], (self.evidence.left)(id));
        let has_contents = |stamp: Stamp| {
            let digest = object.digest.filter(|(known, _)| *known == stamp).map(|(_, digest)| digest);
            self.has_contents(path, seen, stamp, digest)
        };
        let was_in_time = seen.stamp.modified <= self.evidence.last_heartbeat.saturating_add(HEARTBEAT_SLACK_NANOS);
        if let Some((contents, former)) = object.contents.as_deref().zip(object.former.as_deref())
            && let Some((size, digest)) = contents.restoring
        {
            return [size, former.stamp.size].contains(&seen.stamp.size)
                && digest_of_the_rest(self.evidence.disk, path, contents, size.min(former.stamp.size)) == digest;
        }
        match (object.restored, left.reach) {
            // Setting back gives it its former time last of all.
            (Some(stamp), _) => has_contents(stamp) || object.former.as_ref().is_some_and(|it| it.stamp == seen.stamp),
            _ if left.is_foreign => false,
            // The job was killed between making it and looking at it.
            _ if left.inode.1 == 0 && object.is_new() => seen.stamp.size == 0,
            (None, None) => has_contents(left.stamp),
            (None, Some(reach)) => seen.stamp.size <= reach && was_in_time,
        }
    }
}

/// Of the first `size` bytes, without those that setting back changes.
pub fn digest_of_the_rest(disk: &dyn Disk, path: &Path, contents: &Contents, size: u64) -> Option<u64> {
    disk.digest(path, &Vec::from_iter(contents.saved.gaps(&(0..size.min(MOST_DIGESTED_BYTES)))))
}
