//! The saver's side of the job's other processes: the shell of the [`RollCall`], and the orders that follow it.
//! All of it runs on a thread that has its own table of descriptors.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dex_checkpoint::{Need, RollCall};
use dex_dsm::PageRange;
use parking_lot::Mutex;

use super::deputy::{Order, Portrayal};
use super::portrait::Portrait;
use super::{CheckpointError, Result, checkpoint_error};
use crate::durations::{CUT_TIMEOUT, HELPER_TIMEOUT, ROLL_CALL_PAUSE};
use crate::host::{Conversation, ListedProcess, MeetingPlace, ReceivedDescriptor, is_closing};
use crate::origin::{Note, Request, Standing, Topic, UndoLink};

/// A child that stands still until it is told otherwise.
pub(super) struct Attendee {
    pub listed: ListedProcess,
    deputy: Mutex<Conversation>,
}

/// Those that are left go on when it is dropped.
pub(super) struct Party {
    undo: &'static UndoLink,
    /// In the order of their births.
    pub attendees: Vec<Attendee>,
    /// Those whose parents are in the job, and have not waited for them.
    pub ended: Vec<ListedProcess>,
    is_calling: bool,
}

fn blame(pid: i32, what: &str) -> CheckpointError {
    let name = ListedProcess::read(pid).map(|process| process.name).unwrap_or_default();
    CheckpointError { culprit: Some(pid), ..checkpoint_error!("the child process {name:?} {what}") }
}

/// The session of a daemon: a process that has left both the job's tree and its session, or descends from one.
fn daemons_session(pid: i32, enrolled: &BTreeSet<i32>) -> Option<i32> {
    let parent = |it: &ListedProcess| enrolled.get(&it.parent).and_then(|parent| ListedProcess::read(*parent));
    let eldest = std::iter::successors(ListedProcess::read(pid), parent).take(enrolled.len()).last()?;
    Some(eldest.session).filter(|session| nix::unistd::getsid(None).is_ok_and(|own| own.as_raw() != *session))
}

/// The real ids of the job's other processes. It fails if one runs natively, unless that is a daemon, which is let go.
pub(super) fn list(undo: &UndoLink) -> Result<BTreeSet<i32>> {
    let entry = |note| if let Note::Process(pid, _, standing) = note { Some((pid, standing)) } else { None };
    let standings = BTreeMap::from_iter(undo.list(Topic::Processes).into_iter().filter_map(entry));
    let mut enrolled = BTreeSet::from_iter(standings.keys().copied());
    for (pid, _) in standings.into_iter().filter(|(pid, standing)| *standing == Standing::Native && !has_ended(*pid)) {
        daemons_session(pid, &enrolled).ok_or_else(|| blame(pid, "runs natively"))?;
        undo.ask(&Request::LetGo(pid));
        enrolled.remove(&pid);
    }
    enrolled.remove(&(std::process::id() as i32));
    Ok(enrolled)
}

fn has_ended(pid: i32) -> bool {
    let is_gone = || nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), None) == Err(nix::errno::Errno::ESRCH);
    ListedProcess::read(pid).map_or_else(is_gone, |process| process.has_ended)
}

impl Party {
    /// The program has stopped.
    pub fn gather(undo: &'static UndoLink) -> Result<Self> {
        let mut party = Self { undo, attendees: Vec::new(), ended: Vec::new(), is_calling: false };
        let (mut roll_call, mut enrolled) = (RollCall::default(), list(undo)?);
        roll_call.handle_list(enrolled.iter().copied());
        if roll_call.poll_need() == Need::Nothing {
            return Ok(party);
        }
        let (place, mut deputies, mut waited) = (MeetingPlace::open()?, BTreeMap::new(), Duration::ZERO);
        undo.board.meeting_place.store(place.name, SeqCst);
        undo.board.toggle_summons();
        party.is_calling = true;
        // Those that have come before they were on a list. The last list says whether they belong.
        let mut unlisted = Vec::new();
        loop {
            match roll_call.poll_need() {
                Need::Nothing => break,
                Need::List => {
                    enrolled = list(undo)?;
                    roll_call.handle_list(enrolled.iter().copied());
                    unlisted.extract_if(.., |pid| enrolled.contains(pid)).for_each(|pid| roll_call.handle_answer(pid));
                }
                Need::Answers => match place.admit(ROLL_CALL_PAUSE)? {
                    Some((pid, deputy)) => {
                        deputies.insert(pid, deputy);
                        if enrolled.contains(&pid) { roll_call.handle_answer(pid) } else { unlisted.push(pid) }
                    }
                    None => {
                        waited += ROLL_CALL_PAUSE;
                        look_after_the_absent(undo, &mut roll_call, waited)?;
                    }
                },
            }
        }
        for pid in &enrolled {
            match (ListedProcess::read(*pid), deputies.remove(pid)) {
                (Some(listed), Some(deputy)) => party.attendees.push(Attendee { listed, deputy: deputy.into() }),
                (Some(listed), None) if listed.has_ended => party.ended.push(listed),
                (Some(_), None) => return Err(blame(*pid, "has not stopped")),
                (None, _) => {}
            }
        }
        party.ended.retain(|it| enrolled.contains(&it.parent) || it.parent == std::process::id() as i32);
        party.attendees.sort_by_key(|it| (it.listed.started, it.listed.pid));
        undo.board.forget_transfers();
        Ok(party)
    }

