//! What the C library's clients of the host's services hold: those for users and groups (SSSD, nscd, winbind, systemd) and
//! for the log. Each connects again when it finds its socket closed, and opens its cache again when that has been deleted.
//! So a checkpoint saves them as if that had happened.

use std::os::fd::RawFd;
use std::path::Path;

use nix::sys::socket::{UnixAddr, getpeername};

/// By how their paths begin. /var/run is a link to /run, and a socket keeps the spelling that its server used.
const SOCKETS: [&str; 8] = [
    "/var/lib/sss/pipes",
    "/run/nscd",
    "/run/nslcd",
    "/run/samba/winbindd",
    "/run/systemd/userdb",
    "/run/systemd/journal/dev-log",
    "/run/systemd/journal/syslog",
    "/dev/log",
];
const CACHES: [&str; 4] = ["/var/lib/sss/mc", "/var/cache/nscd", "/var/db/nscd", "/run/nscd"];

fn is_among(path: &Path, starts: &[&str]) -> bool {
    let in_run = path.strip_prefix("/var/run").map(|rest| Path::new("/run").join(rest));
    starts.iter().any(|start| in_run.as_deref().unwrap_or(path).starts_with(start))
}

pub(super) fn is_connection(socket: RawFd) -> bool {
    getpeername::<UnixAddr>(socket).is_ok_and(|peer| peer.path().is_some_and(|path| is_among(path, &SOCKETS)))
}

pub(super) fn is_cache(path: &Path) -> bool {
    is_among(path, &CACHES)
}
