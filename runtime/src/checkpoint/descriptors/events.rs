//! Eventfds, epoll sets, timerfds and signalfds.
#![expect(clippy::disallowed_methods, reason = "it writes only to objects that it has made, and that are no files")]

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;

use dex_checkpoint::format::Object;
use nix::errno::Errno;

use super::saving::Open;
use crate::checkpoint::{Result, timers};
use crate::host::DescriptorInfo;
use crate::origin::FileHistory;

const TFD_IOC_SET_TICKS: libc::Ioctl = 0x4008_5400;

pub(super) fn save(open: &Open, info: &DescriptorInfo, all: &[Open], history: &FileHistory) -> Result<Object> {
    let kind = open.path.to_string_lossy();
    let kind = kind.trim_start_matches("anon_inode:").trim_matches(['[', ']']);
    let object = match kind {
        "eventfd" => {
            let is_semaphore = info.number::<u8>("eventfd-semaphore").or((!history.has_semaphores()).then_some(0));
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

/// `None` if the descriptor that it was added by has been closed since.
fn member(words: &[&str], all: &[Open]) -> Option<(i32, u32, u64)> {
    let [number, "events:", events, "data:", data, _, inode, ..] = words else { return None };
    let (number, hex) = (number.parse().ok()?, |text| u64::from_str_radix(text, 16).ok());
    let inode = hex(inode.strip_prefix("ino:")?)?;
    all.iter().find(|open| open.file.as_raw_fd() == number && open.status.ino() == inode)?;
    Some((number, hex(events)? as u32, hex(data)?))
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
                if *ticks > 0 {
                    Errno::result(libc::ioctl(file.as_raw_fd(), TFD_IOC_SET_TICKS, ticks))?;
                }
                Ok(file)
            }
            Object::Signals(mask) => adopt(libc::syscall(libc::SYS_signalfd4, -1, mask, 8, 0)),
            _ => adopt(libc::epoll_create1(0).into()),
        }
    }
}

/// Once all descriptors are in place.
pub(super) fn fill_epoll(epoll: i32, members: &[(i32, u32, u64)]) -> Result<()> {
    for &(member, events, data) in members {
        // SAFETY: the call only reads the event.
        Errno::result(unsafe {
            libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, member, &mut libc::epoll_event { events, u64: data })
        })?;
    }
    Ok(())
}
