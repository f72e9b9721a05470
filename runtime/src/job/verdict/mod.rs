//! Whether a job wastes its nodes, and why. The user is told while it runs, and at its end.

mod evidence;
mod watch;

use std::time::{Duration, Instant};

use dex_dsm::{ORIGIN, PAGE_BYTES};
use dex_lifecycle::Ending;
use dex_migrate::Policy;
use parking_lot::Mutex;

pub(super) use evidence::{Evidence, Verdict, thread_limit};
use watch::{READINGS_PER_PERIOD, Watch};

use super::state::Job;
use super::stats::Stats;
use crate::durations::VERDICT_PERIOD;
use crate::host::{cpu_of_children, cpu_of_descendants, halt_if_closing, own_cpu_usage, say, spawn};
use crate::node::CpuTime;
use crate::origin::{Resident, Usage, has_children};

/// A shorter job is over before anyone wonders.
pub(super) const SHORTEST_JUDGED_SECONDS: f64 = 3.0;

#[derive(Default)]
pub(super) struct Verdicts {
    watch: Mutex<Watch>,
    /// What this process has added to its family's usage, once it has added any for its current program.
    shared: Mutex<Option<Usage>>,
}

impl Job {
    /// A user who has asked for one node needs no explanation.
    fn is_judged(&self) -> bool {
        self.node.topology.nodes > 1 && self.settings.placement.policy != Policy::Origin
    }

    pub(super) fn start_watching_usage(&'static self) {
        if self.fixed.role.is_child() || self.settings.is_quiet || !self.is_judged() {
            return;
        }
        let for_tests = std::env::var("DEX_VERDICT_SECONDS").ok().and_then(|seconds| seconds.parse().ok());
        let period = for_tests.filter(|seconds| *seconds > 0).map_or(VERDICT_PERIOD, Duration::from_secs);
        let pause = period / READINGS_PER_PERIOD as u32;
        let (nodes, family) = (self.node.topology.nodes, self.fixed.family.as_ref());
        let usage = family.map_or_else(|| self.fixed.earlier.usage(), |family| family.process_table.usage.read(nodes));
        self.take_in(Evidence { usage, cpu_of_children: cpu_of_ended_children(), ..Evidence::default() }, period);
        spawn("dexrun-verdict", move || {
            loop {
                let slept_from = Instant::now();
                std::thread::sleep(pause);
                halt_if_closing();
                if slept_from.elapsed() > 2 * pause {
                    self.verdicts.watch.lock().handle_gap();
                }
                self.take_in(self.evidence_so_far(), period);
            }
        });
    }

    fn take_in(&self, reading: Evidence, period: Duration) {
        let Some(evidence) = self.verdicts.watch.lock().handle_reading(reading) else { return };
        let finding = evidence.judge().map_or("the job has used its nodes".into(), |it| self.explain(&evidence, it));
        say(format_args!("in the last {} s, {finding}", period.as_secs()));
    }

    fn explain(&self, evidence: &Evidence, verdict: Verdict) -> String {
        evidence.explain(verdict, self.node.topology.cpus(), self.node.topology.cpus_of(ORIGIN).len())
    }

    fn evidence_so_far(&self) -> Evidence {
        let (memory, family) = (self.node.memory, self.fixed.family.as_ref().map(|family| family.process_table));
        let (own, nodes) = (memory.usage(), self.node.topology.nodes);
        let others = family.into_iter().flat_map(|table| (0..nodes).flat_map(|node| table.others_resident(node)));
        let held: u64 = memory.evictor.shares().iter().map(|share| share.resident).chain(others).sum();
        let cpu_of_children = match family {
            Some(_) => 0.0,
            None if has_children() => cpu_of_descendants().as_secs_f64(),
            None => cpu_of_ended_children(),
        };
        Evidence {
            elapsed: self.process.started.elapsed().as_secs_f64(),
            usage: family.map_or_else(|| self.own_usage(), |table| table.usage.read(nodes)),
            cpu_of_children,
            needed_memory: own.pages_evicted > 0 || held * PAGE_BYTES as u64 > own.cap_bytes,
            restriction: self.restriction(),
        }
    }

    /// Of this process, with its earlier programs.
    pub(super) fn own_usage(&self) -> Usage {
        let mut usage = self.fixed.earlier.usage();
        usage.spans += self.process.spans();
        usage.cpu_of_nodes.resize(self.node.topology.nodes, 0.0);
        usage.cpu_of_nodes[0] = own_cpu_usage().total.as_secs_f64();
        for (sum, more) in usage.cpu_of_nodes[1..].iter_mut().zip(self.node.request_others(&CpuTime(None))) {
            *sum += more.unwrap_or_default().total.as_secs_f64();
        }
        usage
    }

    /// Brings the family's usage up to date with this process's `own`, and its account with what is `resident`.
    pub(super) fn share_usage(&self, own: Usage, resident: Resident) {
        let Some(family) = &self.fixed.family else { return };
        let remote_cpu = Duration::from_secs_f64(own.cpu_of_nodes.iter().skip(1).sum::<f64>().abs());
        self.process
            .get()
            .inspect(|process| family.process_table.report_account(process.account(remote_cpu, resident)));
        let shared = self.verdicts.shared.lock().replace(own.clone());
        family.process_table.usage.add(&own.since(&shared.unwrap_or_else(|| self.fixed.earlier.usage())));
    }

    /// What has told the program of fewer CPUs than the job has.
    pub(super) fn restriction(&self) -> Option<String> {
        let first = self.process.get()?.threads.all().into_iter().next();
        let is_confined = first.is_some_and(|first| self.node.topology.nodes_of(&first.binding().affinity).len() == 1);
        let thread_limit = self.run.get().and_then(|run| run.thread_limit.clone());
        thread_limit.or(is_confined.then(|| "its CPU affinity".into()))
    }

    /// The job has ended. What the user has been told already is not said again.
    pub(super) fn judge(&self, ending: Ending, stats: &mut Stats, restriction: Option<String>) {
        let evidence = stats.evidence(restriction, self.fixed.family.is_none());
        stats.verdict = evidence.judge().filter(|_| self.is_judged() && evidence.elapsed >= SHORTEST_JUDGED_SECONDS);
        let is_news = !self.settings.is_quiet && stats.verdict != self.verdicts.watch.lock().told;
        if let (Some(verdict), Ending::Exit(_), true) = (stats.verdict, ending, is_news) {
            say(format_args!("{}", self.explain(&evidence, verdict)));
        }
    }
}

pub(super) fn cpu_of_ended_children() -> f64 {
    cpu_of_children().iter().map(Duration::as_secs_f64).sum()
}
