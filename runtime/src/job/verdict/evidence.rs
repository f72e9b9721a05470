//! Judging a stretch of a job's time, and putting the verdict into words.

use bincode::{Decode, Encode};
use serde::Serialize;

use crate::origin::Usage;

/// The other nodes did almost nothing if they used less than this share of the CPU time.
const WASTED_BELOW: f64 = 0.1;
/// Trials keep the other nodes a little busy, though the threads are together for this share of the time.
const GATHERED_ABOVE: f64 = 0.8;
/// If they are busier than this, they have other work, as when two gathered children have a node each.
const WASTED_IF_GATHERED_BELOW: f64 = 0.25;
/// A job whose threads want a core for less than this share of its time is mostly waiting.
const BUSY_ABOVE: f64 = 0.25;
/// Libraries take their number of threads from these.
const THREAD_COUNTS: [&str; 7] = [
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "GOMAXPROCS",
    "JULIA_NUM_THREADS",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    OneBusyThread,
    ChildProcesses,
    Gathered,
    WaitingForIo,
    FewCpus,
    Pinned,
    Anchored,
}

/// Times are in seconds.
#[derive(Clone, Debug, Default)]
pub struct Evidence {
    pub elapsed: f64,
    pub usage: Usage,
    /// Of those that stay on the origin.
    pub cpu_of_children: f64,
    /// The program did not fit on one node.
    pub needed_memory: bool,
    /// What told the program of fewer CPUs than the job has.
    pub restriction: Option<String>,
}

/// The first setting in `environment` that asks for fewer threads than there are `cpus`.
pub fn thread_limit(environment: &[std::ffi::CString], cpus: usize) -> Option<String> {
    environment.iter().filter_map(|entry| entry.to_str().ok()).map(String::from).find(|entry| {
        let (name, value) = entry.split_once('=').unwrap_or_default();
        THREAD_COUNTS.contains(&name) && value.parse::<usize>().is_ok_and(|count| (1..cpus).contains(&count))
    })
}

