//! Putting the portraits of a stopped job together, and writing them as a checkpoint.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use dex_checkpoint::format::{Backing, Checkpoint, Kin, Member, Run, SettingName};
use dex_checkpoint::{Draft, KeptOutput, Store, tree};
use dex_dsm::{Frozen, PageRange};

use super::descriptors::{self, Open};
use super::files::{FileTable, Fingerprints};
use super::mappings::Layout;
use super::pages::{Wanted, write_pages};
use super::party::Party;
use super::portrait::{Portrait, Sitting};
use super::{CheckpointError, Plan, Result, checkpoint_error, clocks};
use crate::host::{ListedProcess, SigSet, is_closing, pending_signals, warn_once};
use crate::origin::{Checkpointing, Note, Process, Reply, Request, Topic, UndoLink};

/// The job's signals wait for the end of a checkpoint. A user who sends one of these does not want to.
const IMPATIENT_SIGNALS: SigSet = SigSet::of(&[libc::SIGINT, libc::SIGQUIT]);

pub(super) struct Writer {
    pub process: &'static Process,
    pub checkpointing: &'static Checkpointing,
    pub undo: &'static UndoLink,
    pub plan: &'static Plan,
    pub store: Store<'static>,
    pub fingerprints: Fingerprints,
}

/// The error is of the member with this index.
fn blame(party: &Party, index: usize, error: CheckpointError) -> CheckpointError {
    match index.checked_sub(1) {
        Some(index) => party.attendees[index].blame(error),
        None => error,
    }
}

impl Writer {
    /// `is_built_on` says whether the next checkpoint of this run will be.
    pub fn write(&mut self, number: u64, is_built_on: bool, sitting: &Sitting, party: &Party) -> Result<()> {
        let impatient = IMPATIENT_SIGNALS.without(pending_signals()).without(self.plan.schedule.triggers.signals());
        let go_on = || match pending_signals().0 & impatient.0 != 0 || is_closing() {
            true => Err(checkpoint_error!("it was interrupted")),
            false => Ok(()),
        };
        let (own, frozen) = sitting.portray(&party.ended_children(std::process::id() as i32))?;
        let portraits = [own].into_iter().chain(party.portray()?).collect();
        let (mut checkpoint, wanted) = self.assemble(portraits, party)?;
        checkpoint.number = number;
        let written = self.store.replace(|draft| -> Result<_> {
            write_all_pages(&mut checkpoint.members, &wanted, draft, (&frozen, party), go_on).map(|()| checkpoint)
        });
        written.map_err(|cause| match cause.culprit {
            Some(_) => cause,
            None => checkpoint_error!("cannot write to {:?}: {cause}", self.plan.name),
        })?;
        if is_built_on {
            frozen.mark_saved();
        }
        Ok(())
    }

