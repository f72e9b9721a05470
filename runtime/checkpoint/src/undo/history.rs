//! The sum of a log's records: what each name and object was at the checkpoint, and what the job has made of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rangemap::RangeSet;

use super::record::{
    Access, Binding, ExtendedAttributes, HOME, Id, KEPT, Kind, Name, Place, ROOT, Record, Stamp, Status,
};

/// Where the folders that paths start from are now.
#[derive(Clone, Debug)]
pub struct Anchors {
    pub home: PathBuf,
    pub kept: PathBuf,
}

impl Anchors {
    /// The folder that an absolute path starts from, and the names that lead on from there.
    pub fn split<'a>(&self, path: &'a Path) -> (Id, impl Iterator<Item = &'a OsStr> + use<'a>) {
        match path.strip_prefix(&self.home) {
            Ok(rest) if self.home.parent().is_some() => (HOME, rest.iter()),
            _ => (ROOT, path.strip_prefix("/").unwrap_or(path).iter()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Slot {
    pub before: Option<Id>,
    pub now: Option<Id>,
}

impl Slot {
    pub fn is_changed(self) -> bool {
        self.before != self.now
    }
}

#[derive(Clone, Debug, Default)]
pub struct Contents {
    pub former_digest: Option<u64>,
    pub extents: Vec<(Range<u64>, Place)>,
    /// The union of the extents.
    pub saved: RangeSet<u64>,
    pub is_mapped: bool,
    /// See [`Record::Restoring`].
    pub restoring: Option<(u64, Option<u64>)>,
}

#[derive(Clone, Debug)]
pub struct Attributes {
    pub extended: ExtendedAttributes,
    /// `None` while a change is under way.
    pub left: Option<Access>,
}

#[derive(Clone, Debug)]
pub struct Object {
    pub kind: Kind,
    /// `None` if the job has made it.
    pub former: Option<Box<Status>>,
    /// Those that the log knows it to have now.
    pub names: Vec<Name>,
    /// Only of an object that has a `former` state, and only if the job may have changed them.
    pub contents: Option<Box<Contents>>,
    pub attributes: Option<Box<Attributes>>,
    pub digest: Option<(Stamp, u64)>,
    /// How setting back has left it.
    pub restored: Option<Stamp>,
}

impl Object {
    fn new(kind: Kind, former: Option<Box<Status>>) -> Self {
        Self { kind, former, names: Vec::new(), contents: None, attributes: None, digest: None, restored: None }
    }

    pub fn is_new(&self) -> bool {
        self.former.is_none()
    }

    pub fn is_altered(&self) -> bool {
        self.contents.is_some() || self.attributes.is_some()
    }
}

#[derive(Clone, Debug)]
pub struct History {
    objects: Vec<Object>,
    pub slots: BTreeMap<Name, Slot>,
    /// Changes of names that have begun, and may or may not have been made.
    pub pending: BTreeMap<u64, Vec<Binding>>,
    pub foreign: Option<Vec<u8>>,
    pub natives: BTreeSet<String>,
}

impl Default for History {
    fn default() -> Self {
        let status =
            Status { kind: Kind::Folder, access: Access::default(), stamp: Stamp::default(), inode: (0, 0), links: 1 };
        let objects = vec![Object::new(Kind::Folder, Some(Box::new(status))); KEPT as usize + 1];
        Self { objects, slots: BTreeMap::new(), pending: BTreeMap::new(), foreign: None, natives: BTreeSet::new() }
    }
}

impl std::ops::Index<Id> for History {
    type Output = Object;

    fn index(&self, id: Id) -> &Object {
        &self.objects[id as usize]
    }
}

impl History {
    pub fn next_id(&self) -> Id {
        self.objects.len() as Id
    }

    /// Without the anchors.
    pub fn objects(&self) -> impl Iterator<Item = (Id, &Object)> {
        (0..).zip(&self.objects).skip(KEPT as usize + 1)
    }

    pub fn holder(&self, name: &Name) -> Option<Id> {
        self.slots.get(name)?.now
    }

    /// The user's names that hold something else than they did.
    pub fn changed_slots(&self) -> impl Iterator<Item = (&Name, Slot)> {
        self.slots
            .iter()
            .map(|(name, slot)| (name, *slot))
            .filter(|(name, slot)| slot.is_changed() && name.folder != KEPT)
    }

    /// Whether the job has made, moved or altered it.
    pub fn is_touched(&self, id: Id) -> bool {
        self[id].is_new() || self[id].is_altered() || self[id].names.iter().any(|name| self.slots[name].is_changed())
    }

    /// Where an object is now, if it is anywhere.
    pub fn path_of(&self, id: Id, anchors: &Anchors) -> Option<PathBuf> {
        match id {
            ROOT => Some("/".into()),
            HOME => Some(anchors.home.clone()),
            KEPT => Some(anchors.kept.clone()),
            _ => self[id].names.iter().find_map(|name| self.path(name, anchors)),
        }
    }

    /// `None` if its folder is gone.
    pub fn path(&self, name: &Name, anchors: &Anchors) -> Option<PathBuf> {
        Some(self.path_of(name.folder, anchors)?.join(OsStr::from_bytes(&name.leaf)))
    }

    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Start { .. } => {}
            Record::Known(id, status) if id < self.next_id() => self.object(id).former = Some(Box::new(status)),
            Record::Known(_, status) => self.objects.push(Object::new(status.kind.clone(), Some(Box::new(status)))),
            Record::Made(_, kind) => self.objects.push(Object::new(kind, None)),
            Record::Found((name, object)) => {
                self.slots.entry(name.clone()).or_default().before = object;
                self.bind((name, object));
            }
            Record::Begun(ticket, bindings) => drop(self.pending.insert(ticket, bindings)),
            Record::Ended(ticket, is_done) => {
                for binding in self.pending.remove(&ticket).filter(|_| is_done).unwrap_or_default() {
                    self.bind(binding);
                }
            }
            Record::Bound(binding) => self.bind(binding),
            Record::Writing(id, former_digest) => self.contents(id).former_digest = former_digest,
            Record::Mapped(id) => self.contents(id).is_mapped = true,
            Record::Bytes(id, range, place) => {
                self.contents(id).saved.insert(range.clone());
                self.contents(id).extents.push((range, place));
            }
            Record::Attributes(id, extended) => {
                self.object(id).attributes.get_or_insert(Box::new(Attributes { extended, left: None })).left = None;
            }
            Record::AttributesLeft(id, access) => {
                if let Some(attributes) = &mut self.object(id).attributes {
                    attributes.left = Some(access);
                }
            }
            Record::Digest(id, stamp, digest) => self.object(id).digest = Some((stamp, digest)),
            Record::Foreign(path) => _ = self.foreign.get_or_insert(path),
            Record::Native(name) => _ = self.natives.insert(name),
            Record::Restoring(id, size, digest) => self.contents(id).restoring = Some((size, digest)),
            Record::Restored(id, stamp) => {
                let object = self.object(id);
                if let Some(contents) = object.contents.take() {
                    object.digest = contents.former_digest.map(|digest| (stamp, digest));
                }
                object.restored = Some(stamp);
            }
            Record::Forgotten(id) => (self.object(id).contents, self.object(id).attributes) = (None, None),
            Record::Undone => *self = Self { natives: std::mem::take(&mut self.natives), ..Self::default() },
        }
    }

    fn object(&mut self, id: Id) -> &mut Object {
        &mut self.objects[id as usize]
    }

    fn contents(&mut self, id: Id) -> &mut Contents {
        self.object(id).contents.get_or_insert_default()
    }

    fn bind(&mut self, (name, object): Binding) {
        if let Some(old) = std::mem::replace(&mut self.slots.entry(name.clone()).or_default().now, object) {
            self.object(old).names.retain(|known| *known != name);
        }
        if let Some(new) = object {
            self.object(new).names.push(name);
        }
    }
}
