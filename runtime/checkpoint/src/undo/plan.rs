//! Pure: the steps that take the files from how the job left them to how the checkpoint had them.
//!
//! Contents come first. Then every object that is in the wrong place goes to a waystation, what the job has made goes
//! out, and the objects go to their places. No step ever replaces a name, and attributes come last.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::history::History;
use super::record::{Binding, Id, KEPT, Kind, Name, Record};
use super::verify::{Conflict, Evidence, Verifier, WAYSTATION};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Lets its owner read and change it.
    Unlock(PathBuf),
    RestoreContents(Id, PathBuf),
    /// To the folder of removed things.
    TakeOut(PathBuf),
    /// Of a file that has another.
    DropLink(PathBuf),
    Move(PathBuf, PathBuf),
    Link(PathBuf, PathBuf),
    Make(PathBuf, Kind),
    RestoreAttributes(Id, PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Note(Record),
    /// With the names that it changes.
    Act(Action, Vec<Binding>),
}

pub struct Plan {
    /// The history as the disk bears it out, before the first action.
    pub verified: History,
    pub steps: Vec<Step>,
}

pub fn plan(history: History, evidence: &Evidence<'_>) -> Result<Plan, Conflict> {
    let mut verifier = Verifier { history, records: Vec::new(), evidence };
    verifier.verify()?;
    let (verified, steps) = (verifier.history.clone(), verifier.records.drain(..).map(Step::Note).collect());
    let mut planner = Planner { state: verifier, steps };
    planner.unlock()?;
    planner.restore_contents();
    let vacant = planner.clear_names()?;
    planner.fill_names(vacant)?;
    planner.restore_attributes();
    Ok(Plan { verified, steps: planner.steps })
}

/// Its history follows the steps. The disk does not, so it is looked at only before the first name changes.
struct Planner<'a> {
    state: Verifier<'a>,
    steps: Vec<Step>,
}