    /// All but the pages, with those that each member wants saved.
    fn assemble(&self, portraits: Vec<Portrait>, party: &Party) -> Result<(Checkpoint, Vec<Vec<Wanted>>)> {
        let Self { process, checkpointing, undo, plan, .. } = *self;
        let mut saved = Checkpoint {
            taken_at: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            command: plan.command.clone(),
            ..Checkpoint::default()
        };
        let own = ListedProcess::read(std::process::id() as i32).ok_or(checkpoint_error!("cannot read /proc"))?;
        let listed = Vec::from_iter([&own].into_iter().chain(party.attendees.iter().map(|it| &it.listed)));
        let indices: HashMap<_, _> = listed.iter().enumerate().map(|(index, it)| (it.pid, index)).collect();
        let kin_of = |it: &ListedProcess| {
            let unless = |is_unknown: bool, real| if is_unknown { 0 } else { process.guest_id(real) };
            Kin {
                id: process.guest_id(it.pid),
                parent: unless(!indices.contains_key(&it.parent), it.parent),
                group: unless(it.group == own.group, it.group),
                session: unless(it.session == own.session, it.session),
            }
        };
        let (mut layouts, mut all_open, mut executables, mut received) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (index, (Portrait { member, layout, held, unnamed_executable, statuses }, listed)) in
            portraits.into_iter().zip(&listed).enumerate()
        {
            saved.members.push(self.in_the_jobs_terms(Member { kin: kin_of(listed), ..member }, index > 0));
            saved.ended.extend(party.ended.iter().filter(|it| it.parent == listed.pid).map(kin_of).zip(statuses));
            let count = held.len() + usize::from(unnamed_executable.is_some());
            let copies = index.checked_sub(1).map(|it| party.attendees[it].descriptors(count)).transpose()?;
            let here = |at: usize, number| copies.as_ref().map_or(number, |copies| copies[at].number());
            executables.extend(unnamed_executable.map(|number| here(count - 1, number)));
            for (at, held) in held.into_iter().enumerate() {
                let here = here(at, held.number);
                all_open.push(Open::examine(index, held, here)?);
            }
            received.push(copies);
            layouts.push(layout);
        }
        saved.members[0].process.clocks = clocks::save();
        if let Err(id) = tree::plan(process.node.pid, &saved.relatives()) {
            let error = checkpoint_error!("the program has a session or a parent that it could not be given again");
            return Err(blame(party, saved.members.iter().position(|it| it.kin.id == id).unwrap_or(0), error));
        }

        let mut files = FileTable::new(&checkpointing.home, &self.fingerprints, undo);
        descriptors::save(process, &all_open, checkpointing, &mut files, &mut saved)
            .map_err(|(index, error)| blame(party, index, error))?;
        executables.into_iter().for_each(|number| super::executable::save(number, &mut files, &mut saved));
        // So far the table has only the open files, and it has the contents of those without a name.
        layouts.iter_mut().for_each(|layout: &mut Layout| layout.rely_on_files(|file| files.has(file.inode())));
        let mut all_wanted = Vec::new();
        for (member, Layout { mappings, files: mapped, wanted, .. }) in saved.members.iter_mut().zip(layouts) {
            member.mappings = mappings;
            for mapping in &mut member.mappings {
                if let Backing::File { index, .. } = &mut mapping.backing {
                    *index = mapped[*index as usize].add_to(&mut files)?;
                }
            }
            all_wanted.push(wanted);
        }
        for note in undo.list(Topic::Inputs) {
            let Note::Input(path) = &note else { continue };
            let path = Path::new(OsStr::from_bytes(path));
            self.fingerprints.of_past_input(path).inspect(|fingerprint| files.add_past_input(path, *fingerprint));
        }
        // Files that the job has finished must be as safe as the checkpoint that says so.
        if let Reply::Failed(cause) = undo.ask(&Request::SyncChanges) {
            return Err(checkpoint_error!("{cause}"));
        }
        let output = undo.output.as_ref().filter(|_| !undo.header().has_lost_output.load(Relaxed));
        if output.is_none() && undo.output.is_some() {
            warn_once("--replay-output could not keep all of the output, so it will not be written again".into());
        }
        let kept_output = output.map(KeptOutput::sync).transpose()?;
        Ok((Checkpoint { files: files.files, kept_output, ..saved }, all_wanted))
    }

    /// With paths that can be moved, and only the settings that are the job's doing. A child's kin says what it leads.
    fn in_the_jobs_terms(&self, mut member: Member, is_child: bool) -> Member {
        let (home, baseline) = (&self.checkpointing.home, &self.plan.baseline);
        for path in [&mut member.process.folder, &mut member.process.layout.executable] {
            *path = home.shorten(OsStr::from_bytes(path).as_ref());
        }
        member.settings.retain(|it| !(baseline.contains(it) || is_child && it.name == SettingName::Leadership));
        member.thread_settings.retain_mut(|(_, settings)| {
            settings.retain(|it| !baseline.contains(it));
            !settings.is_empty()
        });
        member
    }
}

/// A page that a process still shares with its parent or with the sibling before it is written once.
fn write_all_pages(
    members: &mut [Member],
    wanted: &[Vec<Wanted>],
    draft: &Draft<'_>,
    (frozen, party): (&Frozen<'_>, &Party),
    go_on: impl Fn() -> Result<()> + Sync,
) -> Result<()> {
    let (mut indices, mut last_children) = (HashMap::<i32, usize>::new(), HashMap::new());
    for (index, wanted) in wanted.iter().enumerate() {
        let Kin { id, parent, .. } = members[index].kin;
        let relatives = indices.get(&parent).copied().into_iter().chain(last_children.insert(parent, index));
        let stored: Vec<&[Run]> =
            [draft.previous(id)].into_iter().chain(relatives.map(|it| &members[it].pages[..])).collect();
        let read = |range: &PageRange| {
            go_on()?;
            index.checked_sub(1).map_or_else(|| Ok(frozen.read(range)), |child| party.attendees[child].read(range))
        };
        members[index].pages = write_pages(wanted, draft, &stored, read)?;
        indices.insert(id, index);
    }
    Ok(())
}
