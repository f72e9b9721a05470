//! This machine's other processes, as /proc shows them.

use std::collections::HashMap;
use std::time::Duration;

use super::cpu_usage::{CLOCK_TICKS_PER_SECOND, cpu_of_children};

pub struct ListedProcess {
    pub pid: i32,
    pub parent: i32,
    /// With that of the children that it has waited for.
    cpu_ticks: u64,
}

/// It opens files, so the calling thread must not share the program's descriptors while that runs.
pub fn list_processes() -> Vec<ListedProcess> {
    let read = |entry: std::fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = String::from_utf8_lossy(&std::fs::read(entry.path().join("stat")).ok()?).into_owned();
        let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
        let cpu_ticks = fields.get(11..15)?.iter().map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<_>>()?;
        Some(ListedProcess { pid, parent: fields[1].parse().ok()?, cpu_ticks })
    };
    std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
}

/// Of those that still run, too.
pub fn cpu_of_descendants() -> Duration {
    let list_aside = || {
        // SAFETY: they are closed in this thread's own copy of the table, and it has no use for them.
        let is_aside = unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) } == 0;
        if is_aside { list_processes() } else { Vec::new() }
    };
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
