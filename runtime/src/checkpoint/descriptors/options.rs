//! What a description has besides its object, flags, offset and locks.

use std::collections::HashSet;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;

use dex_checkpoint::format::{DescriptionOption, Expiry, Object};
use dex_dsm::host_clock;
use nix::errno::Errno;
use nix::unistd::{Pid, getpgid};

use super::events::set_ticks;
use super::open::Open;
use crate::checkpoint::{Result, timers};
use crate::origin::Process;

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
const F_SETOWN_EX: i32 = 15;
const F_GETOWN_EX: i32 = 16;
const OWNER_IS_GROUP: i32 = 2;
/// Linux doubles the size that it is given.
const BUFFER_SIZES: [i32; 2] = [libc::SO_SNDBUF, libc::SO_RCVBUF];
const OTHER_SOCKET_OPTIONS: [i32; 7] = [
    libc::SO_RCVTIMEO,
    libc::SO_SNDTIMEO,
    libc::SO_RCVLOWAT,
    libc::SO_PASSCRED,
    libc::SO_PASSSEC,
    libc::SO_OOBINLINE,
    libc::SO_TIMESTAMP,
];

pub(super) fn socket_option(socket: RawFd, name: i32) -> Option<Vec<u8>> {
    let (mut value, mut len) = ([0u8; 16], 16);
    // SAFETY: the call writes at most `len` bytes.
    let result = unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, name, value.as_mut_ptr().cast(), &mut len) };
    (result == 0).then(|| value[..len as usize].to_vec())
}

/// `ids` are those of the job's processes, groups and threads.
pub(super) fn save(
    process: &Process,
    open: &Open,
    object: &Object,
    ids: &HashSet<i32>,
) -> Result<Vec<DescriptionOption>> {
    let (number, mut options) = (open.file.as_raw_fd(), Vec::new());
    if open.is_socket() {
        let names = BUFFER_SIZES.into_iter().chain(OTHER_SOCKET_OPTIONS);
        options.extend(names.filter_map(|name| Some(DescriptionOption::Socket(name, socket_option(number, name)?))));
    }
    let flags = open.held.info.in_radix("settime flags", 8).unwrap_or(0) as i32;
    if let Object::Timer { clock: libc::CLOCK_REALTIME, expiry: Expiry { left: left @ 1.., .. }, .. } = object
        && flags & libc::TFD_TIMER_ABSTIME != 0
    {
        options.push(DescriptionOption::Deadline {
            at: host_clock(libc::CLOCK_REALTIME).unwrap_or(0) as u64 + left,
            flags,
        });
    }
    let mut owner = [0i32; 2];
    // SAFETY: the first call writes only `owner`, and the second takes no pointer.
    let signal = unsafe {
        libc::fcntl(number, F_GETOWN_EX, &raw mut owner);
        libc::fcntl(number, F_GETSIG).max(0)
    };
    let ([kind, real], own_group) = (owner, nix::unistd::getpgrp().as_raw());
    let id = match real {
        0 => 0,
        _ if kind == OWNER_IS_GROUP && real == own_group => process.node.pid,
        _ => *ids.get(&process.guest_id(real)).ok_or_else(|| open.refusal("one that signals another process"))?,
    };
    options.extend((id != 0 || signal != 0).then_some(DescriptionOption::Owner { kind, id, signal }));
    Ok(options)
}

/// Once all threads have their shadows.
pub(super) fn restore(process: &Process, number: RawFd, object: &Object, option: &DescriptionOption) -> Result<()> {
    match (option, object) {
        (DescriptionOption::Socket(name, value), _) if socket_option(number, *name).as_ref() != Some(value) => {
            let halved = <[u8; 4]>::try_from(&value[..]).ok().map(|size| (i32::from_ne_bytes(size) / 2).to_ne_bytes());
            let value = halved.as_ref().filter(|_| BUFFER_SIZES.contains(name)).map_or(&value[..], |size| size);
            // SAFETY: the call only reads the value.
            Errno::result(unsafe {
                libc::setsockopt(number, libc::SOL_SOCKET, *name, value.as_ptr().cast(), value.len() as u32)
            })?;
        }
        (&DescriptionOption::Owner { kind, id, signal }, _) => {
            let real = process.real_id(id);
            // The program's id stands for its group, which it need not lead.
            let is_programs = process.board().is_some_and(|board| board.program.load(SeqCst) == real);
            let group = (kind == OWNER_IS_GROUP && is_programs).then(|| getpgid(Some(Pid::from_raw(real))));
            let owner = [kind, group.transpose()?.map_or(real, Pid::as_raw)];
            // SAFETY: the first call only reads `owner`, and the second takes no pointer.
            unsafe {
                Errno::result(libc::fcntl(number, F_SETOWN_EX, &raw const owner))?;
                Errno::result(libc::fcntl(number, F_SETSIG, signal))?;
            }
        }
        (&DescriptionOption::Deadline { at, flags }, Object::Timer { expiry, ticks, .. }) => {
            let times = timers::for_kernel(Expiry { left: at, ..*expiry }, 1);
            // SAFETY: the call reads four words.
            Errno::result(unsafe { libc::syscall(libc::SYS_timerfd_settime, number, flags, &times, 0usize) })?;
            set_ticks(number, *ticks)?;
        }
        _ => {}
    }
    Ok(())
}
