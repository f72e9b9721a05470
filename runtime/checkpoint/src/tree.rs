//! How to build a tree of processes again, with its sessions and groups, from the calls that any user may make.
//!
//! Only a fork gives a parent or puts a process into a session. So an orphan is forked by a **stand-in** that then ends,
//! and a session or a group whose leader has gone is started by one.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::Kin;

/// Processes go by the ids that the job knows. A stand-in that leads nothing has a negative one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Fork {
        parent: i32,
        child: i32,
    },
    StartSession(i32),
    /// It starts the group if that has its own id. 0 is the program's group.
    JoinGroup {
        id: i32,
        group: i32,
    },
    /// A stand-in ends and is waited for. Its child goes to the `adopter`, or else leaves the tree.
    Dismiss {
        id: i32,
        parent: i32,
        adopter: Option<i32>,
    },
}

#[derive(Default)]
struct Builder {
    steps: Vec<Step>,
    /// By their parents' ids, those that have yet to be forked.
    children: BTreeMap<i32, Vec<Kin>>,
    /// Those that their parents cannot fork.
    strays: Vec<Kin>,
    forked_by: BTreeMap<i32, i32>,
    dismissals: Vec<Step>,
}

/// `others` are all but the `program`, which exists already. The error is a process that cannot be put in its place.
pub fn plan(program: i32, others: &[Kin]) -> Result<Vec<Step>, i32> {
    if let Some(kin) = others.iter().find(|kin| [kin.group, kin.session].contains(&program)) {
        return Err(kin.id);
    }
    let (ids, mut builder) = (BTreeSet::from_iter(others.iter().map(|kin| kin.id)), Builder::default());
    others.iter().for_each(|kin| builder.children.entry(kin.parent).or_default().push(*kin));
    builder.strays = builder.children.remove(&0).unwrap_or_default();
    builder.grow(Kin { id: program, ..Kin::default() }, 0);
    while !builder.strays.is_empty() {
        let is_ready = |kin: &Kin| {
            kin.session == kin.id || !ids.contains(&kin.session) || builder.forked_by.contains_key(&kin.session)
        };
        let next = builder.strays.iter().rposition(is_ready).ok_or(builder.strays[0].id)?;
        let stray = builder.strays.swap_remove(next);
        builder.place_stray(program, stray)?;
    }
    if let Some(unreached) = builder.children.values().flatten().next() {
        return Err(unreached.id);
    }
    builder.form_groups(others);
    // The later ones first, so that each still has the ancestors that it was forked under.
    builder.steps.extend(builder.dismissals.into_iter().rev());
    Ok(builder.steps)
}

impl Builder {
    fn fork(&mut self, parent: i32, child: i32) {
        self.steps.push(Step::Fork { parent, child });
        self.forked_by.insert(child, parent);
    }

    fn fork_stand_in(&mut self, parent: i32, id: Option<i32>, adopter: Option<i32>) -> i32 {
        let id = id.unwrap_or(-1 - self.dismissals.len() as i32);
        self.fork(parent, id);
        self.dismissals.push(Step::Dismiss { id, parent, adopter });
        id
    }

    /// `first` has just been forked into the session `born_in`. This gives it its own, and its descendants.
    fn grow(&mut self, first: Kin, born_in: i32) {
        let mut newborn = vec![(first, born_in)];
        while let Some((kin, born_in)) = newborn.pop() {
            let children = self.children.remove(&kin.id).unwrap_or_default().into_iter();
            let (later, earlier): (Vec<_>, _) = children.partition(|it| [it.id, kin.session].contains(&it.session));
            let (earlier, strays): (Vec<_>, Vec<_>) = earlier.into_iter().partition(|it| it.session == born_in);
            self.strays.extend(strays);
            earlier.iter().for_each(|child| self.fork(kin.id, child.id));
            self.steps.extend((kin.session == kin.id).then_some(Step::StartSession(kin.id)));
            later.iter().for_each(|child| self.fork(kin.id, child.id));
            newborn.extend(
                earlier.into_iter().map(|it| (it, born_in)).chain(later.into_iter().map(|it| (it, kin.session))),
            );
        }
    }

    fn place_stray(&mut self, program: i32, stray: Kin) -> Result<(), i32> {
        let adopter = Some(stray.parent).filter(|parent| *parent != 0);
        // A leader starts where it has left a child.
        let mut left_behind = self.children.get(&stray.id).into_iter().flatten();
        let born_in = match stray.session == stray.id {
            true => left_behind.find(|it| ![it.id, stray.id].contains(&it.session)).map_or(0, |it| it.session),
            false => stray.session,
        };
        let is_ahead = |id: i32| self.strays.iter().chain(self.children.values().flatten()).any(|kin| kin.id == id);
        let born_in = if stray.session == stray.id && is_ahead(born_in) { 0 } else { born_in };
        if born_in != 0 && !self.forked_by.contains_key(&born_in) {
            self.fork_stand_in(adopter.unwrap_or(program), Some(born_in), None);
            self.steps.push(Step::StartSession(born_in));
        }
        let host = if born_in == 0 { program } else { born_in };
        let mut ancestors = std::iter::successors(Some(host), |id| self.forked_by.get(id).copied());
        if adopter.is_some_and(|adopter| !ancestors.any(|id| id == adopter)) {
            return Err(stray.id);
        }
        let stand_in = self.fork_stand_in(host, None, adopter);
        self.fork(stand_in, stray.id);
        self.grow(stray, born_in);
        Ok(())
    }

    /// So far each process is in the group that came with its session.
    fn form_groups(&mut self, all: &[Kin]) {
        let groups = BTreeMap::from_iter(all.iter().map(|kin| (kin.id, kin.group)));
        let members = BTreeMap::from_iter(all.iter().filter(|it| it.group != it.session).map(|it| (it.group, it.id)));
        for (&group, &member) in &members {
            if !groups.contains_key(&group) {
                self.fork_stand_in(member, Some(group), None);
            }
            self.steps.push(Step::JoinGroup { id: group, group });
            // The group must outlast a leader that leaves it.
            if groups.get(&group).is_some_and(|last| *last != group) {
                self.fork_stand_in(group, None, None);
            }
        }
        let must_move = |kin: &&Kin| kin.group != kin.id && (kin.group != kin.session || members.contains_key(&kin.id));
        self.steps.extend(all.iter().filter(must_move).map(|kin| Step::JoinGroup { id: kin.id, group: kin.group }));
    }
}
