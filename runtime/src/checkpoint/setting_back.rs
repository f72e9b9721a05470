//! Taking the files back to a checkpoint: first the checks, which change nothing, and then the steps.

use dex_checkpoint::format::Checkpoint;
use dex_checkpoint::undo::{Leniency, SetBack, Undo};
use dex_checkpoint::{Entry, Error, Folder, Store};

use super::{Plan, Result, files, journal, streams};
use crate::host::say;
use crate::origin::Streams;

pub(super) struct SettingBack<'a> {
    plan: &'a Plan,
    folder: &'a Folder,
    streams: &'a Streams,
    saved: &'a Checkpoint,
    undo: Undo<'a>,
    /// Of a checkpoint of format 1 that has no undo log.
    journal: Option<Vec<Entry>>,
}

impl<'a> SettingBack<'a> {
    /// `saved` is the last checkpoint of the `store`, or an empty one for a job that was killed before it had any.
    pub fn plan(
        plan: &'a Plan,
        folder: &'a Folder,
        store: &Store<'_>,
        saved: &'a Checkpoint,
        streams: &'a Streams,
    ) -> Result<Self> {
        folder.dismiss_recorder()?;
        let (home, overrides) = (&plan.home, plan.schedule.sets_back_anyway && plan.rollback.is_none());
        let leniency = Leniency { superseded: streams::superseded(&saved.descriptors, streams, home), overrides };
        let (undo, journal) = match Undo::plan(folder, &home.0, (saved.number, plan.command_checksum()), &leniency)? {
            Some(undo) => (undo, None),
            None if store.version() == 1 && saved.command == plan.command => {
                (Undo::empty(folder, &home.0), Some(folder.journal_after(saved.number)?))
            }
            None if saved.number == 0 => (Undo::empty(folder, &home.0), None),
            None => return Err(Error::IncompleteLog.into()),
        };
        Ok(Self { plan, folder, streams, saved, undo, journal })
    }

    /// Whether the program will find its files as it had them.
    pub fn check(&self) -> Result<()> {
        let Self { plan, saved, .. } = *self;
        streams::check(saved, self.streams, &plan.home, &self.undo)?;
        match &self.journal {
            Some(entries) => journal::check(saved, &plan.home, entries, plan.schedule.sets_back_anyway),
            None => files::check(saved, plan, &self.undo),
        }
    }

    /// `more` may take further steps. Afterwards the user is told where all that was taken out is.
    pub fn carry_out<T>(self, more: impl FnOnce(&mut SetBack<'_>) -> Result<T>) -> Result<T> {
        let Self { plan, folder, streams, saved, undo, journal } = self;
        let may_take_others_bytes = journal.is_some()
            || plan.schedule.sets_back_anyway && plan.rollback.is_none()
            || files::has_unexplained_mapped_file(saved, &plan.home, &undo);
        let natives = Vec::from_iter(undo.natives().iter().cloned());
        let mut steps = undo.carry_out(&mut || Ok(()))?;
        let result =
            journal.map_or(Ok(()), |entries| journal::set_back(saved, &plan.home, &entries, streams, &mut steps));
        let result = result.and_then(|()| more(&mut steps));
        if !natives.is_empty() {
            say(format_args!(
                "warning: {natives:?} ran natively since the checkpoint, so any changes that they made to files stay"
            ));
        }
        let removed = steps.finish();
        if may_take_others_bytes && let Some((_, kept)) = folder.disown_removed()? {
            let kept = plan.name.join(kept);
            say(format_args!(
                "the job's files are set back; what was taken out is in {kept:?}, and may not all be the job's; \
                 remove it when you no longer need it"
            ));
        } else if let Some(removed) = removed.filter(|_| plan.rollback.as_deref() != Some("")) {
            let removed = plan.name.join(removed);
            say(format_args!(
                "the job's files are set back; what was taken out is in {removed:?} until the job ends well"
            ));
        }
        result
    }
}
