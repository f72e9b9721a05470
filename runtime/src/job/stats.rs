//! `--stats`: what each node did. docs/usage.md describes the file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Lane, Message, Mode, NodeId};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::{Condvar, Mutex};
use serde::Serialize;

use super::verdict::{Evidence, Verdict, cpu_of_ended_children};
use crate::host::{own_cpu_usage, say};
use crate::node::{Late, Node, messages, sent};
use crate::origin::{Spans, Usage};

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
    pages_ahead: u64,
    pages_in_vain: u64,
    traps_avoided: u64,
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
    elapsed_seconds: f64,
    #[serde(flatten)]
    pub(super) spans: Spans,
    /// Those that have run under dexrun.
    child_processes: u64,
    /// Why the job used only one of its nodes, if it did.
    pub(super) verdict: Option<Verdict>,
}

/// Asks a node to post its [`NodeReport`].
#[derive(Encode, Decode)]
struct WantReport;

messages! {
    19 "want_report" Control WantReport;
    28 "node_report" Control NodeReport;
}

/// On a node other than the origin.
pub(super) fn serve_reports(builder: &mut Builder, node: Late<Node>) {
    builder.on::<WantReport>(Mode::Inline, move |_, incoming| node.post(incoming.from, &own_report(&node)));
}

/// The other nodes' reports, as they reach the origin while the job ends.
#[derive(Default)]
pub(super) struct Reports {
    filed: Mutex<BTreeMap<NodeId, NodeReport>>,
    came: Condvar,
}

impl Reports {
    pub(super) fn register(&'static self, builder: &mut Builder) {
        builder.on::<NodeReport>(Mode::Inline, |_, incoming| self.file(incoming.from, incoming.message));
    }

    /// No report will come from `node`, unless it has already.
    pub(super) fn note_lost(&self, node: NodeId) {
        self.file(node, NodeReport::lost(node.index()));
    }

    fn file(&self, node: NodeId, report: NodeReport) {
        self.filed.lock().entry(node).or_insert(report);
        self.came.notify_all();
    }

    /// In node order. It makes no request, since the thread that ends the job must not poll. `wait` repeats a timed wait
    /// for as long as it is worth it.
    pub(super) fn collect(
        &self,
        origin: &Node,
        wait: impl FnOnce(&dyn Fn(Duration) -> bool) -> bool,
    ) -> Vec<NodeReport> {
        let others = origin.others();
        sent(origin.endpoint.multicast(others, &WantReport));
        wait(&|step| {
            !self.came.wait_while_for(&mut self.filed.lock(), |filed| filed.len() < others.len(), step).timed_out()
        });
        let mut filed = self.filed.lock();
        others.iter().map(|node| filed.remove(&node).unwrap_or_else(|| NodeReport::lost(node.index()))).collect()
    }
}

fn own_report(node: &Node) -> NodeReport {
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
        pages_ahead: usage.pages_ahead,
        pages_in_vain: usage.pages_in_vain,
        traps_avoided: node.traps_avoided.load(Relaxed),
        lost: false,
    };
    let sent = node.endpoint.message_counts().into_iter();
    NodeReport { stats, sent: sent.map(|kind| (kind.name, Traffic { count: kind.count, bytes: kind.bytes })).collect() }
}

impl Stats {
    /// Adds what the nodes have done for the current program.
    pub(super) fn add_current(&mut self, origin: &Node, others: Vec<NodeReport>) {
        if origin.endpoint.nodes() == origin.topology.nodes {
            self.transport = origin.endpoint.transport().to_string();
        }
        self.nodes.resize_with(origin.topology.nodes, NodeStats::default);
        let reports = others;
        // The origin's process goes on through an exec, and its clock with it.
        self.nodes[0].cpu_seconds = 0.0;
        for (earlier, report) in self.nodes.iter_mut().zip(std::iter::once(own_report(origin)).chain(reports)) {
            *earlier = earlier.followed_by(report.stats);
            add_traffic(&mut self.messages, report.sent);
        }
    }

