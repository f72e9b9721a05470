//! The files that tell of the machine's memory and its cgroup's. They show the memory of all nodes.

use dex_dsm::PAGE_BYTES;

use crate::origin::Process;

/// Version 1 shows no limit as a number above this.
const NO_LIMIT: u64 = 1 << 62;

/// `None` if the kernel's own will do.
pub(super) fn contents(process: &Process, path: &str) -> Option<String> {
    let kernels = || std::fs::read_to_string(path).ok();
    let (pool, name) = (|| process.limits.pool(), path.rsplit('/').next()?);
    let bytes = match name {
        _ if path == "/proc/meminfo" => return Some(meminfo(process, &kernels()?)),
        _ if path == "/proc/vmstat" => return Some(vmstat(process, &kernels()?)),
        "memory.stat" => return Some(cgroup_stat(process, &kernels()?)),
        "memory.max"
        | "memory.high"
        | "memory.limit_in_bytes"
        | "memory.soft_limit_in_bytes"
        | "memory.memsw.limit_in_bytes" => kernels()?.trim().parse().ok().filter(is_limit).map(|_| pool().total)?,
        "memory.current" | "memory.usage_in_bytes" | "memory.memsw.usage_in_bytes" => pool().used(),
        "memory.peak" | "memory.max_usage_in_bytes" | "memory.memsw.max_usage_in_bytes" => {
            process.limits.resident().peak.max(pool().used())
        }
        "memory.swap.current" => 0,
        _ => return None,
    };
    Some(format!("{bytes}\n"))
}

fn is_limit(bytes: &u64) -> bool {
    *bytes < NO_LIMIT
}

/// Replaces the lines for whose first word and number `rewrite` has another.
fn with_lines(kernels: &str, rewrite: impl Fn(&str, u64) -> Option<String>) -> String {
    let line = |line: &str| {
        let mut words = line.split_whitespace();
        rewrite(words.next()?, words.next()?.parse().ok()?)
    };
    kernels.lines().map(|old| line(old).unwrap_or_else(|| old.into()) + "\n").collect()
}

/// What the origin's kernel has cached is no part of the job's memory, and its swap space is counted as memory already.
fn meminfo(process: &Process, kernels: &str) -> String {
    let pool = process.limits.pool();
    with_lines(kernels, |label, _| {
        let bytes = match label.trim_end_matches(':') {
            "MemTotal" | "CommitLimit" => pool.total,
            "MemFree" | "MemAvailable" => pool.free,
            "Active" | "Active(anon)" | "AnonPages" | "Committed_AS" => pool.used(),
            "Buffers" | "Cached" | "SReclaimable" | "Shmem" | "Mapped" | "SwapTotal" | "SwapFree" | "SwapCached" => 0,
            "Inactive" | "Inactive(anon)" | "Active(file)" | "Inactive(file)" => 0,
            _ => return None,
        };
        Some(format!("{label:16}{:8} kB", bytes / 1024))
    })
}

fn vmstat(process: &Process, kernels: &str) -> String {
    let pool = process.limits.pool();
    with_lines(kernels, |label, _| {
        let bytes = match label {
            "nr_free_pages" => pool.free,
            "nr_active_anon" | "nr_anon_pages" => pool.used(),
            "nr_inactive_anon" | "nr_active_file" | "nr_inactive_file" | "nr_file_pages" => 0,
            _ => return None,
        };
        Some(format!("{label} {}", bytes / PAGE_BYTES as u64))
    })
}

fn cgroup_stat(process: &Process, kernels: &str) -> String {
    let pool = process.limits.pool();
    with_lines(kernels, |label, old| {
        let bytes = match label.trim_start_matches("total_") {
            "hierarchical_memory_limit" | "hierarchical_memsw_limit" if is_limit(&old) => pool.total,
            "anon" | "rss" | "active_anon" => pool.used(),
            "file" | "cache" | "inactive_anon" | "active_file" | "inactive_file" | "swap" => 0,
            _ => return None,
        };
        Some(format!("{label} {bytes}"))
    })
}

/// `/proc/self/smaps_rollup`, after the line of addresses. All of the program's pages count as private and dirty.
pub(super) fn rollup(process: &Process, kernels: &str) -> String {
    let resident = process.limits.resident().now;
    with_lines(kernels, |label, _| {
        let is_counted = ["Rss", "Pss", "Pss_Dirty", "Pss_Anon", "Private_Dirty", "Referenced", "Anonymous"]
            .contains(&label.trim_end_matches(':'));
        Some(format!("{label:16}{:8} kB", if is_counted { resident / 1024 } else { 0 }))
    })
}
