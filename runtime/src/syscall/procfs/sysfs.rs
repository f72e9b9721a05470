//! The trees of CPUs and NUMA nodes under /sys. Each of the job's nodes is one package and
//! one NUMA node. Caches and frequencies are those of the origin's first CPU.

use std::path::Path;

use dex_comm::NodeId;
use dex_dsm::PAGE_BYTES;
use dex_migrate::{CpuSet, MAX_CPUS, Topology};

use super::machine::{cpu_list, cpu_mask, node_list};
use crate::origin::Process;

const CPUS: &str = "/sys/devices/system/cpu";
const NODES: &str = "/sys/devices/system/node";
const MODEL_CPU: &str = "/sys/devices/system/cpu/cpu0";
/// In ACPI's terms, where the largest that is not "unreachable" still understates it.
const DISTANCES: (u8, u8) = (10, 254);

const CPUS_NAMES: &[&str] = &["online", "possible", "present", "offline", "isolated", "kernel_max", "smt"];
/// Of the real folder's entries, these say nothing about particular CPUs.
const CPUS_REAL_NAMES: &[&str] = &["vulnerabilities", "cpuidle", "intel_pstate", "amd_pstate", "modalias", "uevent"];
const CPU_NAMES: &[&str] = &["online", "topology", "cache", "cpufreq"];
const TOPOLOGY_IDS: &[&str] = &["core_id", "cluster_id", "die_id", "physical_package_id"];
const SETS_OF_A_CORE: &[&str] = &["thread_siblings", "core_cpus", "cluster_cpus"];
const SETS_OF_A_PACKAGE: &[&str] = &["core_siblings", "package_cpus", "die_cpus"];
const NODES_NAMES: &[&str] = &["online", "possible", "has_cpu", "has_memory", "has_normal_memory"];
const NODE_NAMES: &[&str] = &["cpulist", "cpumap", "distance", "meminfo"];

pub(super) enum Entry {
    /// Without its last newline.
    File(String),
    Folder(Vec<String>),
    Link(String),
    /// The kernel's entry at this path will do.
    Real(String),
    Missing,
}

/// `None` for a path outside these trees. It is absolute, and has no link but perhaps its last part.
pub(super) fn entry(process: &Process, path: &[&str]) -> Option<Entry> {
    let topology = process.node.machine;
    if let Some(target) = link_target(topology, path) {
        return Some(Entry::Link(target));
    }
    let found = match path {
        ["sys", "devices", "system", "cpu", rest @ ..] => in_cpus(topology, rest),
        ["sys", "devices", "system", "node", rest @ ..] => in_nodes(process, rest),
        ["sys", "bus", "cpu", "devices"] => folder(numbered("cpu", 0..topology.cpus()), &[]),
        ["sys", "bus", "node", "devices"] => folder(numbered("node", 0..topology.nodes), &[]),
        ["sys", "bus", "cpu" | "node", "devices", ..] => None,
        _ => return None,
    };
    Some(found.unwrap_or(Entry::Missing))
}

pub(super) fn link_target(topology: Topology, path: &[&str]) -> Option<String> {
    let is_on = |cpu: &str, node: &str| {
        number(cpu, "cpu", topology.cpus()).is_some_and(|cpu| format!("node{}", topology.node_of(cpu)) == node)
    };
    match path {
        ["sys", "devices", "system", "cpu", cpu, node] if is_on(cpu, node) => Some(format!("../../node/{node}")),
        ["sys", "devices", "system", "node", node, cpu] if is_on(cpu, node) => Some(format!("../../cpu/{cpu}")),
        ["sys", "bus", kind @ ("cpu" | "node"), "devices", name] => {
            number(name, kind, if *kind == "cpu" { topology.cpus() } else { topology.nodes })?;
            Some(format!("../../../devices/system/{kind}/{name}"))
        }
        _ => None,
    }
}

/// Real entries whose status serves for ours. Folders at different depths must differ, or `find` would see a loop.
pub(super) fn stand_in(entry: &Entry, depth: usize) -> String {
    match entry {
        Entry::File(_) => format!("{CPUS}/online"),
        Entry::Folder(_) => FOLDER_STAND_INS[depth % FOLDER_STAND_INS.len()].into(),
        Entry::Link(_) => format!("{MODEL_CPU}/subsystem"),
        Entry::Real(path) => path.clone(),
        Entry::Missing => format!("{NODES}/none"),
    }
}

pub(super) const FOLDER_STAND_INS: [&str; 4] = [CPUS, MODEL_CPU, "/sys/bus/cpu/devices", "/sys/bus/cpu/drivers"];

fn number(name: &str, prefix: &str, count: usize) -> Option<usize> {
    let digits = name.strip_prefix(prefix)?;
    digits.parse().ok().filter(|number: &usize| *number < count && number.to_string() == digits)
}

fn numbered(prefix: &'static str, numbers: std::ops::Range<usize>) -> impl Iterator<Item = String> {
    numbers.map(move |number| format!("{prefix}{number}"))
}