impl Evidence {
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            elapsed: self.elapsed - earlier.elapsed,
            usage: self.usage.since(&earlier.usage),
            cpu_of_children: (self.cpu_of_children - earlier.cpu_of_children).max(0.0),
            ..self.clone()
        }
    }

    /// `None` if the job used its nodes.
    pub fn judge(&self) -> Option<Verdict> {
        let (Usage { cpu_of_nodes, spans }, elapsed) = (&self.usage, self.elapsed);
        if cpu_of_nodes.len() < 2 || self.needed_memory {
            return None;
        } else if spans.pinned > elapsed / 2.0 {
            return Some(Verdict::Pinned);
        }
        let cpu: f64 = cpu_of_nodes.iter().sum();
        let elsewhere = cpu - cpu_of_nodes.iter().copied().fold(0.0, f64::max);
        // On an overloaded machine a busy job gets little CPU time.
        let is_busy = cpu.max(spans.runnable) >= BUSY_ABOVE * elapsed;
        let whole = (cpu + self.cpu_of_children).max(if is_busy { 0.0 } else { elapsed });
        let least = if spans.gathered > GATHERED_ABOVE * elapsed { WASTED_IF_GATHERED_BELOW } else { WASTED_BELOW };
        (elsewhere < least * whole).then(|| match () {
            () if self.cpu_of_children > cpu.max(BUSY_ABOVE * elapsed) => Verdict::ChildProcesses,
            () if spans.anchored > BUSY_ABOVE * elapsed => Verdict::Anchored,
            () if spans.gathered > elapsed / 2.0 => Verdict::Gathered,
            () if !is_busy => Verdict::WaitingForIo,
            () if self.restriction.is_some() || cpu > 1.5 * elapsed => Verdict::FewCpus,
            () => Verdict::OneBusyThread,
        })
    }

    /// What happened, and then what a user without the source can do. The job has `cpus`, and the origin `own_cpus` of them.
    pub fn explain(&self, verdict: Verdict, cpus: usize, own_cpus: usize) -> String {
        let nodes = self.usage.cpu_of_nodes.len();
        let threads = if own_cpus == 1 { "1 thread".into() } else { format!("{own_cpus} threads") };
        let cause = match verdict {
            Verdict::Pinned => {
                return format!(
                    "{nodes} nodes did less than one would have: the program has pinned threads that share too much; \
                     give --affinity loose, or ask for one node"
                );
            }
            Verdict::OneBusyThread => {
                format!("the program had one busy thread; ask it for {cpus}, if it has an option, or ask for one node")
            }
            Verdict::ChildProcesses => {
                "the work ran in child processes, which stay on the first node; give --children spread".into()
            }
            Verdict::Gathered => format!(
                "the threads share too much, and were gathered for {:.0}% of the time; ask for one node and {threads}; \
                 --trace and `dextrace report` show what they share",
                100.0 * (self.usage.spans.gathered / self.elapsed).min(1.0)
            ),
            Verdict::Anchored => format!(
                "the threads work in memory that other processes can see, which stays on the first node; \
                 ask for one node and {threads}, or have the program map it privately"
            ),
            Verdict::WaitingForIo => {
                "the program was mostly waiting for I/O or asleep; ask for one node, or speed up its input and output"
                    .into()
            }
            Verdict::FewCpus => match &self.restriction {
                Some(cause) => {
                    format!("the program counted fewer CPUs than its {cpus}, because of {cause}; remove that")
                }
                None => format!("the program counted fewer CPUs than its {cpus}; ask it for that many threads"),
            },
        };
        format!("only one of {nodes} nodes was used: {cause}")
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;
    use crate::origin::Spans;

    #[test]
    fn each_waste_has_its_cause_and_a_job_that_used_its_nodes_has_none() {
        let with = |cpu: &[f64], spans| Evidence {
            elapsed: 10.0,
            usage: Usage { cpu_of_nodes: cpu.into(), spans },
            ..Evidence::default()
        };
        let (job, none) = (|cpu: [f64; 2]| with(&cpu, Spans::default()), Spans::default());
        for (evidence, verdict) in [
            (job([9.0, 8.0]), None),
            (job([9.9, 2.0]), None),
            (with(&[10.0], none), None),
            (Evidence { needed_memory: true, ..job([9.9, 0.1]) }, None),
            (job([9.9, 0.1]), Some(OneBusyThread)),
            (job([0.1, 9.9]), Some(OneBusyThread)),
            (Evidence { cpu_of_children: 19.0, ..job([0.2, 0.1]) }, Some(ChildProcesses)),
            (with(&[9.9, 1.5], Spans { gathered: 9.0, ..none }), Some(Gathered)),
            (with(&[9.9, 9.0], Spans { gathered: 18.0, ..none }), None),
            (with(&[9.0, 9.0], Spans { pinned: 8.0, ..none }), Some(Pinned)),
            (with(&[9.9, 0.2], Spans { anchored: 9.0, ..none }), Some(Anchored)),
            (job([0.5, 0.1]), Some(WaitingForIo)),
            (with(&[1.0, 0.0], Spans { runnable: 10.0, ..none }), Some(OneBusyThread)),
            (with(&[0.9, 0.8], Spans { runnable: 20.0, ..none }), None),
            (job([40.0, 0.1]), Some(FewCpus)),
            (
                Evidence { restriction: thread_limit(&[c"OMP_NUM_THREADS=1".into()], 2), ..job([9.9, 0.1]) },
                Some(FewCpus),
            ),
        ] {
            assert_eq!(evidence.judge(), verdict, "{evidence:?}");
        }
        assert_eq!(thread_limit(&[c"OMP_NUM_THREADS=2".into(), c"LINES=1".into()], 2), None);
    }
}
