//! Recording what makes, deletes and moves names.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bincode::{Decode, Encode};

use super::{Recorder, Scribe, Trouble};
use crate::undo::disk::{Disk, RealDisk};
use crate::undo::log::KeptFile;
use crate::undo::record::{Binding, Id, Kind, Name, Record, Status};
use crate::undo::verify::has_happened;

/// A program that links millions of files has few of them open.
const MOST_LINKED_NAMES: usize = 100_000;

/// Paths are absolute, with no link before their last part.
#[derive(Clone, Debug, Encode, Decode)]
pub enum NameChange {
    /// It fails if the name is taken.
    Make(PathBuf, Kind),
    Remove(PathBuf),
    Rename(PathBuf, PathBuf),
    Exchange(PathBuf, PathBuf),
    Link(PathBuf, PathBuf),
}

impl NameChange {
    fn paths(&self) -> Vec<PathBuf> {
        match self {
            Self::Make(path, _) | Self::Remove(path) => vec![path.clone()],
            Self::Rename(one, other) | Self::Exchange(one, other) | Self::Link(one, other) => {
                vec![one.clone(), other.clone()]
            }
        }
    }
}

/// Leave for a change, whose outcome must be reported.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Ticket {
    pub number: u64,
    /// The caller has the cell of this object adopt the file, as soon as it has made that.
    pub made: Option<Id>,
}

pub(super) struct OpenChange {
    paths: Vec<PathBuf>,
    /// The objects that it takes a name from.
    unbound: Vec<Id>,
    made: Option<Id>,
    /// The object that has been kept for it, and the bytes that that takes.
    kept: Option<(Id, u64)>,
    /// What the log would lack if it succeeded. It has no record then.
    gap: Option<String>,
}

/// A name with what it holds.
pub(super) struct Entry {
    name: Name,
    pub holder: Option<(Id, Status)>,
}

impl Entry {
    fn object(&self) -> Option<Id> {
        self.holder.as_ref().map(|(id, _)| *id)
    }
}

impl Recorder {
    /// `None` if the change is none of the log's business, or there is no log.
    pub fn prepare(&mut self, change: &NameChange) -> Result<Option<Ticket>, Trouble> {
        self.follow_moves();
        self.serve(|scribe| scribe.prepare(change)).map(Option::flatten)
    }

    /// `is_done` is `None` if the process has gone without saying.
    pub fn conclude(&mut self, ticket: u64, is_done: Option<bool>) {
        let _ = self.serve(|scribe| scribe.conclude(ticket, is_done));
    }
}

