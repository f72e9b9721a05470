//! Processes as /proc shows them.

use std::fs;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[derive(Debug)]
pub struct Process {
    pub pid: i32,
    pub name: String,
    pub session: i32,
    pub cpu_ticks: u64,
    pub threads: u64,
    pub resident_pages: u64,
}

impl Process {
    /// Every process that has not ended.
    pub fn all() -> impl Iterator<Item = Self> {
        fs::read_dir("/proc").unwrap().filter_map(|entry| Self::read(entry.ok()?.file_name().to_str()?.parse().ok()?))
    }

    fn read(pid: i32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let (name, rest) = stat.split_once('(')?.1.rsplit_once(") ")?;
        let fields: Vec<_> = rest.split(' ').collect();
        // Numbered as in proc_pid_stat(5).
        let field = |number: usize| fields[number - 3].parse::<u64>().ok();
        let process = Self {
            pid,
            name: name.to_owned(),
            session: field(6)? as i32,
            cpu_ticks: field(14)? + field(15)?,
            threads: field(20)?,
            resident_pages: field(24)?,
        };
        // A process whose first thread has ended looks like a zombie while the others run.
        (fields[0] != "Z" || process.threads > 1).then_some(process)
    }

    /// What each of its descriptors refers to.
    pub fn descriptors(&self) -> Vec<String> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap();
        entries.filter_map(|entry| Some(fs::read_link(entry.ok()?.path()).ok()?.to_str()?.to_owned())).collect()
    }

    pub fn signal(&self, signal: Signal) {
        // It may have ended since it was listed.
        let _ = kill(Pid::from_raw(self.pid), signal);
    }
}

/// Polls until `probe` gives something, for at most `timeout`.
pub fn within<T>(timeout: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let found = probe();
        if found.is_some() || start.elapsed() > timeout {
            return found;
        }
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}
