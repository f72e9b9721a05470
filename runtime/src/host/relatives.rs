//! This machine's other processes, as /proc shows them.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::cpu_usage::{CLOCK_TICKS_PER_SECOND, cpu_of_children};
use super::own_descriptors::set_thread_aside;

pub struct ListedProcess {
    pub pid: i32,
    pub name: String,
    pub parent: i32,
    pub group: i32,
    pub session: i32,
    /// All of its threads have ended, and it has not been waited for.
    pub has_ended: bool,
    pub is_stopped: bool,
    /// On `CLOCK_BOOTTIME`, rounded down.
    pub started: Duration,
    /// With that of the children that it has waited for.
    cpu_ticks: u64,
}

impl ListedProcess {
    /// It opens a file, so the calling thread must not share the program's descriptors while that runs.
    pub fn read(pid: i32) -> Option<Self> {
        let stat = String::from_utf8_lossy(&std::fs::read(format!("/proc/{pid}/stat")).ok()?).into_owned();
        let (name, rest) = stat.split_once(" (")?.1.rsplit_once(") ")?;
        let fields = Vec::from_iter(rest.split(' '));
        // Numbered as in proc_pid_stat(5).
        let field = |number: usize| fields.get(number - 3)?.parse::<i64>().ok();
        Some(Self {
            pid,
            name: name.into(),
            parent: field(4)? as i32,
            group: field(5)? as i32,
            session: field(6)? as i32,
            has_ended: ["Z", "X"].contains(&fields[0]) && field(20)? <= 1,
            is_stopped: fields[0] == "T",
            started: Duration::from_millis(field(22)? as u64 * 1000 / CLOCK_TICKS_PER_SECOND as u64),
            cpu_ticks: (14..=17).map(field).sum::<Option<i64>>()? as u64,
        })
    }
}

/// Whether a process or a thread has ended or is ending, at which it has no program any more. It opens no file.
pub fn has_stopped_for_good(id: i32) -> bool {
    let folder = PathBuf::from(format!("/proc/{id}"));
    let lacks_program = || folder.join("exe").read_link().is_err_and(|error| error.kind() == ErrorKind::NotFound);
    // /proc may hide one that lives.
    folder.exists() && lacks_program() || kill(Pid::from_raw(id), None) == Err(Errno::ESRCH)
}

/// See [`ListedProcess::read`].
pub fn list_processes() -> Vec<ListedProcess> {
    let read = |entry: std::fs::DirEntry| ListedProcess::read(entry.file_name().to_str()?.parse().ok()?);
    std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
}

/// Of those that still run, too.
pub fn cpu_of_descendants() -> Duration {
    let list_aside = || set_thread_aside(Vec::new()).map(|()| list_processes()).unwrap_or_default();
    let listed = std::thread::Builder::new().spawn(list_aside).ok().and_then(|thread| thread.join().ok());
    let mut children = HashMap::<_, Vec<_>>::new();
    listed.into_iter().flatten().for_each(|process| children.entry(process.parent).or_default().push(process));
    let (mut parents, mut ticks) = (vec![std::process::id() as i32], 0);
    while let Some(parent) = parents.pop() {
        for child in children.remove(&parent).unwrap_or_default() {
            ticks += child.cpu_ticks;
            parents.push(child.pid);
        }
    }
    Duration::from_millis(ticks * 1000 / CLOCK_TICKS_PER_SECOND as u64) + cpu_of_children().into_iter().sum()
}