    pub fn ended_children(&self, parent: i32) -> Vec<i32> {
        self.ended.iter().filter(|child| child.parent == parent).map(|child| child.pid).collect()
    }

    /// They make their portraits side by side.
    pub fn portray(&self) -> Result<Vec<Portrait>> {
        self.attendees.iter().try_for_each(|it| it.order(&Order::Portray(self.ended_children(it.listed.pid))))?;
        let receive = |it: &Attendee| {
            it.talk(|deputy| deputy.wait(CUT_TIMEOUT)?.receive::<Portrayal>())?
                .map_err(|text| it.blame(checkpoint_error!("{text}")))
        };
        self.attendees.iter().map(receive).collect()
    }

    /// The new undo log has begun. One that has been killed meanwhile needs to know nothing.
    pub fn note_saved(&self, is_built_on: bool) {
        self.attendees.iter().for_each(|it| _ = it.order(&Order::NoteSaved(is_built_on)));
        self.attendees.iter().for_each(|it| _ = it.talk(|deputy| deputy.wait(CUT_TIMEOUT)?.receive::<()>()));
    }

    /// Returns once they have ended.
    pub fn end(mut self) {
        self.attendees.iter().for_each(|it| _ = it.order(&Order::End));
        self.attendees.drain(..).for_each(|it| _ = it.deputy.lock().wait(HELPER_TIMEOUT));
    }

    /// If the process is a daemon, it leaves the job with the rest of its session. Says whether it was.
    pub fn let_go(&mut self, culprit: i32) -> bool {
        let pids = self.attendees.iter().map(|it| it.listed.pid).chain([std::process::id() as i32]).collect();
        let Some(session) = daemons_session(culprit, &pids) else { return false };
        for daemon in self.attendees.extract_if(.., |it| daemons_session(it.listed.pid, &pids) == Some(session)) {
            self.undo.ask(&Request::LetGo(daemon.listed.pid));
            let _ = daemon.order(&Order::Leave);
        }
        true
    }
}

fn look_after_the_absent(undo: &UndoLink, roll_call: &mut RollCall<i32>, waited: Duration) -> Result<()> {
    for pid in Vec::from_iter(roll_call.awaited()) {
        match ListedProcess::read(pid) {
            Some(process) if process.is_stopped => return Err(blame(pid, "is stopped")),
            Some(process) if !process.has_ended && (waited >= CUT_TIMEOUT || is_closing()) => {
                return Err(blame(pid, &format!("has been in a call that cannot be interrupted for {CUT_TIMEOUT:?}")));
            }
            Some(process) if !process.has_ended => {}
            _ => roll_call.handle_answer(pid),
        }
    }
    // One may have gone native since the last list.
    if roll_call.poll_need() == Need::Answers {
        let enrolled = list(undo)?;
        let let_go = Vec::from_iter(roll_call.awaited().filter(|pid| !enrolled.contains(pid)));
        let_go.into_iter().for_each(|pid| roll_call.handle_answer(pid));
    }
    Ok(())
}

impl Drop for Party {
    fn drop(&mut self) {
        if self.is_calling {
            self.undo.board.toggle_summons();
        }
        self.attendees.iter().for_each(|it| _ = it.order(&Order::GoOn));
    }
}

impl Attendee {
    pub fn blame(&self, error: CheckpointError) -> CheckpointError {
        let text = format!("in the child process {:?}, {error}", self.listed.name);
        CheckpointError { text, culprit: Some(self.listed.pid) }
    }

    fn talk<T>(&self, exchange: impl FnOnce(&Conversation) -> io::Result<T>) -> Result<T> {
        exchange(&self.deputy.lock()).map_err(|error| match error.raw_os_error() {
            Some(libc::EMFILE) => checkpoint_error!("the descriptors of all processes do not fit; raise `ulimit -Hn`"),
            _ => blame(self.listed.pid, "does not answer"),
        })
    }

    fn order(&self, order: &Order) -> Result<()> {
        self.talk(|deputy| deputy.send(order))
    }

    pub fn descriptors(&self, count: usize) -> Result<Vec<ReceivedDescriptor>> {
        self.order(&Order::SendDescriptors)?;
        self.talk(|deputy| {
            (0..count).map(|_| deputy.wait(CUT_TIMEOUT)?.receive_descriptor().map(ReceivedDescriptor::new)).collect()
        })
    }

    pub fn read(&self, range: &PageRange) -> Result<Vec<u8>> {
        self.talk(|deputy| deputy.send(&Order::Read(range.clone())).and_then(|()| deputy.wait(CUT_TIMEOUT)?.receive()))
    }
}
