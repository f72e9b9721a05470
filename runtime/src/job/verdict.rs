//! Whether a job has wasted its nodes, and why.

use bincode::{Decode, Encode};
use serde::Serialize;

/// A shorter job is over before anyone wonders.
pub(super) const SHORTEST_JUDGED_SECONDS: f64 = 3.0;
/// The other nodes did almost nothing if they used less than this share of the job's time or CPU time.
const WASTED_BELOW: f64 = 0.1;
/// Trials keep the other nodes a little busy, though the threads are together for nearly all of the time.
const WASTED_IF_GATHERED: f64 = 0.8;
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
pub(super) enum Verdict {
    OneBusyThread,
    ChildProcesses,
    Gathered,
    WaitingForIo,
    FewCpus,
}

/// Times are in seconds.
#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    pub elapsed: f64,
    pub cpu_of_nodes: Vec<f64>,
    pub cpu_of_children: f64,
    pub gathered: f64,
    /// The program did not fit on one node.
    pub needed_memory: bool,
    /// What told the program of fewer CPUs than the job has.
    pub restriction: Option<String>,
}

/// The first setting in `environment` that asks for fewer threads than there are `cpus`.
pub(super) fn thread_limit(environment: &[std::ffi::CString], cpus: usize) -> Option<String> {
    environment.iter().filter_map(|entry| entry.to_str().ok()).map(String::from).find(|entry| {
        let (name, value) = entry.split_once('=').unwrap_or_default();
        THREAD_COUNTS.contains(&name) && value.parse::<usize>().is_ok_and(|count| (1..cpus).contains(&count))
    })
}

impl Evidence {
    fn cpu(&self) -> f64 {
        self.cpu_of_nodes.iter().sum()
    }

    /// `None` if the job used its nodes, or was too short to tell.
    pub(super) fn judge(&self) -> Option<Verdict> {
        let (cpu, busiest) = (self.cpu(), self.cpu_of_nodes.iter().copied().fold(0.0, f64::max));
        let is_wasted = cpu - busiest < WASTED_BELOW * self.elapsed.max(cpu + self.cpu_of_children)
            || self.gathered > WASTED_IF_GATHERED * self.elapsed;
        let is_judged = self.cpu_of_nodes.len() > 1 && self.elapsed >= SHORTEST_JUDGED_SECONDS && !self.needed_memory;
        (is_judged && is_wasted).then(|| match self.elapsed / 4.0 {
            quarter if self.cpu_of_children > cpu.max(quarter) => Verdict::ChildProcesses,
            quarter if self.gathered > 2.0 * quarter => Verdict::Gathered,
            quarter if cpu < quarter => Verdict::WaitingForIo,
            quarter if self.restriction.is_some() || cpu > 6.0 * quarter => Verdict::FewCpus,
            _ => Verdict::OneBusyThread,
        })
    }

    /// The line for the user.
    pub(super) fn explain(&self, verdict: Verdict, cpus: usize) -> String {
        let cause = match verdict {
            Verdict::OneBusyThread => {
                format!("the program had one busy thread; ask it for {cpus}, if it has an option")
            }
            Verdict::ChildProcesses => {
                "the work ran in child processes, which stay on the first node; give --children spread".into()
            }
            Verdict::Gathered => format!(
                "the threads share too much, and were gathered for {:.0}% of the time; \
                 --trace and `dextrace report` show what they share",
                100.0 * (self.gathered / self.elapsed).min(1.0)
            ),
            Verdict::WaitingForIo => {
                "the program was mostly waiting for I/O or asleep; speed up its input and output, or use one node"
                    .into()
            }
            Verdict::FewCpus => match &self.restriction {
                Some(cause) => {
                    format!("the program counted fewer CPUs than its {cpus}, because of {cause}; remove that")
                }
                None => format!("the program counted fewer CPUs than its {cpus}; ask it for that many threads"),
            },
        };
        format!("only one of {} nodes was used: {cause}", self.cpu_of_nodes.len())
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    #[test]
    fn each_waste_has_its_cause_and_a_job_that_used_its_nodes_has_none() {
        let job = |cpu: [f64; 2]| Evidence { elapsed: 10.0, cpu_of_nodes: cpu.into(), ..Evidence::default() };
        for (evidence, verdict) in [
            (job([9.0, 8.0]), None),
            (job([9.9, 2.0]), None),
            (Evidence { elapsed: 2.0, ..job([2.0, 0.0]) }, None),
            (Evidence { cpu_of_nodes: vec![10.0], ..job([0.0; 2]) }, None),
            (Evidence { needed_memory: true, ..job([9.9, 0.1]) }, None),
            (job([9.9, 0.1]), Some(OneBusyThread)),
            (job([0.1, 9.9]), Some(OneBusyThread)),
            (Evidence { cpu_of_children: 19.0, ..job([0.2, 0.1]) }, Some(ChildProcesses)),
            (Evidence { gathered: 9.0, ..job([9.9, 1.5]) }, Some(Gathered)),
            (job([0.5, 0.1]), Some(WaitingForIo)),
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