impl Planner<'_> {
    fn act(&mut self, action: Action, bindings: Vec<Binding>) {
        for binding in &bindings {
            self.state.history.apply(Record::Bound(binding.clone()));
        }
        self.steps.push(Step::Act(action, bindings));
    }

    fn depth(&self, mut folder: Id) -> usize {
        std::iter::from_fn(|| self.state.history[folder].names.first().map(|name| folder = name.folder)).count()
    }

    /// The job may have written a file or a folder, and then made it read-only.
    fn unlock(&mut self) -> Result<(), Conflict> {
        let history = &self.state.history;
        let is_folder = |id: &Id| history[*id].kind == Kind::Folder;
        let folders = history.changed_slots().flat_map(|(name, slot)| [Some(name.folder), slot.now.filter(is_folder)]);
        let files = history.objects().filter(|(_, object)| object.contents.is_some()).map(|(id, _)| id);
        for id in folders.flatten().chain(files).collect::<BTreeSet<_>>() {
            let Some(path) = self.state.path_of(id) else { continue };
            let object = &self.state.history[id];
            let (is_the_jobs, is_file) = (object.is_new() || object.attributes.is_some(), object.kind == Kind::File);
            match self.state.status(&path)? {
                None if object.is_new() => {}
                None => return Err(Conflict::Missing(path)),
                Some(_) if self.state.evidence.disk.may_write(&path) => {}
                // A program can write a file that it has made read-only through the descriptor that made it.
                Some(_) if is_the_jobs || is_file => {
                    if !object.is_new() {
                        let note = Record::Attributes(id, self.state.evidence.disk.extended_attributes(&path));
                        self.state.history.apply(note.clone());
                        self.steps.push(Step::Note(note));
                    }
                    self.act(Action::Unlock(path), Vec::new());
                }
                // The job has moved it within its folder, which needs no right to it.
                Some(_) if !self.state.history.changed_slots().any(|(name, _)| name.folder == id) => {}
                Some(_) => return Err(Conflict::ReadOnly(path)),
            }
        }
        Ok(())
    }

    fn restore_contents(&mut self) {
        let written = self.state.history.objects().filter(|(_, object)| object.contents.is_some());
        let places: Vec<_> = written.filter_map(|(id, _)| Some((id, self.state.path_of(id)?))).collect();
        for (id, path) in places {
            self.act(Action::RestoreContents(id, path), Vec::new());
        }
    }

    /// Empties every name that has the wrong object. Gives those that must have another, by their folders.
    fn clear_names(&mut self) -> Result<HashMap<Id, Vec<(Name, Id)>>, Conflict> {
        let history = &self.state.history;
        let mut vacant = HashMap::<Id, Vec<_>>::new();
        // What somebody else had put into a folder of the job's has no place to go back to.
        let lasting = history.changed_slots().filter(|(name, _)| !history[name.folder].is_new());
        for (name, id) in lasting.filter_map(|(name, slot)| Some((name, slot.before?))) {
            vacant.entry(name.folder).or_default().push((name.clone(), id));
        }
        let mut needed: HashSet<Id> = vacant.values().flatten().map(|(_, id)| *id).collect();
        let mut occupied: Vec<_> =
            history.changed_slots().filter_map(|(name, slot)| Some((name.clone(), slot.now?))).collect();
        // Waystations first, so that an object that is at one stays there. Then the deepest, so that paths stay true.
        occupied.sort_by_cached_key(|(name, _)| (!is_waystation(name), std::cmp::Reverse(self.depth(name.folder))));
        let (mut actions, mut waiting) = (Vec::new(), HashMap::new());
        for (name, id) in &occupied {
            let Some(path) = self.state.path(name) else { continue };
            if history[*id].is_new() {
                actions.extend((!history[name.folder].is_new()).then_some((name, *id, Fate::Out)));
            } else if needed.remove(id) {
                waiting.insert(*id, name);
                actions.extend((!is_waystation(name)).then_some((name, *id, Fate::Waystation)));
            } else {
                actions.push((
                    name,
                    *id,
                    if self.has_lasting_link(*id, &path, waiting.get(id).copied())? {
                        Fate::Dropped
                    } else {
                        Fate::Out
                    },
                ));
            }
        }
        for (name, id, fate) in actions {
            let (Some(path), emptied) = (self.state.path(name), (name.clone(), None)) else { continue };
            match fate {
                Fate::Out => self.act(Action::TakeOut(path), vec![emptied]),
                Fate::Dropped => self.act(Action::DropLink(path), vec![emptied]),
                Fate::Waystation => {
                    let station =
                        Name { folder: self.fixed_folder(name.folder), leaf: format!("{WAYSTATION}{id}").into() };
                    let to = self.state.path(&station).expect("a fixed folder has a path");
                    self.act(Action::Move(path, to), vec![emptied, (station, Some(id))]);
                }
            }
        }
        Ok(vacant)
    }

    /// Whether a name that stays, or the one that is `waiting` to go back, leads to the same file. In a copy of the
    /// folder, two links may have become two files.
    fn has_lasting_link(&self, id: Id, path: &Path, waiting: Option<&Name>) -> Result<bool, Conflict> {
        let inode = self.state.status(path)?.map(|status| status.inode);
        let history = &self.state.history;
        let stays = |name: &&Name| !history.slots[*name].is_changed() && !history[name.folder].is_new();
        let others = history[id].names.iter().filter(stays).chain(waiting);
        let mut statuses = others.filter_map(|other| self.state.status(&self.state.path(other)?).ok()?);
        Ok(statuses.any(|status| Some(status.inode) == inode))
    }

    /// The nearest folder around `folder` whose path setting back does not change. The job has changed a name in it, so it
    /// can be written and is on the same file system.
    fn fixed_folder(&self, folder: Id) -> Id {
        let (history, mut fixed, mut at) = (&self.state.history, folder, folder);
        while let Some(name) = history[at].names.first() {
            at = name.folder;
            if history.slots[name].is_changed() {
                fixed = at;
            }
        }
        fixed
    }

    fn fill_names(&mut self, mut vacant: HashMap<Id, Vec<(Name, Id)>>) -> Result<(), Conflict> {
        let mut ready: Vec<Id> =
            vacant.keys().copied().filter(|folder| self.state.path_of(*folder).is_some()).collect();
        ready.sort_unstable();
        while let Some(folder) = ready.pop() {
            for (name, id) in vacant.remove(&folder).unwrap_or_default() {
                self.fill(name, id)?;
                ready.push(id);
            }
        }
        // What is left lies in a folder that somebody else has removed.
        match vacant.into_values().flatten().min() {
            Some((name, _)) => Err(Conflict::Missing(String::from_utf8_lossy(&name.leaf).into_owned().into())),
            None => Ok(()),
        }
    }

    fn fill(&mut self, name: Name, id: Id) -> Result<(), Conflict> {
        let (object, to) = (&self.state.history[id], self.state.path(&name).expect("its folder is in place"));
        let waiting =
            object.names.iter().filter(|it| is_waystation(it) || it.folder == KEPT).max_by_key(|it| it.folder != KEPT);
        let filled = (name, Some(id));
        match (waiting.cloned(), self.state.path_of(id)) {
            (Some(source), _) => {
                let from = self.state.path(&source).expect("a fixed folder has a path");
                if source.folder == KEPT && self.state.status(&from)?.is_none() {
                    return Err(Conflict::Missing(to));
                }
                self.act(Action::Move(from, to), vec![filled, (source, None)]);
            }
            (None, Some(other)) => self.act(Action::Link(other, to), vec![filled]),
            (None, None) if object.kind == Kind::File => return Err(Conflict::Missing(to)),
            (None, None) => self.act(Action::Make(to, object.kind.clone()), vec![filled]),
        }
        Ok(())
    }

    /// The deepest first, since a folder's mode may forbid the way in.
    fn restore_attributes(&mut self) {
        let altered = self.state.history.objects().filter(|(_, object)| object.attributes.is_some());
        let mut places: Vec<_> = altered.filter_map(|(id, _)| Some((self.state.path_of(id)?, id))).collect();
        places.sort_unstable();
        for (path, id) in places.into_iter().rev() {
            self.act(Action::RestoreAttributes(id, path), Vec::new());
        }
    }
}

enum Fate {
    Out,
    Dropped,
    Waystation,
}

fn is_waystation(name: &Name) -> bool {
    name.leaf.starts_with(WAYSTATION.as_bytes())
}
