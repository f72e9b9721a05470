//! Keeping a second job out of a folder whose file system has no locks, as Lustre without `flock` and NFS without its lock
//! daemon have none.
//!
//! The job and its recorder each have a **lease**: a file that is named for the process. On the same machine, /proc shows
//! whether that lives. From another, the recorder's file does, since it changes every second.
#![expect(clippy::disallowed_methods, reason = "it makes and removes only dexrun's own files")]

use std::fs;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::OFlag;

use crate::{Error, Folder, checksum};

const PREFIX: &str = "dexrun-checkpoint.lease.";
/// Leases of another machine that have not changed for so long are void.
const TERM: Duration = Duration::from_secs(20);
/// The same for a job that has no recorder yet, and may be checking a large checkpoint.
const FIRST_TERM: Duration = Duration::from_secs(300);
const LOOK_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    Job,
    Recorder,
}

pub(crate) fn means_no_locks(errno: Errno) -> bool {
    [Errno::ENOSYS, Errno::ENOLCK, Errno::EOPNOTSUPP].contains(&errno)
}

/// Processes with the same one see each other's ids.
fn machine() -> String {
    let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    format!("{:x}-{}", checksum(&boot), fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino()))
}

/// It tells a process from an earlier one with its id. `None` if it has ended.
fn start_of(pid: &str) -> Option<String> {
    let stat = String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/stat")).ok()?).into_owned();
    let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
    // A process whose first thread has ended looks like a zombie too.
    let has_ended = fields[0] == "Z" && fields.get(17) == Some(&"1");
    fields.get(19).filter(|_| !has_ended).map(|start| (*start).into())
}

fn own_name(holder: Holder) -> String {
    let (role, start) = (if holder == Holder::Job { "job" } else { "recorder" }, start_of("self").unwrap_or_default());
    format!("{PREFIX}{role}.{}.{}.{start}", machine(), std::process::id())
}

#[derive(PartialEq, Eq)]
enum State {
    Alive(Holder),
    Ended,
    Elsewhere,
}

fn state_of(name: &str) -> Option<State> {
    let [role, its_machine, pid, start] = Vec::from_iter(name.strip_prefix(PREFIX)?.split('.'))[..] else {
        return None;
    };
    Some(match () {
        () if its_machine != machine() => State::Elsewhere,
        () if start_of(pid).is_none_or(|now| now != start) => State::Ended,
        () => State::Alive(if role == "job" { Holder::Job } else { Holder::Recorder }),
    })
}

impl Folder {
    /// Those of other processes that are in this `state`.
    fn leases(&self, state: &State) -> io::Result<Vec<String>> {
        let names = fs::read_dir(self.path(""))?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let own = own_name(Holder::Job);
        Ok(names.filter(|name| *name != own && state_of(name).as_ref() == Some(state)).collect())
    }

    pub(crate) fn take_lease(&self, holder: Holder) -> io::Result<()> {
        self.open_file(&own_name(holder), OFlag::O_WRONLY | OFlag::O_CREAT).map(drop)
    }

    /// Each job first shows its lease and then looks for others, so of two at least one sees the other. It then tries again
    /// for `patience`, after a pause that its id chooses.
    pub(crate) fn lease_for_job(&self, patience: Duration) -> Result<(), Error> {
        let (started, pause) = (Instant::now(), patience / 100 * (1 + std::process::id() % 8));
        loop {
            self.await_void_leases()?;
            self.take_lease(Holder::Job)?;
            if self.leases(&State::Alive(Holder::Job))?.is_empty() && self.leases(&State::Elsewhere)?.is_empty() {
                return Ok(self.sweep_leases()?);
            }
            self.remove_file(&own_name(Holder::Job))?;
            if started.elapsed() > patience {
                return Err(Error::Locked);
            }
            sleep(pause);
        }
    }

    /// Removes those of other machines, unless one is renewed.
    fn await_void_leases(&self) -> Result<(), Error> {
        let look = || -> io::Result<Vec<_>> {
            let names = self.leases(&State::Elsewhere)?.into_iter();
            // NFS asks the server again when a file is opened.
            Ok(names.filter_map(|name| Some((fs::read(self.path(&name)).ok()?, name))).collect())
        };
        let (first, started) = (look()?, Instant::now());
        let has_recorder = first.iter().any(|(_, name)| name[PREFIX.len()..].starts_with("recorder"));
        while started.elapsed() < if has_recorder { TERM } else { FIRST_TERM } {
            let now = look()?;
            if now.is_empty() {
                return Ok(());
            } else if now.iter().any(|lease| !first.contains(lease)) {
                return Err(Error::Locked);
            }
            sleep(LOOK_PAUSE);
        }
        Ok(first.iter().try_for_each(|(_, name)| self.remove_file(name))?)
    }

    fn sweep_leases(&self) -> io::Result<()> {
        self.leases(&State::Ended)?.iter().try_for_each(|name| self.remove_file(name))
    }

    pub(crate) fn has_leasing_recorder(&self) -> io::Result<bool> {
        Ok(!self.leases(&State::Alive(Holder::Recorder))?.is_empty())
    }

    /// The recorder calls this every second, each time with another `count`. False means that it has no lease. If it had
    /// one, another job has taken the folder.
    pub fn renew_lease(&self, count: u64) -> bool {
        let renewed = self.open_file(&own_name(Holder::Recorder), OFlag::O_WRONLY);
        let renewed = renewed.and_then(|file| file.write_all_at(&count.to_le_bytes(), 0));
        !renewed.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    /// For a process that will not use the folder again. A job on another machine then need not wait.
    pub fn end_leases(&self) {
        let _ = [Holder::Job, Holder::Recorder].map(|holder| self.remove_file(&own_name(holder)));
        let _ = self.sweep_leases();
    }
}
