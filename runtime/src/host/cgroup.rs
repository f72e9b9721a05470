//! The limits of this process's cgroup and those above it, in either version.

use std::path::{Path, PathBuf};

/// The folders of the groups that `controller` of version 1, or else version 2, has this process in.
fn groups(controller: &str) -> Vec<PathBuf> {
    let memberships = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let of_line = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let root = match controllers {
            "" => PathBuf::from("/sys/fs/cgroup"),
            _ if controllers.split(',').any(|it| it == controller) => Path::new("/sys/fs/cgroup").join(controller),
            _ => return None,
        };
        Some(Vec::from_iter(Path::new(group).ancestors().map(|group| root.join(group))))
    };
    memberships.lines().filter_map(of_line).flatten().collect()
}

/// `None` also for `max` and -1.
fn number(group: &Path, file: &str, position: usize) -> Option<u64> {
    std::fs::read_to_string(group.join(file)).ok()?.split_whitespace().nth(position)?.parse().ok()
}

/// In bytes.
pub fn memory_limit() -> Option<u64> {
    let limit = |group: &PathBuf| number(group, "memory.max", 0).or_else(|| number(group, "memory.limit_in_bytes", 0));
    groups("memory").iter().filter_map(limit).min()
}

/// In CPUs, rounded up.
pub fn cpu_quota() -> Option<usize> {
    let quota = |group: &PathBuf| {
        let version_1 = || number(group, "cpu.cfs_quota_us", 0).zip(number(group, "cpu.cfs_period_us", 0));
        let (time, period) = number(group, "cpu.max", 0).zip(number(group, "cpu.max", 1)).or_else(version_1)?;
        Some(time.div_ceil(period.max(1)).max(1) as usize)
    };
    groups("cpu").iter().filter_map(quota).min()
}
