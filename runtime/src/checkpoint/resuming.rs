//! Going on from a checkpoint. Everything that can be checked is, before any file is changed.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dex_checkpoint::format::{Checkpoint, Machine, SettingName};
use dex_checkpoint::{KeptOutput, Store};

use super::common_pages::CommonPages;
use super::descriptors::{self, Descriptions};
use super::revival::{Newcomer, Revival, Supply, mapped_unnamed_files};
use super::scaffold::{Calling, Scaffold};
use super::setting_back::SettingBack;
use super::{Plan, Result, checkpoint_error, children, clocks, files, mappings, streams, timers};
use crate::cluster::Processor;
use crate::host::{Conversation, PROCESS_SETTINGS, SigSet, apply_settings, say, take_pending};
use crate::origin::{Checkpointing, DescriptorTable, UndoLink};

/// What a user or a batch system sends, and the kernel too for a terminal.
const OUTSIDE_SIGNALS: SigSet = SigSet::of(&[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP, libc::SIGTSTP]);

/// For a command that the user has just given. If there is a checkpoint to resume, it sets the job's clocks by it.
/// Otherwise it sets back what the same command has done in a run that was killed before its first checkpoint.
pub fn finds_checkpoint(plan: &mut Plan) -> Result<bool> {
    let (folder, own_streams) = plan.duplicate()?;
    let (store, nothing) = (Store::open(&folder)?, Checkpoint::default());
    let start = match store.last() {
        Some(last) if last.number > 0 && last.command == plan.command => {
            clocks::set(&last.members[0].process.clocks);
            plan.resumed_from = Some(last.number);
            return Ok(true);
        }
        Some(last) if last.number > 0 => {
            let words: Vec<_> = last.command.iter().map(|word| String::from_utf8_lossy(word)).collect();
            return Err(checkpoint_error!(
                "it has a checkpoint of another command, {words:?}; give that command, or another folder"
            ));
        }
        last => last.map(Arc::as_ref).filter(|start| start.command == plan.command),
    };
    let setting_back = SettingBack::plan(plan, &folder, &store, start.unwrap_or(&nothing), &own_streams)?;
    if let Some((old, new)) = if start.is_none() { folder.disown_removed()? } else { None } {
        let [old, new] = [old, &new].map(|name| plan.name.join(name));
        say(format_args!("{old:?} is of an earlier job, and is now {new:?}; remove it when you no longer need it"));
    }
    setting_back.carry_out(|_| Ok(()))?;
    streams::position_outputs(&start.unwrap_or(&nothing).descriptors, &own_streams, &plan.home)?;
    Ok(false)
}

pub struct Resumption<'a> {
    checkpointing: &'a Checkpointing,
    pub saved: &'a Checkpoint,
    /// The program's.
    pub revival: Revival,
    setting_back: SettingBack<'a>,
    scaffold: Option<Scaffold>,
}

impl<'a> Resumption<'a> {
    /// Before the nodes start, while this process has one thread.
    pub fn check(plan: &'a Plan, checkpointing: &'a Checkpointing, store: &'a Store<'a>) -> Result<Self> {
        let Checkpointing { folder, streams: own_streams, .. } = checkpointing;
        if plan.rollback.is_some() {
            forget_the_abandoned_run(plan)?;
        }
        let saved = store
            .last()
            .filter(|last| last.command == plan.command)
            .ok_or_else(|| checkpoint_error!("it has no checkpoint"))?;
        check_processor(&saved.members[0].machine)?;
        let setting_back = SettingBack::plan(plan, folder, store, saved, own_streams)?;
        setting_back.check()?;
        saved.runs().try_for_each(|run| store.read(run).map(drop))?;
        if plan.rollback.is_some() {
            streams::note_repeats(&saved.descriptors, own_streams)?;
        } else {
            streams::skip_consumed(&saved.descriptors, own_streams)?;
            streams::warn_of_repeats(&saved.descriptors, own_streams);
            match saved.kept_output.filter(|_| plan.schedule.replays_output) {
                Some(len) => streams::replay(&KeptOutput::open(folder, len)?, own_streams)?,
                None => streams::warn_of_missing_starts(&saved.descriptors, own_streams),
            }
        }
        clocks::keep_ahead_of(&saved.members[0].process.clocks);
        let revival = Revival {
            saved: Arc::clone(saved),
            index: 0,
            home: plan.home.clone(),
            baseline: plan.baseline.clone(),
            processes: vec![(saved.members[0].kin.id, std::process::id() as i32)],
            common_pages: None,
        };
        Ok(Self { checkpointing, saved, revival, setting_back, scaffold: None })
    }

    /// Forks the job's other processes, while this one has one thread. Each keeps the descriptors that are `kept`, and
    /// later calls `become_member`. It gives a descriptor that no helper process may keep.
    pub fn fork_children(
        &mut self,
        kept: Vec<RawFd>,
        origins_cap: u64,
        become_member: impl Fn(Newcomer),
    ) -> Result<Option<RawFd>> {
        if self.saved.relatives().is_empty() {
            return Ok(None);
        }
        // They get their session and group from the program.
        let leadership = self.saved.members[0].settings.iter().filter(|it| it.name == SettingName::Leadership);
        apply_settings(PROCESS_SETTINGS, &Vec::from_iter(leadership.cloned()))
            .map_err(|line| checkpoint_error!("{line}"))?;
        let common_pages = CommonPages::read(self.saved, &self.checkpointing.folder.pages, origins_cap / 4 * 3)?;
        self.revival.common_pages = common_pages.map(Arc::new);
        let learn_identity = |program: Conversation| {
            if let Ok((index, processes)) = program.receive() {
                become_member(Newcomer::new(Revival { index, processes, ..self.revival.clone() }, program));
            }
        };
        let scaffold = Scaffold::erect(self.saved, Calling { kept, become_member: &learn_identity })?;
        self.revival.common_pages.iter().for_each(|common| common.keep_from_helpers());
        self.revival.processes = scaffold.real_ids.iter().map(|(id, real)| (*id, *real)).collect();
        Ok(Some(self.scaffold.insert(scaffold).place.socket.as_raw_fd()))
    }

