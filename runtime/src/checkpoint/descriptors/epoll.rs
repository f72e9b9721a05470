//! Epoll sets. Linux lists a set's members, but shows which of them it is about to report only by reporting them.
#![expect(clippy::disallowed_methods, reason = "it writes only to pipes that it has made")]

use std::collections::HashSet;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::PollFlags;

use super::open::{Open, has_event};
use crate::checkpoint::Result;
use crate::checkpoint::files::{link_to, open_as_before};

/// Its descriptor, events and data.
pub(super) type Member = (RawFd, u32, u64);

fn has(events: u32, flags: i32) -> bool {
    events & flags as u32 != 0
}

/// A member that has fired once, and now reports nothing, not even a hang-up.
fn is_spent(events: u32) -> bool {
    !has(events, libc::EPOLLHUP)
}

fn find(all: &[Open], number: RawFd) -> Option<&Open> {
    Some(&all[all.binary_search_by_key(&number, |open| open.held.number).ok()?])
}

fn control(set: RawFd, operation: i32, (number, events, data): Member) -> nix::Result<()> {
    // SAFETY: the call only reads the event.
    Errno::result(unsafe { libc::epoll_ctl(set, operation, number, &mut libc::epoll_event { events, u64: data }) })
        .map(drop)
}

/// The data of the members that the set reports now.
fn take_events(set: RawFd, most: usize) -> HashSet<u64> {
    let mut events = vec![libc::epoll_event { events: 0, u64: 0 }; most];
    // SAFETY: the call writes at most `most` events.
    let count = unsafe { libc::epoll_wait(set, events.as_mut_ptr(), most as i32, 0) };
    events[..count.max(0) as usize].iter().map(|event| event.u64).collect()
}

/// `all` are the descriptors of the same process. `None` if one that a member was added by has been closed since, or if a
/// member could not be added as it is.
pub(super) fn members(set: &Open, all: &[Open]) -> Option<Vec<Member>> {
    let members: Vec<_> = set.held.info.lines("tfd").map(|words| member(&words, all)).collect::<Option<_>>()?;
    (HashSet::<_>::from_iter(members.iter().map(|(number, ..)| number)).len() == members.len()).then_some(members)
}

fn member(words: &[&str], all: &[Open]) -> Option<Member> {
    let [number, "events:", events, "data:", data, _, inode, ..] = words else { return None };
    let (number, hex) = (number.parse().ok()?, |text| u64::from_str_radix(text, 16).ok());
    let (open, inode, events) = (find(all, number)?, hex(inode.strip_prefix("ino:")?)?, hex(events)? as u32);
    // Only a member that can be made to fire can be spent again. Those without a name never hang up, so they need not be.
    let can_fire = || {
        let is_own_reader = open.status.file_type().is_fifo() && !open.can_write() && !open.path.is_absolute();
        is_own_reader || open.is_anonymous() || has_event(open, PollFlags::POLLIN | PollFlags::POLLOUT).unwrap_or(false)
    };
    (open.status.ino() == inode && (!is_spent(events) || can_fire())).then_some((number, events, hex(data)?))
}

/// The descriptors of the edge-triggered members that are ready, and that the set has reported since they became so.
pub(super) fn reported_edges(set: &Open, members: &[Member], all: &[Open]) -> Result<Vec<RawFd>> {
    let is_disarmed_by_report = |events| !is_spent(events) && has(events, libc::EPOLLET | libc::EPOLLONESHOT);
    let fragile = members.iter().filter(|(_, events, _)| is_disarmed_by_report(*events));
    let fragile = Vec::from_iter(fragile.filter_map(|member| Some((*member, find(all, member.0)?))));
    // First, so that an edge that comes meanwhile is not taken for an old one.
    let mut ready = Vec::new();
    for &((number, events, data), open) in &fragile {
        if !has(events, libc::EPOLLONESHOT) && has_event(open, PollFlags::from_bits_retain(events as i16))? {
            ready.push((number, data));
        }
    }
    if !ready.is_empty() && has_event(set, PollFlags::POLLIN)? {
        let pending = peek(set, members.len(), &fragile)?;
        ready.retain(|(_, data)| !pending.contains(data));
    }
    Ok(ready.into_iter().map(|(number, _)| number).collect())
}

