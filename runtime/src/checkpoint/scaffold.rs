//! Forking the processes of a checkpoint, still empty, into their tree, sessions and groups: the shell of a [`tree`] plan.
//! The program gives all orders, one at a time, while it has one thread.

use std::collections::HashMap;
use std::io;
use std::os::fd::RawFd;

use bincode::{Decode, Encode};
use dex_checkpoint::format::Checkpoint;
use dex_checkpoint::tree::{self, Step};
use dex_lifecycle::{Ending, OWN_FAILURE};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::{Pid, getpgrp, setpgid, setsid};

use super::descriptors::lifter;
use super::{Result, checkpoint_error};
use crate::durations::HELPER_TIMEOUT;
use crate::host::{
    Conversation, MeetingPlace, SigAction, SigSet, close_all_but, exit_as, host_action, on_failure, take_pending,
    wait_at_most,
};

/// Ids are real.
#[derive(Encode, Decode)]
enum Order {
    Fork,
    StartSession,
    JoinGroup(i32),
    Adopt(bool),
    /// It says whether the child is to stay for the job to wait for.
    AwaitEnd(i32, bool),
    /// These two have no answer. The first has a status as `wait` gives it.
    End(i32),
    ComeAgain,
}

/// A new child's id, zero, or a negated error number.
type Answer = i32;

/// What an empty process needs in order to become one of the job's.
pub(super) struct Calling<'a> {
    /// Descriptors that it keeps.
    pub kept: Vec<RawFd>,
    /// It never returns. The program will say who the process is.
    pub become_member: &'a dyn Fn(Conversation),
}

pub(super) struct Scaffold {
    /// The members wait there. They end if it is closed.
    pub place: MeetingPlace,
    /// By the ids that the job knows, also of leaders that have gone.
    pub real_ids: HashMap<i32, i32>,
}

struct Foreman<'a> {
    scaffold: Scaffold,
    hands: HashMap<i32, Conversation>,
    calling: Calling<'a>,
    program: i32,
}

impl Scaffold {
    pub fn erect(saved: &Checkpoint, calling: Calling<'_>) -> Result<Self> {
        let program = saved.members[0].kin.id;
        let steps =
            tree::plan(program, &saved.relatives()).map_err(|_| checkpoint_error!("its processes are no tree"))?;
        let place = MeetingPlace::open()?;
        let place = MeetingPlace { socket: lifter(&saved.members[0])(place.socket)?, ..place };
        let scaffold = Self { place, real_ids: [(program, std::process::id() as i32)].into() };
        let mut foreman = Foreman { scaffold, hands: HashMap::new(), calling, program };
        // The job's own settings come later.
        host_action(libc::SIGCHLD, Some(&SigAction::default()));
        prctl::set_child_subreaper(false)?;
        let built = steps.into_iter().try_for_each(|step| foreman.take(step)).and_then(|()| {
            saved.ended.iter().try_for_each(|(kin, status)| foreman.end(kin.id, kin.parent, *status, true))?;
            foreman.hands.drain().try_for_each(|(_, hand)| hand.send(&Order::ComeAgain))
        });
        built.map_err(|error| {
            checkpoint_error!("cannot start its processes ({error}); raise `ulimit -u` and `ulimit -n`")
        })?;
        Ok(foreman.scaffold)
    }

    /// The next to come of those that are `expected`, with its real id.
    pub fn admit(&self, expected: impl Fn(i32) -> bool) -> io::Result<(i32, Conversation)> {
        loop {
            match wait_at_most(HELPER_TIMEOUT, |slice| self.place.admit(slice).transpose()) {
                Some(Ok((pid, _))) if !expected(pid) => {}
                admitted => return admitted.ok_or(io::ErrorKind::TimedOut)?,
            }
        }
    }
}

