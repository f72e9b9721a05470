//! Eventfds, epoll sets, timerfds and signalfds.
#![expect(clippy::disallowed_methods, reason = "it writes only to objects that it has made, and that are no files")]

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::atomic::Ordering::SeqCst;

use dex_checkpoint::format::Object;
use nix::errno::Errno;
use nix::poll::PollFlags;

use super::open::Open;
use super::open::has_event;
use crate::checkpoint::files::{link_to, open_as_before};
use crate::checkpoint::{Result, timers};
use crate::host::DescriptorInfo;
use crate::origin::Board;

const TFD_IOC_SET_TICKS: libc::Ioctl = 0x4008_5400;

/// `all` are those of the same process.
pub(super) fn save(open: &Open, all: &[Open], board: &Board) -> Result<Object> {
    let (kind, info) = (open.path.to_string_lossy(), &open.held.info);
    let kind = kind.trim_start_matches("anon_inode:").trim_matches(['[', ']']);
    let object = match kind {
        "eventfd" => {
            let is_semaphore =
                info.number::<u8>("eventfd-semaphore").or((!board.has_semaphores.load(SeqCst)).then_some(0));
            let both = info.in_radix("eventfd-count", 16).zip(is_semaphore);
            both.map(|(count, is_semaphore)| Object::Counter { count, is_semaphore: is_semaphore == 1 })
        }
        "eventpoll" => info.lines("tfd").map(|words| member(&words, all)).collect::<Option<_>>().map(Object::Epoll),
        "timerfd" => save_timer(open, info)?,
        "signalfd" => info.in_radix("sigmask", 16).map(Object::Signals),
        _ => return Err(open.refusal(&format!("of the kind {kind:?}"))),
    };
    object.ok_or_else(|| open.refusal(&format!("an {kind} whose state Linux does not show")))
}

/// `None` if the descriptor that it was added by has been closed since, or if it could not be added as it is.
fn member(words: &[&str], all: &[Open]) -> Option<(i32, u32, u64)> {
    let [number, "events:", events, "data:", data, _, inode, ..] = words else { return None };
    let (number, hex) = (number.parse().ok()?, |text| u64::from_str_radix(text, 16).ok());
    let inode = hex(inode.strip_prefix("ino:")?)?;
    let open = &all[all.binary_search_by_key(&number, |open| open.held.number).ok()?];
    let events = hex(events)? as u32;
    // Only a member that can be made to fire can be spent again. Those without a name never hang up, so they need not be.
    let can_fire = || {
        let is_own_reader = open.status.file_type().is_fifo() && !open.can_write() && !open.path.is_absolute();
        is_own_reader
            || open.path.as_os_str().as_encoded_bytes().starts_with(b"anon_inode:")
            || has_event(open, PollFlags::POLLIN | PollFlags::POLLOUT).unwrap_or(false)
    };
    (open.status.ino() == inode && (!is_spent(events) || can_fire())).then_some((number, events, hex(data)?))
}

/// A member that has fired once, and now reports nothing, not even a hang-up.
fn is_spent(events: u32) -> bool {
    events & libc::EPOLLHUP as u32 == 0
}

/// It goes on running, so its count must be the same before and after its times are read.
fn save_timer(open: &Open, info: &DescriptorInfo) -> Result<Option<Object>> {
    let (number, mut earlier) = (open.file.as_raw_fd(), info.number::<u64>("ticks"));
    loop {
        let mut expiry = timers::read(libc::SYS_timerfd_gettime, number, 1)?;
        let ticks = DescriptorInfo::read(nix::unistd::gettid().as_raw(), number)?.number("ticks");
        if std::mem::replace(&mut earlier, ticks) == ticks || expiry.interval > 0 {
            expiry.left = if expiry.left == 0 { expiry.interval } else { expiry.left };
            return Ok(info.number("clockid").zip(ticks).map(|(clock, ticks)| Object::Timer { clock, expiry, ticks }));
        }
    }
}

fn adopt(result: i64) -> Result<File> {
    // SAFETY: the call has made a new descriptor.
    Ok(unsafe { File::from_raw_fd(Errno::result(result)? as i32) })
}

/// An epoll set is still empty.
pub(super) fn restore(object: &Object) -> Result<File> {
    // SAFETY: each call reads only what it is given a reference to.
    unsafe {
        match object {
            Object::Counter { count, is_semaphore } => {
                let mut file = adopt(libc::eventfd(0, if *is_semaphore { libc::EFD_SEMAPHORE } else { 0 }).into())?;
                Ok(file.write_all(&count.to_ne_bytes()).map(|()| file)?)
            }
            Object::Timer { clock, expiry, ticks } => {
                let file = adopt(libc::timerfd_create(*clock, 0).into())?;
                let times = timers::for_kernel(*expiry, 1);
                Errno::result(libc::syscall(libc::SYS_timerfd_settime, file.as_raw_fd(), 0, &times, 0usize))?;
                set_ticks(file.as_raw_fd(), *ticks).map(|()| file)
            }
            Object::Signals(mask) => adopt(libc::syscall(libc::SYS_signalfd4, -1, mask, 8, 0)),
            _ => adopt(libc::epoll_create1(0).into()),
        }
    }
}

pub(super) fn set_ticks(timer: RawFd, ticks: u64) -> Result<()> {
    if ticks > 0 {
        // SAFETY: the call only reads the count.
        Errno::result(unsafe { libc::ioctl(timer, TFD_IOC_SET_TICKS, &raw const ticks) })?;
    }
    Ok(())
}

/// Once all descriptors are in place. `is_own_pipe` tells the ends of pipes that no other process has.
pub(super) fn fill_epoll(epoll: RawFd, members: &[(i32, u32, u64)], is_own_pipe: impl Fn(RawFd) -> bool) -> Result<()> {
    let control = |operation, member, events, data| {
        // SAFETY: the call only reads the event.
        Errno::result(unsafe {
            libc::epoll_ctl(epoll, operation, member, &mut libc::epoll_event { events, u64: data })
        })
    };
    // SAFETY: the call writes at most one event.
    let take_event = || unsafe { libc::epoll_wait(epoll, &mut libc::epoll_event { events: 0, u64: 0 }, 1, 0) } == 1;
    // The spent ones come first, while no other could answer in their place.
    let (spent, armed): (Vec<_>, Vec<_>) = members.iter().partition(|(_, events, _)| is_spent(*events));
    for &(member, events, data) in spent {
        control(libc::EPOLL_CTL_ADD, member, events | (libc::EPOLLIN | libc::EPOLLOUT) as u32, data)?;
        let has_fired = take_event() || is_own_pipe(member) && while_readable(member, take_event)?;
        if !has_fired {
            control(libc::EPOLL_CTL_MOD, member, events, data)?;
        }
    }
    armed
        .into_iter()
        .try_for_each(|&(member, events, data)| Ok(control(libc::EPOLL_CTL_ADD, member, events, data).map(drop)?))
}

/// Runs `work` while an empty pipe has a byte in it.
fn while_readable(end: RawFd, work: impl FnOnce() -> bool) -> Result<bool> {
    let mut pipe = open_as_before(&link_to(&end), libc::O_RDWR | libc::O_NONBLOCK)?;
    pipe.write_all(&[0])?;
    let result = work();
    Ok(pipe.read_exact(&mut [0]).map(|()| result)?)
}