    /// Tells each child who it is, in their order.
    fn meet_children(&mut self, greet: impl Fn(&Conversation) -> io::Result<()>) -> Result<Vec<Conversation>> {
        let Some(scaffold) = self.scaffold.take() else { return Ok(Vec::new()) };
        let (members, lift) = (&self.saved.members, descriptors::lifter(&self.saved.members[0]));
        let real_id =
            |(index, member): (usize, &dex_checkpoint::format::Member)| (scaffold.real_ids[&member.kin.id], index);
        let mut absent: HashMap<_, _> = members.iter().enumerate().skip(1).map(real_id).collect();
        let mut met = std::collections::BTreeMap::new();
        while let Some(&awaited) = absent.values().next() {
            let (pid, child) =
                scaffold.admit(|pid| absent.contains_key(&pid)).map_err(|_| self.revival.lost_child(awaited))?;
            let index = absent.remove(&pid).expect("it was expected");
            child
                .send(&(index, &self.revival.processes))
                .and_then(|()| greet(&child))
                .map_err(|_| self.revival.lost_child(index))?;
            met.insert(index, Conversation(lift(child.0)?));
        }
        Ok(met.into_values().collect())
    }

    /// Sets the files back, and gives every process its descriptors. `inherited` are those that are in the program's way.
    /// `greet` tells a child what it needs for a runtime.
    pub fn supply(
        mut self,
        (own, undo): (&DescriptorTable, &UndoLink),
        inherited: &[RawFd],
        greet: impl Fn(&Conversation) -> io::Result<()>,
    ) -> Result<Supply> {
        let Self { saved, checkpointing, .. } = self;
        let (lift, pages) = (descriptors::lifter(&saved.members[0]), &checkpointing.folder.pages);
        descriptors::require_room(&saved.members[0], own)?;
        // SAFETY: the runtime has duplicates of those that it needs.
        inherited.iter().for_each(|number| _ = unsafe { libc::close(*number) });
        let contacts = self.meet_children(greet)?;
        let files = self.setting_back.carry_out(|steps| {
            let files = files::restore(&saved.files, &checkpointing.home, steps, lift)?;
            saved.members.iter().try_for_each(|it| mappings::restore_files(it, pages, &files, steps)).map(|()| files)
        })?;
        streams::restore(&saved.descriptors, &checkpointing.streams, &checkpointing.home)?;
        let mut descriptions = Descriptions::new(saved, &files, checkpointing, undo)?;
        for ((index, member), child) in saved.members.iter().enumerate().skip(1).zip(&contacts) {
            let send = |descriptor| child.send_descriptor(descriptor).map_err(|_| self.revival.lost_child(index));
            let holders = mapped_unnamed_files(saved, member).into_iter().flat_map(|index| &files[index].holder);
            [pages].into_iter().chain(holders).try_for_each(|file| send(file.as_raw_fd()))?;
            descriptions.hand_out(member, |_, source| send(source))?;
        }
        descriptions.hand_out(&saved.members[0], descriptors::install)?;
        drop(descriptions);
        Ok(Supply { files, pages: lift(pages.try_clone()?)?, contacts, command_line: None })
    }
}

impl Revival {
    pub fn announce(&self, plan: &Plan, nodes: usize) {
        let (Checkpoint { number, taken_at, .. }, name) = (&*self.saved, &plan.name);
        let age = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(Duration::from_secs(*taken_at));
        let from = match number {
            0 => "the start".into(),
            _ => format!("checkpoint {number} in {name:?}, taken {} ago,", in_words(age)),
        };
        let nodes = if nodes == 1 { "1 node".into() } else { format!("{nodes} nodes") };
        match plan.rollback.as_deref() {
            Some("") => return,
            Some(loss) => say(format_args!("{loss}")),
            None => {}
        }
        say(format_args!("resuming from {from} on {nodes}"));
    }
}

/// This process has been the origin, and an exec has left it its children, timers and pending signals.
fn forget_the_abandoned_run(plan: &Plan) -> Result<()> {
    timers::clear_interval_timers()?;
    children::end_all(&plan.foreign_children);
    let wanted = OUTSIDE_SIGNALS.with(plan.schedule.triggers.signals());
    take_pending(SigSet::ALL)
        .iter()
        .filter(|info| wanted.contains(info.signal))
        .for_each(|info| _ = info.queue_for_process());
    Ok(())
}

/// The program has asked the processor once, and trusts the answer. More features than it had do no harm.
fn check_processor(saved: &Machine) -> Result<()> {
    let own = Processor::own();
    let missing = Vec::from_iter(saved.features.iter().filter(|it| !own.features.contains(*it)).cloned());
    if !missing.is_empty() {
        return Err(checkpoint_error!("this processor lacks {}; resume on one like the first", missing.join(", ")));
    } else if !BTreeSet::from_iter(saved.register_layout.iter().copied()).is_subset(&own.layout) {
        return Err(checkpoint_error!("this processor saves its registers differently; resume on one like the first"));
    }
    Ok(())
}

fn in_words(age: Duration) -> String {
    let units = [(86400, "d"), (3600, "h"), (60, "min")];
    let (seconds, unit) = units.into_iter().find(|(seconds, _)| age.as_secs() >= 2 * seconds).unwrap_or((1, "s"));
    format!("{} {unit}", age.as_secs() / seconds)
}