    /// Adds the work of other processes. Peaks are those of the largest, and the rest describes this one.
    pub(super) fn add_children(&mut self, children: &Self) {
        self.nodes.resize_with(self.nodes.len().max(children.nodes.len()), NodeStats::default);
        self.nodes.iter_mut().zip(&children.nodes).for_each(|(own, theirs)| *own = theirs.followed_by(own.clone()));
        add_traffic(&mut self.messages, children.messages.clone());
        self.child_processes += children.child_processes;
        self.spans += children.spans;
    }

    /// For a child, whose statistics are about to be added to others.
    pub(super) fn count_as_child(&mut self) {
        self.child_processes = 1;
    }

    pub(super) fn has_left_the_origin(&self) -> bool {
        self.nodes.iter().skip(1).any(|node| node.pid != 0)
    }

    pub(super) fn add_elapsed(&mut self, elapsed: Duration) {
        self.elapsed_seconds += elapsed.as_secs_f64();
    }

    pub(super) fn elapsed_seconds(&self) -> f64 {
        self.elapsed_seconds
    }

    pub(super) fn usage(&self) -> Usage {
        Usage { cpu_of_nodes: self.nodes.iter().map(|node| node.cpu_seconds).collect(), spans: self.spans }
    }

    pub(super) fn resident(&self) -> crate::origin::Resident {
        let sum = |part: fn(&NodeStats) -> u64| self.nodes.iter().map(part).sum();
        crate::origin::Resident { now: sum(|node| node.resident_bytes), peak: sum(|node| node.peak_resident_bytes) }
    }

    pub(super) fn evidence(&self, restriction: Option<String>, are_children_native: bool) -> Evidence {
        let held: u64 = self.nodes.iter().map(|node| node.peak_resident_bytes).sum();
        let overflows = |node: &NodeStats| node.pages_evicted > 0 || held > node.memory_cap_bytes;
        Evidence {
            elapsed: self.elapsed_seconds,
            usage: self.usage(),
            cpu_of_children: if are_children_native { cpu_of_ended_children() } else { 0.0 },
            needed_memory: self.nodes.first().is_some_and(overflows),
            restriction,
        }
    }

    /// Whether no program of the job has ended yet.
    pub(super) fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub(super) fn remote_cpu(&self) -> Duration {
        self.nodes.iter().skip(1).map(|node| Duration::from_secs_f64(node.cpu_seconds)).sum()
    }

    /// Says whether all is well, and otherwise tells the user.
    pub(super) fn write_to(&self, file: Option<&File>) -> bool {
        let written = file.map_or(Ok(()), |file| self.write(file));
        written.map_err(|error| say(format_args!("cannot write the --stats file: {error}"))).is_ok()
    }

    fn write(&self, mut file: &File) -> io::Result<()> {
        // The program may have lowered the limit, which is the origin's too.
        let (_, most_bytes) = getrlimit(Resource::RLIMIT_FSIZE)?;
        setrlimit(Resource::RLIMIT_FSIZE, most_bytes, most_bytes)?;
        let pretty = serde_json::to_string_pretty(self)?;
        let text = if (pretty.len() as u64) < most_bytes { pretty } else { serde_json::to_string(self)? };
        file.write_all((text + "\n").as_bytes())
    }
}

fn add_traffic(totals: &mut BTreeMap<String, Traffic>, more: impl IntoIterator<Item = (String, Traffic)>) {
    for (name, traffic) in more {
        let total = totals.entry(name).or_default();
        *total = Traffic { count: total.count + traffic.count, bytes: total.bytes + traffic.bytes };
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
            pages_ahead: self.pages_ahead + later.pages_ahead,
            pages_in_vain: self.pages_in_vain + later.pages_in_vain,
            traps_avoided: self.traps_avoided + later.traps_avoided,
            ..later
        }
    }
}