/// Takes the set's events, and arms those of the `fragile` members again that had one. The job may go on, so whatever
/// could fail is tried before anything is taken.
fn peek(set: &Open, count: usize, fragile: &[(Member, &Open)]) -> Result<HashSet<u64>> {
    let controller = Controller::new(set, fragile.iter().map(|((number, ..), _)| *number).max().unwrap_or(0))?;
    for &(member, open) in fragile {
        let added = controller.control(EPOLL_CTL_ADD, member, open);
        if added.is_ok() {
            controller.control(EPOLL_CTL_DEL, member, open)?;
        }
        if added != Err(Errno::EEXIST) {
            return Err(set.refusal("an epoll set with a member whose descriptor has been closed"));
        }
    }
    let pending = take_events(set.file.as_raw_fd(), count);
    for &(member, open) in fragile.iter().filter(|((.., data), _)| pending.contains(data)) {
        let steps: &[_] =
            if has(member.1, libc::EPOLLEXCLUSIVE) { &[EPOLL_CTL_DEL, EPOLL_CTL_ADD] } else { &[EPOLL_CTL_MOD] };
        steps.iter().try_for_each(|step| controller.control(*step, member, open))?;
    }
    Ok(pending)
}

/// A set knows a member by its file and its number in the process that added it. This thread's table, which no other
/// uses, lends that number for each call.
struct Controller {
    set: OwnedFd,
    displaced: OwnedFd,
}

impl Controller {
    fn new(set: &Open, highest_member: RawFd) -> Result<Self> {
        let lift = || fcntl(&*set.file, FcntlArg::F_DUPFD_CLOEXEC(highest_member + 1));
        // SAFETY: the descriptor is new.
        let own = || lift().map(|lifted| unsafe { OwnedFd::from_raw_fd(lifted) });
        Ok(Self { set: own()?, displaced: own()? })
    }

    fn control(&self, operation: i32, member: Member, open: &Open) -> nix::Result<()> {
        let (number, displaced) = (member.0, self.displaced.as_raw_fd());
        // SAFETY: the calls take no pointer, and `number` is put back as it was.
        unsafe {
            let was_open = libc::dup2(number, displaced) >= 0;
            Errno::result(libc::dup2(open.file.as_raw_fd(), number))?;
            let result = control(self.set.as_raw_fd(), operation, member);
            Errno::result(if was_open { libc::dup2(displaced, number) } else { libc::close(number) })?;
            result
        }
    }
}

/// Once all descriptors are in place, and before any process goes on. `is_own_pipe` tells the ends of pipes that no other
/// process has.
pub(super) fn fill(
    set: RawFd,
    members: &[Member],
    reported_edges: &HashSet<RawFd>,
    is_own_pipe: impl Fn(RawFd) -> bool,
) -> Result<()> {
    let take_event = || !take_events(set, 1).is_empty();
    // Those whose events are to be taken come first, while no other could answer in their place.
    let (spent, armed): (Vec<Member>, Vec<_>) = members.iter().partition(|(_, events, _)| is_spent(*events));
    for member @ (number, events, data) in spent {
        control(set, EPOLL_CTL_ADD, (number, events | (libc::EPOLLIN | libc::EPOLLOUT) as u32, data))?;
        let has_fired = take_event() || is_own_pipe(number) && while_readable(number, take_event)?;
        if !has_fired {
            control(set, EPOLL_CTL_MOD, member)?;
        }
    }
    let (reported, others): (Vec<_>, Vec<_>) = armed.into_iter().partition(|it| reported_edges.contains(&it.0));
    reported.iter().try_for_each(|member| control(set, EPOLL_CTL_ADD, *member))?;
    take_events(set, reported.len());
    Ok(others.into_iter().try_for_each(|member| control(set, EPOLL_CTL_ADD, member))?)
}

/// Runs `work` while an empty pipe has a byte in it.
fn while_readable(end: RawFd, work: impl FnOnce() -> bool) -> Result<bool> {
    let mut pipe = open_as_before(&link_to(&end), libc::O_RDWR | libc::O_NONBLOCK)?;
    pipe.write_all(&[0])?;
    let result = work();
    Ok(pipe.read_exact(&mut [0]).map(|()| result)?)
}
