//! From a folder's log to the files of its checkpoint: first a plan, which changes nothing, and then its steps.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use super::disk::RealDisk;
use super::former::FormerFile;
use super::history::{Anchors, History};
use super::log::Log;
use super::plan::{Plan, plan};
use super::record::{Id, Record};
use super::removed::Removed;
use super::set_back::SetBack;
use super::stamps::{CELL_BYTES, Left, Stamps};
use super::verify::Evidence;
use crate::folder::KEPT;
use crate::{Error, Folder};

/// Where the user has asked for less than the rule.
#[derive(Default)]
pub struct Leniency {
    /// Outputs that a new file has taken the place of. They are set back only if they are as the job left them.
    pub superseded: Vec<PathBuf>,
    /// Other people's changes are set back too, and kept.
    pub overrides: bool,
}

/// A setting back that has been planned, and of which nothing has been done.
pub struct Undo<'a> {
    folder: &'a Folder,
    home: &'a Path,
    plan: Plan,
    log: Option<Log>,
}

impl<'a> Undo<'a> {
    /// One that has nothing to set back.
    pub fn empty(folder: &'a Folder, home: &'a Path) -> Self {
        Self { folder, home, plan: Plan { verified: History::default(), steps: Vec::new() }, log: None }
    }

    /// `None` if the folder has no log. One that follows another checkpoint or command has nothing to set back.
    pub fn plan(
        folder: &'a Folder,
        home: &'a Path,
        follows: (u64, u64),
        leniency: &Leniency,
    ) -> Result<Option<Self>, Error> {
        let Some((log, records)) = Log::open(folder)? else { return Ok(None) };
        let Some(&Record::Start { checkpoint, command, epoch }) = records.first() else {
            return Err(Error::Damaged("its undo log has no start".into()));
        };
        if (checkpoint, command) != follows {
            return Ok(Some(Self::empty(folder, home)));
        }
        let stamps = Stamps::map(&folder.stamps)?;
        if stamps.header().incomplete_epoch.load(SeqCst) == epoch {
            return Err(Error::IncompleteLog);
        }
        let mut history = History::default();
        records.into_iter().for_each(|record| history.apply(record));
        let contents = history.objects().filter_map(|(_, object)| object.contents.as_deref());
        contents.flat_map(|contents| &contents.extents).try_for_each(|extent| log.check(extent))?;

        // After a power cut the stamps may be older than the records.
        let cells =
            if stamps.header().epoch.load(SeqCst) == epoch { folder.stamps.metadata()?.len() / CELL_BYTES } else { 0 };
        let evidence = Evidence {
            anchors: &anchors(folder, home),
            disk: &RealDisk,
            left: &|id: Id| if u64::from(id) < cells { stamps.cell(id).left() } else { Left::default() },
            last_heartbeat: stamps.header().last_beat(),
            superseded: &leniency.superseded,
            overrides: leniency.overrides,
        };
        Ok(Some(Self { folder, home, plan: plan(history, &evidence)?, log: Some(log) }))
    }

    /// The programs that have run natively, so that their changes stay.
    pub fn natives(&self) -> &BTreeSet<String> {
        &self.plan.verified.natives
    }

    /// The file that `path` will name afterwards.
    pub fn former(&self, path: &Path) -> io::Result<FormerFile<'_>> {
        match &self.log {
            Some(log) => FormerFile::at(path, &self.plan.verified, &anchors(self.folder, self.home), log),
            None => FormerFile::as_it_is(path),
        }
    }

    /// `interrupt` is for tests, which end it wherever a kill could.
    pub fn carry_out(self, interrupt: &mut dyn FnMut() -> io::Result<()>) -> Result<SetBack<'a>, Error> {
        let mut set_back = SetBack::new(self.plan.verified, self.log, Removed::new(self.folder, self.home));
        set_back.take(self.plan.steps, interrupt).map(|()| set_back)
    }
}

fn anchors(folder: &Folder, home: &Path) -> Anchors {
    Anchors { home: home.into(), kept: folder.path(KEPT) }
}