impl Foreman<'_> {
    fn order(&self, id: i32, order: &Order) -> io::Result<i32> {
        let answer = match self.hands.get(&id) {
            Some(hand) => hand.send(order).and_then(|()| hand.receive::<Answer>())?,
            None => match (obey(order), order) {
                (0, Order::Fork) => {
                    work(self.scaffold.place.name, self.scaffold.real_ids[&self.program], &self.calling)
                }
                (answer, _) => answer,
            },
        };
        if answer < 0 { Err(io::Error::from_raw_os_error(-answer)) } else { Ok(answer) }
    }

    fn take(&mut self, step: Step) -> io::Result<()> {
        match step {
            Step::Fork { parent, child } => {
                let real = self.order(parent, &Order::Fork)?;
                self.scaffold.real_ids.insert(child, real);
                self.hands.insert(child, self.scaffold.admit(|pid| pid == real)?.1);
            }
            Step::StartSession(id) => _ = self.order(id, &Order::StartSession)?,
            Step::JoinGroup { id, group } => {
                self.order(
                    id,
                    &Order::JoinGroup(self.scaffold.real_ids.get(&group).map_or(getpgrp().as_raw(), |it| *it)),
                )?;
            }
            Step::Dismiss { id, parent, adopter } => {
                adopter.map(|adopter| self.order(adopter, &Order::Adopt(true))).transpose()?;
                self.end(id, parent, 0, false)?;
                adopter.map(|adopter| self.order(adopter, &Order::Adopt(false))).transpose()?;
                self.scaffold.real_ids.retain(|other, _| id > 0 || *other != id);
            }
        }
        Ok(())
    }

    fn end(&mut self, id: i32, parent: i32, status: i32, stays: bool) -> io::Result<()> {
        self.hands.remove(&id).ok_or(io::ErrorKind::InvalidData)?.send(&Order::End(status))?;
        self.order(parent, &Order::AwaitEnd(self.scaffold.real_ids[&id], stays)).map(drop)
    }
}

fn obey(order: &Order) -> Answer {
    let done = match *order {
        // SAFETY: the process has one thread.
        Order::Fork => return Errno::result(unsafe { libc::fork() }).unwrap_or_else(|errno| -(errno as i32)),
        Order::StartSession => setsid().map(drop),
        Order::JoinGroup(group) => setpgid(Pid::from_raw(0), Pid::from_raw(group)),
        Order::Adopt(adopts) => prctl::set_child_subreaper(adopts),
        Order::AwaitEnd(child, stays) => {
            let flags = if stays { WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT } else { WaitPidFlag::WEXITED };
            // It cannot name a real-time signal that has ended the child, but has waited.
            let _ = waitid(Id::Pid(Pid::from_raw(child)), flags);
            // The checkpoint has the signal, if the job has yet to take it.
            take_pending(SigSet::of(&[libc::SIGCHLD]));
            Ok(())
        }
        Order::End(status) => {
            let _ = prctl::set_dumpable(false);
            exit_as(if libc::WIFEXITED(status) {
                Ending::Exit(libc::WEXITSTATUS(status))
            } else {
                Ending::Signal(libc::WTERMSIG(status))
            })
        }
        Order::ComeAgain => Ok(()),
    };
    done.map_or_else(|errno| -(errno as i32), |()| 0)
}

/// The life of a process that the program has forked, and of those that it forks. The program tells of any failure.
fn work(place: u64, program: i32, calling: &Calling<'_>) -> ! {
    on_failure(drop);
    close_all_but(calling.kept.clone());
    let serve = || -> io::Result<Conversation> {
        let mut foreman = Conversation::join(place, program)?;
        loop {
            let order = foreman.receive()?;
            match (obey(&order), order) {
                (0, Order::Fork) => foreman = Conversation::join(place, program)?,
                (_, Order::ComeAgain) => return Conversation::join(place, program),
                (answer, _) => foreman.send(&answer)?,
            }
        }
    };
    let _ = serve().map(calling.become_member);
    exit_as(Ending::Exit(OWN_FAILURE))
}
