//! Eventfds, epoll sets, timerfds and signalfds.
#![expect(clippy::disallowed_methods, reason = "it writes only to objects that it has made, and that are no files")]

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;

use dex_checkpoint::format::Object;
use nix::errno::Errno;

use super::epoll;
use super::open::Open;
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
        "eventpoll" => epoll::members(open, all).map(Object::Epoll),
        "timerfd" => save_timer(open, info)?,
        "signalfd" => info.in_radix("sigmask", 16).map(Object::Signals),
        _ => return Err(open.refusal(&format!("of the kind {kind:?}"))),
    };
    object.ok_or_else(|| open.refusal(&format!("an {kind} whose state Linux does not show")))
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
