//! `--stats`: what each node did. docs/usage.md describes the file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_dsm::host_clock;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde::Serialize;

use crate::messages::{CpuUsage, Report};
use crate::node::Node;

/// After a failure a node may be stuck on a page that will never come; the job must still end promptly.
const PATIENCE_AFTER_FAILURE: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default, Encode, Decode, Serialize)]
struct NodeStats {
    node: usize,
    host: String,
    pid: u32,
    threads_run: u64,
    cpu_seconds: f64,
    faults: u64,
    pages_in: u64,
    pages_out: u64,
    migrations_in: u64,
    peak_resident_bytes: u64,
    resident_bytes: u64,
    memory_cap_bytes: u64,
    pages_evicted: u64,
    /// The node had died, or did not answer, so its figures for the last program are missing.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    lost: bool,
}

#[derive(Clone, Copy, Debug, Default, Encode, Decode, Serialize)]
struct Traffic {
    count: u64,
    bytes: u64,
}

#[derive(Debug, Default, Encode, Decode)]
pub struct NodeReport {
    stats: NodeStats,
    sent: Vec<(String, Traffic)>,
}

#[derive(Clone, Debug, Default, Encode, Decode, Serialize)]
pub struct Stats {
    transport: String,
    nodes: Vec<NodeStats>,
    messages: BTreeMap<String, Traffic>,
}

/// The CPU time of this node's process, the runtime's work included.
pub fn own_cpu_usage() -> CpuUsage {
    let system = getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.system_time().num_microseconds());
    let total = host_clock(libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or(0);
    CpuUsage { total: Duration::from_nanos(total as u64), system: Duration::from_micros(system as u64) }
}

pub fn own_report(node: &Node) -> NodeReport {
    let usage = node.memory.usage();
    let stats = NodeStats {
        node: node.id.index(),
        host: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned(),
        pid: std::process::id(),
        threads_run: node.threads_run.load(Relaxed),
        cpu_seconds: own_cpu_usage().total.as_secs_f64(),
        faults: usage.faults,
        pages_in: usage.pages_in,
        pages_out: usage.pages_out,
        migrations_in: node.migrations_in.load(Relaxed),
        peak_resident_bytes: usage.peak_resident_bytes,
        resident_bytes: usage.resident_bytes,
        memory_cap_bytes: usage.cap_bytes,
        pages_evicted: usage.pages_evicted,
        lost: false,
    };
    let sent = node.endpoint.message_counts().into_iter();
    NodeReport { stats, sent: sent.map(|kind| (kind.name, Traffic { count: kind.count, bytes: kind.bytes })).collect() }
}

impl Stats {
    /// Adds what the nodes have done for the current program.
    pub(super) fn add_current(&mut self, origin: &Node, healthy: bool) {
        self.transport = origin.settings.transport.to_string();
        self.nodes.resize_with(origin.settings.topology.nodes, NodeStats::default);
        let all_at_once = healthy.then(|| origin.endpoint.request_all(origin.others(), &Report, None).ok()).flatten();
        let reports = all_at_once.unwrap_or_else(|| {
            let deadline = std::time::Instant::now() + PATIENCE_AFTER_FAILURE;
            let ask = |node: dex_comm::NodeId| {
                let patience = deadline.saturating_duration_since(std::time::Instant::now());
                origin
                    .endpoint
                    .request(node, &Report, Some(patience))
                    .unwrap_or_else(|_| NodeReport::lost(node.index()))
            };
            origin.others().iter().map(ask).collect()
        });
        // The origin's process goes on through an exec, and its clock with it.
        self.nodes[0].cpu_seconds = 0.0;
        for (earlier, report) in self.nodes.iter_mut().zip(std::iter::once(own_report(origin)).chain(reports)) {
            *earlier = earlier.followed_by(report.stats);
            for (name, traffic) in report.sent {
                let total = self.messages.entry(name).or_default();
                *total = Traffic { count: total.count + traffic.count, bytes: total.bytes + traffic.bytes };
            }
        }
    }

    /// Whether no program of the job has ended yet.
    pub(super) fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub(super) fn remote_cpu(&self) -> Duration {
        self.nodes.iter().skip(1).map(|node| Duration::from_secs_f64(node.cpu_seconds)).sum()
    }

    pub(super) fn write(&self, mut file: &File) -> io::Result<()> {
        file.write_all((serde_json::to_string_pretty(self)? + "\n").as_bytes())
    }
}

impl NodeReport {
    fn lost(node: usize) -> Self {
        Self { stats: NodeStats { node, lost: true, ..NodeStats::default() }, sent: Vec::new() }
    }
}

impl NodeStats {
    fn followed_by(&self, later: Self) -> Self {
        Self {
            threads_run: self.threads_run + later.threads_run,
            cpu_seconds: self.cpu_seconds + later.cpu_seconds,
            faults: self.faults + later.faults,
            pages_in: self.pages_in + later.pages_in,
            pages_out: self.pages_out + later.pages_out,
            migrations_in: self.migrations_in + later.migrations_in,
            peak_resident_bytes: self.peak_resident_bytes.max(later.peak_resident_bytes),
            pages_evicted: self.pages_evicted + later.pages_evicted,
            ..later
        }
    }
}
