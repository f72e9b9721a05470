//! The files of /proc and of cgroups from which programs count CPUs.

use dex_migrate::{CpuSet, Topology};

use crate::origin::Process;

/// `None` if the kernel's own will do.
pub(super) fn contents(process: &Process, path: &str) -> Option<String> {
    let topology = process.node.machine;
    let kernels = || std::fs::read_to_string(path).ok();
    let line = match path {
        "/proc/cpuinfo" => return cpuinfo(topology, &kernels()?),
        "/proc/stat" => return stat(topology, &kernels()?),
        // A cgroup of the origin's machine says nothing about the job's CPUs.
        _ => match path.rsplit('/').next()? {
            "cpu.max" => "max 100000".into(),
            "cpu.cfs_quota_us" => "-1".into(),
            "cpuset.cpus" | "cpuset.cpus.effective" | "cpuset.effective_cpus" => cpu_list(&topology.all_cpus()),
            "cpuset.mems" | "cpuset.mems.effective" | "cpuset.effective_mems" => node_list(topology),
            _ => return super::memory::contents(process, path),
        },
    };
    Some(line + "\n")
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
                "core id" => topology.core_id(cpu),
                "siblings" => topology.siblings(cpu).len(),
                "cpu cores" => topology.siblings(cpu).len() / topology.threads_per_core(),
                _ => return format!("{line}\n"),
            };
            format!("{label}: {value}\n")
        };
        model.lines().map(line).chain(["\n".into()])
    };
    Some((0..topology.cpus()).flat_map(describe).collect())
}

/// The lines of the origin's CPUs in turn, once for each of the job's.
fn stat(topology: Topology, kernels: &str) -> Option<String> {
    let (cpus, rest): (Vec<_>, Vec<_>) = kernels.split_inclusive('\n').partition(|line| line.starts_with("cpu"));
    let numbers = |line: &&str| line.split_whitespace().filter_map(|field| field.parse().ok()).collect::<Vec<u64>>();
    let each: Vec<_> = cpus.get(1..)?.iter().map(numbers).cycle().take(topology.cpus()).collect();
    let total =
        (0..each.first()?.len()).map(|column| each.iter().filter_map(|times| times.get(column)).sum()).collect();
    let line = |name: String, times: &Vec<u64>| times.iter().fold(name, |line, time| format!("{line} {time}")) + "\n";
    let lines = each.iter().enumerate().map(|(cpu, times)| line(format!("cpu{cpu}"), times));
    Some([line("cpu ".into(), &total), lines.collect(), rest.concat()].concat())
}

pub(super) fn node_list(topology: Topology) -> String {
    cpu_list(&(0..topology.nodes).collect())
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