fn folder(some: impl IntoIterator<Item = String>, others: &[&str]) -> Option<Entry> {
    Some(Entry::Folder(some.into_iter().chain(others.iter().map(|name| (*name).into())).collect()))
}

fn file(contents: impl ToString) -> Option<Entry> {
    Some(Entry::File(contents.to_string()))
}

fn in_cpus(topology: Topology, path: &[&str]) -> Option<Entry> {
    match path {
        [] => folder(numbered("cpu", 0..topology.cpus()), &[CPUS_NAMES, CPUS_REAL_NAMES].concat()),
        ["online" | "possible" | "present"] => file(cpu_list(&topology.all_cpus())),
        ["offline" | "isolated"] => file(""),
        ["kernel_max"] => file(MAX_CPUS - 1),
        ["smt"] => folder([], &["active", "control"]),
        ["smt", "active"] => file(u8::from(topology.threads_per_core() > 1)),
        ["smt", "control"] => file(if topology.threads_per_core() > 1 { "on" } else { "notsupported" }),
        [name, ..] if CPUS_REAL_NAMES.contains(name) => real(format!("{CPUS}/{}", path.join("/"))),
        [name, rest @ ..] => in_cpu(topology, number(name, "cpu", topology.cpus())?, rest),
    }
}

fn real(path: String) -> Option<Entry> {
    match std::fs::read_dir(&path) {
        Ok(entries) => folder(entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()), &[]),
        Err(_) => Path::new(&path).exists().then_some(Entry::Real(path)),
    }
}

fn in_cpu(topology: Topology, cpu: usize, path: &[&str]) -> Option<Entry> {
    let node = topology.node_of(cpu);
    let (core, package): (CpuSet, CpuSet) = (topology.core_of(cpu).collect(), topology.cpus_of(node).collect());
    let set = |set: &CpuSet, is_list: bool| file(if is_list { cpu_list(set) } else { cpu_mask(topology, set) });
    match path {
        [] => folder([format!("node{node}")], CPU_NAMES),
        ["online"] => file(1),
        ["topology"] => {
            let sets = [SETS_OF_A_CORE, SETS_OF_A_PACKAGE].concat();
            folder(sets.iter().flat_map(|name| [(*name).into(), format!("{name}_list")]), TOPOLOGY_IDS)
        }
        ["topology", "core_id"] => file(topology.core_id(cpu)),
        ["topology", "cluster_id"] => file(cpu / topology.threads_per_core()),
        ["topology", "die_id"] => file(0),
        ["topology", "physical_package_id"] => file(node),
        ["topology", name] => match name.strip_suffix("_list").unwrap_or(name) {
            stem if SETS_OF_A_CORE.contains(&stem) => set(&core, stem != *name),
            stem if SETS_OF_A_PACKAGE.contains(&stem) => set(&package, stem != *name),
            _ => None,
        },
        ["cache", index, name @ ("id" | "shared_cpu_list" | "shared_cpu_map")] => {
            let level = std::fs::read_to_string(format!("{MODEL_CPU}/cache/{index}/level")).ok()?;
            let (id, users) =
                if level.trim() < "3" { (cpu / topology.threads_per_core(), &core) } else { (node.index(), &package) };
            if *name == "id" { file(id) } else { set(users, *name == "shared_cpu_list") }
        }
        ["cpufreq", "affected_cpus" | "related_cpus"] => real(format!("{MODEL_CPU}/cpufreq")).and(file(cpu)),
        ["cache" | "cpufreq", ..] => real(format!("{MODEL_CPU}/{}", path.join("/"))),
        _ => None,
    }
}

fn in_nodes(process: &Process, path: &[&str]) -> Option<Entry> {
    let topology = process.node.machine;
    let (node, rest) = match path {
        [] => return folder(numbered("node", 0..topology.nodes), NODES_NAMES),
        [name] if NODES_NAMES.contains(name) => return file(node_list(topology)),
        [name, rest @ ..] => (NodeId::new(number(name, "node", topology.nodes)?), rest),
    };
    match rest {
        [] => folder(numbered("cpu", topology.cpus_of(node)), NODE_NAMES),
        ["cpulist"] => file(cpu_list(&topology.cpus_of(node).collect())),
        ["cpumap"] => file(cpu_mask(topology, &topology.cpus_of(node).collect())),
        ["distance"] => {
            let to = |other: usize| if other == node.index() { DISTANCES.0 } else { DISTANCES.1 }.to_string();
            file((0..topology.nodes).map(to).collect::<Vec<_>>().join(" "))
        }
        ["meminfo"] => {
            let share = process.limits.job_shares()[process.node.host_of(node).index()];
            let used = share.resident.min(share.cap);
            let line = |(label, pages): (&str, u64)| {
                format!("Node {node} {label:16}{:8} kB", pages * PAGE_BYTES as u64 / 1024)
            };
            file([("MemTotal:", share.cap), ("MemFree:", share.cap - used), ("MemUsed:", used)].map(line).join("\n"))
        }
        _ => None,
    }
}