impl Scribe<'_> {
    /// Changes of one name take turns, so that the log has them in the order in which they are made.
    pub(super) fn require_quiet(&self, path: &Path) -> Result<(), Trouble> {
        let mut busy = self.interval.open_changes.values().flat_map(|change| &change.paths);
        if busy.any(|other| path.starts_with(other) || other.starts_with(path)) { Err(Trouble::Busy) } else { Ok(()) }
    }

    fn prepare(&mut self, change: &NameChange) -> Result<Option<Ticket>, Trouble> {
        let paths = change.paths();
        paths.iter().try_for_each(|path| self.require_quiet(path))?;
        if paths.iter().all(|path| self.is_exempt(path)) {
            return Ok(None);
        }
        let takes_name = !matches!(change, NameChange::Make(..) | NameChange::Link(..));
        let moves_home = takes_name && paths.iter().any(|path| self.around.anchors.home.starts_with(path));
        let mut open = OpenChange { paths, unbound: Vec::new(), made: None, kept: None, gap: None };
        let bindings = if moves_home { None } else { self.bindings_for(change, &mut open)? };
        self.around.next_ticket += 1;
        let ticket = Ticket { number: self.around.next_ticket, made: open.made };
        match bindings {
            Some(bindings) => self.add(Record::Begun(ticket.number, bindings)),
            None if moves_home => open.gap = Some("the job has moved or removed its first working folder".into()),
            None => {
                open.gap = Some(format!("the job has changed {:?} in a way that it could not foresee", open.paths[0]))
            }
        }
        self.interval.open_changes.insert(ticket.number, open);
        Ok(Some(ticket))
    }

    /// `None` if the change is bound to fail.
    fn bindings_for(&mut self, change: &NameChange, open: &mut OpenChange) -> Result<Option<Vec<Binding>>, Trouble> {
        let entries = open.paths.iter().map(|path| self.look_up(path)).collect::<Result<Option<Vec<_>>, _>>()?;
        let Some(entries) = entries else { return Ok(None) };
        let (first, last) = (&entries[0], &entries[entries.len() - 1]);
        let bind = |entry: &Entry, object| (entry.name.clone(), object);
        let (mut bindings, displaced) = match (change, first.object(), last.object()) {
            (NameChange::Make(_, kind), None, _) => {
                let id = *open.made.insert(self.next_object()?);
                self.add(Record::Made(id, kind.clone()));
                (vec![bind(first, Some(id))], None)
            }
            (NameChange::Remove(path), Some(_), _) => (vec![bind(first, None)], Some(path)),
            // Between two links to one file, a rename does nothing.
            (NameChange::Rename(..), moved @ Some(_), other) if moved == other => return Ok(Some(Vec::new())),
            (NameChange::Rename(_, to), moved @ Some(_), _) => (vec![bind(first, None), bind(last, moved)], Some(to)),
            (NameChange::Exchange(..), one @ Some(_), other @ Some(_)) => {
                (vec![bind(first, other), bind(last, one)], None)
            }
            (NameChange::Link(_, to), Some(linked), None) => {
                if self.around.linked.len() == MOST_LINKED_NAMES {
                    self.around.linked.clear();
                }
                self.around.linked.insert(self.interval.inodes[linked as usize], to.clone());
                (vec![bind(last, Some(linked))], None)
            }
            _ => return Ok(None),
        };
        open.unbound = entries.iter().filter_map(Entry::object).collect();
        // Each of two changes might count on the name that the other takes away.
        if self.interval.open_changes.values().flat_map(|other| &other.unbound).any(|id| open.unbound.contains(id)) {
            return Err(Trouble::Busy);
        }
        if let Some((path, (id, status))) = displaced.zip(last.holder.as_ref())
            && let Some(bytes) = self.keep(*id, path, status)?
        {
            open.kept = Some((*id, bytes));
            bindings.push((Name::kept(*id), Some(*id)));
        }
        Ok(Some(bindings))
    }

    /// Before an object loses a name. Gives the bytes that keeping it takes, if it had to be kept.
    fn keep(&mut self, id: Id, path: &Path, status: &Status) -> Result<Option<u64>, Trouble> {
        let object = &self.interval.history[id];
        if object.is_new() || object.names.len() > 1 {
            return Ok(None);
        } else if status.kind != Kind::File {
            self.add(Record::Attributes(id, RealDisk.extended_attributes(path)));
            return Ok(None);
        }
        // A link takes no more space than the file does already, so even one that is larger than the limit is made.
        self.require_room(0)?;
        let (kept, bytes) = (KeptFile::of(&self.around.folder, id), bytes_on_disk(path));
        if kept.link_to(path).is_err() {
            self.require_room(bytes)?;
            kept.copy_from(path).map_err(|error| Trouble::Unknown(format!("cannot keep {path:?}: {error}")))?;
            self.add(Record::Attributes(id, RealDisk.extended_attributes(path)));
        }
        self.interval.kept_bytes += bytes;
        Ok(Some(bytes))
    }

    fn conclude(&mut self, ticket: u64, is_done: Option<bool>) -> Result<(), Trouble> {
        let Some(change) = self.interval.open_changes.remove(&ticket) else { return Ok(()) };
        if let Some(gap) = change.gap {
            return if is_done == Some(true) { Err(Trouble::Unknown(gap)) } else { Ok(()) };
        }
        let (history, anchors) = (&self.interval.history, &self.around.anchors);
        let inode_of = |id: Id| self.interval.inodes[id as usize];
        let was_reported = is_done.is_some();
        let is_done = is_done
            .or_else(|| has_happened(history, &history.pending[&ticket], anchors, &RealDisk, inode_of))
            == Some(true);
        self.add(Record::Ended(ticket, is_done));
        if !is_done {
            if let Some((id, bytes)) = change.kept {
                KeptFile::of(&self.around.folder, id).discard();
                self.interval.kept_bytes -= bytes;
            }
            return Ok(());
        }
        for id in change.unbound {
            self.retire_if_gone(id);
        }
        if let Some(id) = change.made {
            let cell = self.around.stamps.cell(id);
            if let Some(status) = (!was_reported || cell.inode().1 == 0)
                .then(|| RealDisk.status(&change.paths[0]).ok().flatten())
                .flatten()
            {
                cell.adopt(status.inode, status.stamp);
            }
            let inode = cell.inode();
            self.interval.inodes[id as usize] = inode;
            self.interval.by_inode.insert(inode, id);
            self.watch(id);
        }
        Ok(())
    }

    /// The kernel may give the number of a deleted file to the next.
    fn retire_if_gone(&mut self, id: Id) {
        let (inode, names) = (self.interval.inodes[id as usize], &self.interval.history[id].names);
        let kept = || RealDisk.status(&KeptFile::of(&self.around.folder, id).0).ok().flatten();
        let is_gone =
            names.is_empty() || names[..] == [Name::kept(id)] && kept().is_none_or(|kept| kept.inode != inode);
        if is_gone {
            self.around.stamps.cell(id).retire();
            if self.interval.by_inode.get(&inode) == Some(&id) {
                self.interval.by_inode.remove(&inode);
            }
        } else {
            self.watch(id);
        }
    }

    /// `None` if there is no such folder, or if the path is an anchor.
    pub(super) fn look_up(&mut self, path: &Path) -> Result<Option<Entry>, Trouble> {
        let (mut folder, parts) = self.around.anchors.split(path);
        let (mut parts, mut at) =
            (parts.peekable(), self.interval.history.path_of(folder, &self.around.anchors).unwrap_or_default());
        while let Some(part) = parts.next() {
            let (name, history) = (Name { folder, leaf: part.as_bytes().to_vec() }, &self.interval.history);
            at.push(part);
            let known_folder = history.holder(&name).filter(|id| history[*id].kind == Kind::Folder);
            folder = match (parts.peek(), known_folder) {
                (None, _) => return self.reconcile(name, &at),
                (Some(_), Some(known)) => known,
                (Some(_), None) => match self.reconcile(name, &at)? {
                    Some(Entry { holder: Some((id, Status { kind: Kind::Folder, .. })), .. }) => id,
                    _ => return Ok(None),
                },
            };
        }
        Ok(None)
    }

    /// Brings what the log says of a name into line with the disk. `None` if the name is no good.
    fn reconcile(&mut self, name: Name, path: &Path) -> Result<Option<Entry>, Trouble> {
        let seen = match RealDisk.status(path) {
            Err(error)
                if error.kind() == std::io::ErrorKind::InvalidFilename
                    && path.as_os_str().len() >= libc::PATH_MAX as usize =>
            {
                return Err(error.into());
            }
            Err(_) => return Ok(None),
            Ok(seen) => seen,
        };
        let history = &self.interval.history;
        let slot = history.slots.get(&name).copied();
        let known = slot.and_then(|slot| slot.now);
        let is_as_known = match (known, &seen) {
            (Some(id), Some(seen)) => self.interval.inodes[id as usize] == seen.inode && history[id].kind == seen.kind,
            (None, None) => slot.is_some(),
            _ => false,
        };
        if is_as_known {
            if let Some((id, seen)) = known.zip(seen.as_ref()) {
                self.refresh(id, seen);
            }
            return Ok(Some(Entry { name, holder: known.zip(seen) }));
        }
        let is_changed = slot.is_some_and(|slot| slot.is_changed());
        let is_the_jobs =
            is_changed || known.is_some_and(|id| history[id].is_altered()) || history[name.folder].is_new();
        // Removing what the job has made only does the work of setting back.
        if is_the_jobs && (seen.is_some() || known.is_some_and(|id| !history[id].is_new())) {
            let short = path.strip_prefix(&self.around.anchors.home).unwrap_or(path);
            self.add(Record::Foreign(short.as_os_str().as_bytes().to_vec()));
        }
        let object = seen.as_ref().map(|seen| self.get_to_know(seen)).transpose()?;
        self.add(if is_changed {
            Record::Bound((name.clone(), object))
        } else {
            Record::Found((name.clone(), object))
        });
        if let Some(id) = known {
            self.retire_if_gone(id);
        }
        Ok(Some(Entry { name, holder: object.zip(seen) }))
    }

    fn get_to_know(&mut self, seen: &Status) -> Result<Id, Trouble> {
        let is_linked = seen.kind != Kind::Folder && seen.links > 1;
        if let Some(&id) = self.interval.by_inode.get(&seen.inode).filter(|_| is_linked) {
            return Ok(id);
        }
        let id = self.next_object()?;
        self.add(Record::Known(id, seen.clone()));
        self.around.stamps.cell(id).adopt(seen.inode, seen.stamp);
        self.interval.inodes[id as usize] = seen.inode;
        self.interval.by_inode.insert(seen.inode, id);
        Ok(id)
    }

    /// Until the job touches an object, what others do to it is part of the state to go back to.
    pub(super) fn refresh(&mut self, id: Id, seen: &Status) {
        let history = &self.interval.history;
        let differs =
            |former: &Status| former.access != seen.access || seen.kind == Kind::File && former.stamp != seen.stamp;
        if history[id].former.as_deref().is_some_and(differs) && !history.is_touched(id) {
            self.add(Record::Known(id, seen.clone()));
            self.around.stamps.cell(id).adopt(seen.inode, seen.stamp);
        }
    }
}

fn bytes_on_disk(path: &Path) -> u64 {
    std::fs::symlink_metadata(path).map_or(0, |status| std::os::unix::fs::MetadataExt::blocks(&status) * 512)
}
