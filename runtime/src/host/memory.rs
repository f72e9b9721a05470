//! How much of this machine's memory a node may use, and the runtime's own allocator.

use super::cgroup;

/// Below this, what streams have in flight would not fit beside what threads are using.
const SMALLEST_CAP: u64 = 8 << 20;
const LARGEST_CAP: u64 = 1 << 50;
/// What a default cap leaves to the node's own needs: at least this, and a sixteenth of its memory.
const RUNTIME_BYTES: u64 = 64 << 20;

/// A size such as `300M`, `1.5G` or `4GiB`. Units are powers of 1024, as for Slurm and cgroups.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.trim().split_at(text.trim().find(char::is_alphabetic).unwrap_or(text.trim().len()));
    let unit = unit.to_ascii_uppercase();
    let prefix =
        unit.strip_suffix("IB").filter(|prefix| !prefix.is_empty()).or(unit.strip_suffix('B')).unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == prefix);
    let (Ok(number), Some(power)) = (number.trim().parse::<f64>(), power) else {
        return Err("give a size such as 300M, 1.5G or 4GiB".into());
    };
    let bytes = (number * 1024_f64.powi(power as i32)) as u64;
    (SMALLEST_CAP..=LARGEST_CAP)
        .contains(&bytes)
        .then_some(bytes)
        .ok_or_else(|| "give a size from 8M to 1024T, with its unit".into())
}

/// A node's cap if the user gives none. So many nodes share its machine, and so many of those its host's allocation.
pub fn default_cap(on_machine: usize, on_host: usize) -> u64 {
    let limits = [(available(), on_machine), (cgroup::memory_limit(), on_machine), (slurm_limit(), on_host)];
    let share =
        limits.into_iter().filter_map(|(bytes, nodes)| Some(bytes? / nodes as u64)).min().unwrap_or(LARGEST_CAP);
    share.saturating_sub(RUNTIME_BYTES.max(share / 16)).max(share / 2).max(SMALLEST_CAP)
}

/// A file that the runtime opens takes the program's lowest free number, and closing it again could close what the
/// program has just put there. malloc opens one to count CPUs and one before it first shrinks a heap, unless told this.
pub fn tune_malloc() {
    const MOST_ARENAS: i32 = 32;
    // Beyond this a thread's heap grows by a call for each page, so that every new thread would make some.
    const HEAP_STEP: i32 = 8 << 20;
    const SMALLEST_MAPPED_BLOCK: i32 = 4 << 20;
    // Each further arena reserves 64 MiB.
    let arenas = if dex_dsm::is_address_space_limited() { 1 } else { MOST_ARENAS };
    // SAFETY: these only set parameters.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, arenas);
        libc::mallopt(libc::M_TOP_PAD, HEAP_STEP);
        libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX);
        libc::mallopt(libc::M_MMAP_THRESHOLD, SMALLEST_MAPPED_BLOCK);
    }
}

fn available() -> Option<u64> {
    let meminfo = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kibibytes = |label: &str| {
        meminfo.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    Some((kibibytes("MemAvailable:")? + kibibytes("SwapFree:").unwrap_or(0)) * 1024)
}

/// Slurm gives mebibytes, and zero for a whole machine.
fn slurm_limit() -> Option<u64> {
    let number = |name: &str| std::env::var(name).ok()?.parse::<u64>().ok().filter(|number| *number != 0);
    let per_cpu = || number("SLURM_MEM_PER_CPU")?.checked_mul(number("SLURM_CPUS_ON_NODE")?);
    number("SLURM_MEM_PER_NODE").or_else(per_cpu)?.checked_mul(1 << 20)
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, mebibytes) in
            [("300M", 300), ("4G", 4096), ("4GiB", 4096), ("4gb", 4096), ("1.5 G", 1536), ("16777216", 16)]
        {
            assert_eq!(parse_size(text), Ok(mebibytes << 20), "{text}");
        }
        for text in ["", "G", "300", "4X", "4iB", "-1G", "1,5G", "1e9", "NaN", "99999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
