//! Locks on files.

use std::os::fd::RawFd;

use dex_checkpoint::format::Lock;

use super::open::Open;
use crate::checkpoint::{Result, checkpoint_error};

pub(super) fn save(open: &Open) -> Result<Vec<Lock>> {
    let parse = |words: Vec<&str>| {
        let [_, kind, _, access, .., first, last] = words[..] else { return None };
        let command = [("FLOCK", 0), ("POSIX", libc::F_SETLK), ("OFDLCK", libc::F_OFD_SETLK)]
            .into_iter()
            .find(|it| it.0 == kind)?
            .1;
        let start = first.parse().ok()?;
        Some(Lock {
            command,
            is_exclusive: access == "WRITE",
            start,
            len: last.parse().map_or(0, |last: i64| last - start + 1),
        })
    };
    open.held.info.lines("lock").map(parse).collect::<Option<_>>().ok_or_else(|| open.refusal("a file with a lease"))
}

pub(super) fn restore(descriptor: RawFd, &Lock { command, is_exclusive, start, len }: &Lock) -> Result<()> {
    let l_type = if is_exclusive { libc::F_WRLCK } else { libc::F_RDLCK } as i16;
    // SAFETY: the calls read only the description of the lock.
    let result = unsafe {
        match command {
            0 => libc::flock(descriptor, libc::LOCK_NB | if is_exclusive { libc::LOCK_EX } else { libc::LOCK_SH }),
            _ => libc::fcntl(
                descriptor,
                command,
                &libc::flock { l_type, l_whence: 0, l_start: start, l_len: len, l_pid: 0 },
            ),
        }
    };
    nix::errno::Errno::result(result).map(drop).map_err(|errno| {
        let path = std::fs::read_link(format!("/proc/thread-self/fd/{descriptor}")).unwrap_or_default();
        checkpoint_error!("cannot lock {path:?} again ({}); end the process that has it locked", errno.desc())
    })
}
