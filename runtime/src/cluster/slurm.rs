//! The hosts and CPUs of the Slurm allocation that dexrun was started in.

use dex_migrate::MAX_CPUS;

use super::host::{Host, parse_cpus};
use crate::host::pin_to_cpus;

/// More than any allocation has. It bounds what a mistyped range can cost.
const MOST_HOSTS: usize = 1 << 16;

/// It starts one task that has all the CPUs of its host. From 23.11 on, either variable would overrule `--whole`.
pub const ONE_STEP: &str = "env -u SLURM_CPUS_PER_TASK -u SLURM_TRES_PER_TASK srun --overlap --whole -N1 -n1";

/// srun takes about a hundred variables for options, and each release adds some. They describe the user's own tasks, and
/// would give a node's step too few CPUs, ask for GPUs, or label and redirect its streams. So a step gets only these: how to
/// reach Slurm, which job this is, and what a node may use of its host.
const VARIABLES_FOR_STEPS: [&str; 22] = [
    "SLURM_CLUSTER_NAME",
    "SLURM_CONF",
    "SLURM_CONF_SERVER",
    "SLURM_JOBID",
    "SLURM_JOB_CPUS_PER_NODE",
    "SLURM_JOB_ID",
    "SLURM_JOB_NODELIST",
    "SLURM_JOB_NUM_NODES",
    "SLURM_JWT",
    "SLURM_MEM_PER_CPU",
    "SLURM_MEM_PER_NODE",
    "SLURM_NETWORK",
    "SLURM_NNODES",
    "SLURM_NODELIST",
    "SLURM_NODE_ADDRS",
    "SLURM_NODE_ALIASES",
    "SLURM_SACK_JWKS",
    "SLURM_SACK_KEY",
    "SLURM_SACK_SOCKET",
    "SLURM_STEPMGR",
    "SLURM_THREADS_PER_CORE",
    "SLURM_WORKING_CLUSTER",
];

pub fn is_for_steps(name: &str) -> bool {
    let is_slurms = ["SLURM_", "SRUN_", "SLURMD_", "_SLURM_"].iter().any(|prefix| name.starts_with(prefix));
    !is_slurms || VARIABLES_FOR_STEPS.contains(&name)
}

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub(super) fn number(name: &str) -> Option<usize> {
    variable(name)?.parse().ok().filter(|number| *number > 0)
}

pub fn is_in_allocation() -> bool {
    variable("SLURM_JOB_ID").is_some()
}

/// `None` outside an allocation.
pub fn allocation() -> Option<Result<Vec<Host>, String>> {
    let list = variable("SLURM_JOB_NODELIST").filter(|_| is_in_allocation())?;
    if is_in_terminal_step() {
        take_the_steps_cpus();
    } else if let Some(tasks) = number("SLURM_STEP_NUM_TASKS").filter(|tasks| *tasks > 1) {
        return Some(Err(format!(
            "srun has started {tasks} copies of dexrun, and each would run the whole job; in a batch script leave \
             srun out, and under salloc type `{ONE_STEP} dexrun ...`"
        )));
    }
    let cpus = variable("SLURM_JOB_CPUS_PER_NODE");
    let Some(mut hosts) = hosts(&list, cpus.as_deref()) else {
        let cpus = cpus.unwrap_or_default();
        return Some(Err(format!(
            "cannot read Slurm's list of nodes {list:?} with CPUs {cpus:?}; name the hosts with --hosts"
        )));
    };
    // A step of one task says nothing of what the job has asked for.
    if let Some((tasks, cpus_per_task)) = variable("SLURM_TASKS_PER_NODE").zip(number("SLURM_CPUS_PER_TASK"))
        && number("SLURM_STEP_NUM_TASKS") != Some(1)
    {
        keep_to_the_request(&mut hosts, &tasks, cpus_per_task);
    }
    Some(Ok(hosts))
}

/// Under `srun --pty`, only the first task has the terminal. The other tasks' shells have found no input, and ended.
fn is_in_terminal_step() -> bool {
    variable("SLURM_PTY_PORT").is_some() && variable("SLURM_PROCID").is_some_and(|rank| rank == "0")
}

/// The shell is bound to its own task's CPUs, and the list has those of the host's other tasks too.
fn take_the_steps_cpus() {
    let is_masks = variable("SLURM_CPU_BIND_TYPE").is_some_and(|kind| kind.starts_with("mask_cpu"));
    if let Some(cpus) = variable("SLURM_CPU_BIND_LIST").filter(|_| is_masks).and_then(|masks| cpus_in(&masks)) {
        pin_to_cpus(&cpus);
    }
}

/// `0x03,0xC0`
fn cpus_in(masks: &str) -> Option<Vec<usize>> {
    let mut cpus = Vec::new();
    for mask in masks.split(',') {
        for (position, digit) in mask.trim_start_matches("0x").chars().rev().enumerate() {
            let bits = digit.to_digit(16)?;
            cpus.extend((0..4).filter(|bit| bits >> bit & 1 == 1).map(|bit| 4 * position + bit));
        }
    }
    Some(cpus).filter(|cpus| cpus.iter().all(|cpu| *cpu < MAX_CPUS))
}

