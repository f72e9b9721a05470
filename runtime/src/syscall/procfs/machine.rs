//! The files from which programs count CPUs and memory. Each node looks like a package of single-threaded cores.

use dex_migrate::{CpuSet, Topology};

use crate::origin::Process;

pub(super) const CPUS: &str = "/sys/devices/system/cpu/";

/// `None` if the kernel's own will do.
pub(super) fn contents(process: &Process, path: &str) -> Option<String> {
    let topology = process.node.topology;
    let kernels = || std::fs::read_to_string(path).ok();
    let line = match path {
        "/proc/cpuinfo" => return cpuinfo(topology, &kernels()?),
        "/proc/meminfo" => return Some(meminfo(process, &kernels()?)),
        "/proc/stat" => return stat(topology, &kernels()?),
        "/sys/devices/system/node/node0/cpulist" => cpu_list(&topology.all_cpus()),
        "/sys/devices/system/node/node0/cpumap" => cpu_mask(topology, &topology.all_cpus()),
        // A quota of the origin's machine says nothing about the job's CPUs.
        _ if path.ends_with("/cpu.max") => "max 100000".into(),
        _ if path.ends_with("/cpu.cfs_quota_us") => "-1".into(),
        _ => cpu_file(topology, path.strip_prefix(CPUS)?)?,
    };
    Some(line + "\n")
}

fn cpu_file(topology: Topology, name: &str) -> Option<String> {
    match name {
        "online" | "possible" | "present" => return Some(cpu_list(&topology.all_cpus())),
        "offline" => return Some(String::new()),
        _ => {}
    }
    let (cpu, entry) = name.strip_prefix("cpu")?.split_once('/')?;
    let cpu = cpu.parse().ok().filter(|cpu| *cpu < topology.cpus())?;
    let (core, package): (CpuSet, CpuSet) =
        ([cpu].into_iter().collect(), topology.cpus_of(topology.node_of(cpu)).collect());
    Some(match entry.strip_prefix("topology/").unwrap_or(entry) {
        "online" => "1".into(),
        "core_id" => (cpu % topology.cpus_per_node).to_string(),
        "physical_package_id" => topology.node_of(cpu).to_string(),
        "thread_siblings_list" | "core_cpus_list" => cpu_list(&core),
        "thread_siblings" | "core_cpus" => cpu_mask(topology, &core),
        "core_siblings_list" | "package_cpus_list" => cpu_list(&package),
        "core_siblings" | "package_cpus" => cpu_mask(topology, &package),
        _ => return None,
    })
}

/// The origin's first CPU, once for each of the job's.
fn cpuinfo(topology: Topology, kernels: &str) -> Option<String> {
    let model = kernels.split("\n\n").next()?;
    let describe = |cpu: usize| {
        let line = move |line: &str| {
            let label = line.split(':').next().unwrap_or_default();
            let value = match label.trim_end() {
                "processor" | "apicid" | "initial apicid" => cpu,
                "physical id" => topology.node_of(cpu).index(),
                "core id" => cpu % topology.cpus_per_node,
                "siblings" | "cpu cores" => topology.cpus_per_node,
                _ => return format!("{line}\n"),
            };
            format!("{label}: {value}\n")
        };
        model.lines().map(line).chain(["\n".into()])
    };
    Some((0..topology.cpus()).flat_map(describe).collect())
}

/// The memory of all nodes. What the origin's kernel has cached is no part of it.
fn meminfo(process: &Process, kernels: &str) -> String {
    let pool = process.limits.pool();
    let line = |line: &str| {
        let label = line.split_whitespace().next().unwrap_or_default();
        let bytes = match label {
            "MemTotal:" => pool.total,
            "MemFree:" | "MemAvailable:" => pool.free,
            "Buffers:" | "Cached:" | "SReclaimable:" => 0,
            _ => return format!("{line}\n"),
        };
        format!("{label:16}{:8} kB\n", bytes / 1024)
    };
    kernels.lines().map(line).collect()
}

/// The lines of the origin's CPUs in turn, once for each of the job's.
fn stat(topology: Topology, kernels: &str) -> Option<String> {
    let (cpus, rest): (Vec<_>, Vec<_>) = kernels.split_inclusive('\n').partition(|line| line.starts_with("cpu"));
    let (total, each) = cpus.split_first()?;
    let times = each.iter().filter_map(|line| Some(line.split_once(' ')?.1)).cycle().take(topology.cpus());
    Some(
        [total.to_string(), times.enumerate().map(|(cpu, times)| format!("cpu{cpu} {times}")).collect(), rest.concat()]
            .concat(),
    )
}

/// Such as `0-3,8`.
pub(super) fn cpu_list(set: &CpuSet) -> String {
    let cpus: Vec<_> = set.iter().collect();
    let runs = cpus.chunk_by(|one, next| one + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

/// Hexadecimal, with a comma between each 32 bits.
pub(super) fn cpu_mask(topology: Topology, set: &CpuSet) -> String {
    let digits = (0..topology.cpus().div_ceil(4)).rev().map(|digit| {
        let separator = if digit % 8 == 0 && digit > 0 { "," } else { "" };
        format!("{:x}{separator}", set.0[digit / 16] >> (digit % 16 * 4) & 15)
    });
    digits.collect()
}