/// Slurm hands out whole cores or nodes, and so may count more CPUs than the user has asked for.
fn keep_to_the_request(hosts: &mut [Host], tasks: &str, cpus_per_task: usize) {
    // Inside a step, the tasks are that step's.
    let Some(tasks) = expand_counts(tasks).filter(|tasks| tasks.len() == hosts.len()) else { return };
    for (host, tasks) in hosts.iter_mut().zip(tasks) {
        host.cpus = host.cpus.map(|cpus| cpus.min(tasks.saturating_mul(cpus_per_task)));
    }
}

pub fn threads_per_core() -> Option<usize> {
    number("SLURM_THREADS_PER_CORE").or(variable("SLURM_HINT").filter(|hint| hint == "nomultithread").map(|_| 1))
}

/// How many of a step's `cpus`, which lie on `cores`, it is meant to use.
pub fn usable_of(cpus: usize, cores: usize, threads_per_core: Option<usize>) -> usize {
    threads_per_core.map_or(cpus, |threads| cpus.min(cores.saturating_mul(threads)))
}

/// Slurm's name for this machine, which need not be its host name.
pub fn own_name() -> Option<String> {
    std::env::var("SLURMD_NODENAME").ok()
}

fn hosts(list: &str, cpus: Option<&str>) -> Option<Vec<Host>> {
    let mut hosts: Vec<_> = expand_list(list)?.iter().map(|name| Host::parse(name).ok()).collect::<Option<_>>()?;
    if let Some(cpus) = cpus {
        let counts = expand_counts(cpus).filter(|counts| counts.len() == hosts.len())?;
        hosts.iter_mut().zip(counts).for_each(|(host, count)| host.cpus = Some(count));
    }
    Some(hosts)
}

/// `rack[1-2]n[08-10,15],login`
fn expand_list(list: &str) -> Option<Vec<String>> {
    let mut in_brackets = false;
    let patterns = list.split(|character| {
        in_brackets = character == '[' || (in_brackets && character != ']');
        character == ',' && !in_brackets
    });
    Some(patterns.map(expand_pattern).collect::<Option<Vec<_>>>()?.concat())
}

fn expand_pattern(pattern: &str) -> Option<Vec<String>> {
    let Some((prefix, rest)) = pattern.split_once('[') else { return Some(vec![pattern.into()]) };
    let (ranges, rest) = rest.split_once(']')?;
    let endings = expand_pattern(rest)?;
    let mut names = Vec::new();
    for range in ranges.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let width = first.len();
        for number in first.parse::<u64>().ok()?..=last.parse().ok()? {
            names.extend(endings.iter().map(|ending| format!("{prefix}{number:0width$}{ending}")));
            if names.len() > MOST_HOSTS {
                return None;
            }
        }
    }
    Some(names).filter(|names| !names.is_empty())
}

/// `16(x2),8`
fn expand_counts(list: &str) -> Option<Vec<usize>> {
    let expand = |item: &str| {
        let (count, times) = item.strip_suffix(')').map_or(Some((item, "1")), |item| item.split_once("(x"))?;
        Some(vec![parse_cpus(count).ok()?; times.parse().ok().filter(|times| *times <= MOST_HOSTS)?])
    };
    Some(list.split(',').map(expand).collect::<Option<Vec<_>>>()?.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_ranges_and_counts() {
        let found = hosts("r[1-2]n[09-10],gpu[7,9]-ib,login", Some("16(x4),8,4(x2)")).unwrap();
        let found: Vec<_> = found.iter().map(|host| format!("{}:{}", host.name, host.cpus.unwrap())).collect();
        assert_eq!(found.join(" "), "r1n09:16 r1n10:16 r2n09:16 r2n10:16 gpu7-ib:8 gpu9-ib:4 login:4");
    }

    #[test]
    fn cpus_are_those_that_were_asked_for() {
        let mut found = hosts("a,b,c", Some("64,4,8")).unwrap();
        keep_to_the_request(&mut found, "1", 1);
        keep_to_the_request(&mut found, "2(x2),1", 3);
        assert_eq!(found.iter().map(|host| host.cpus.unwrap()).collect::<Vec<_>>(), [6, 4, 3]);
        assert_eq!([None, Some(1), Some(4)].map(|threads| usable_of(32, 16, threads)), [32, 16, 32]);
    }

    #[test]
    fn masks_name_their_cpus() {
        assert_eq!(cpus_in("0x03,0x1C0"), Some(vec![0, 1, 6, 7, 8]));
        assert_eq!(cpus_in("0x0g"), None);
    }

    #[test]
    fn refuses_what_does_not_add_up() {
        for (list, cpus) in [("n[1-2", "1"), ("n[2-1]", "1"), ("n[1-2]", "1"), ("n[0-99999999999]", "1"), ("n", "x")] {
            assert_eq!(hosts(list, Some(cpus)), None, "{list} {cpus}");
        }
    }
}
