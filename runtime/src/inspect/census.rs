//! Asking every node about itself and its threads, and pausing those.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use dex_comm::{Builder, Lane, Message, Mode, NodeId, Request};
use dex_dsm::ORIGIN;
use dex_migrate::{Context, Tid};

use crate::arch::{Attention, HostBlock, Occupation};
use crate::durations::{INSPECTED_NODE_TIMEOUT, POLL_PAUSE, STOP_THE_WORLD_TIMEOUT};
use crate::host::own_cpu_usage;
use crate::node::{Late, Node, Pause, messages};
use crate::origin::Process;

/// So many fit in a message, with their registers.
const THREADS_PER_REPLY: usize = 256;

#[derive(Encode, Decode)]
pub struct ReadGauges;
/// Asks for a node's threads with ids above this one.
#[derive(Encode, Decode)]
pub struct ListThreads(Tid);

messages! {
    99 "status_gauges" Bulk ReadGauges -> Gauges;
    100 "status_threads" Bulk ListThreads -> Vec<Sighting>;
}

#[derive(Clone, Encode, Decode)]
pub struct Gauges {
    pub host: String,
    pub cpu: Duration,
    pub resident_bytes: u64,
    pub cap_bytes: u64,
    pub pages_in: u64,
    pub pages_out: u64,
    pub bytes_sent: u64,
}

#[derive(Encode, Decode)]
pub struct Sighting {
    pub tid: Tid,
    pub node: NodeId,
    pub occupation: Occupation,
    pub context: Option<Context>,
}

pub fn register(builder: &mut Builder, node: Late<Node>) {
    // A reply fails only if the origin is gone.
    builder.serve::<ReadGauges>(Mode::Inline, move |_, _, responder| drop(responder.reply(&own_gauges(&node))));
    builder.serve::<ListThreads>(Mode::Inline, move |_, incoming, responder| {
        let residents = node.hosts.residents_after(incoming.message.0, THREADS_PER_REPLY);
        let _ = responder.reply(&residents.iter().map(|(tid, block)| sight(*tid, node.id, block)).collect::<Vec<_>>());
    });
}

fn own_gauges(node: &Node) -> Gauges {
    let usage = node.memory.usage();
    Gauges {
        host: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned(),
        cpu: own_cpu_usage().total,
        resident_bytes: usage.resident_bytes,
        cap_bytes: usage.cap_bytes,
        pages_in: usage.pages_in,
        pages_out: usage.pages_out,
        bytes_sent: node.endpoint.message_counts().iter().map(|kind| kind.bytes).sum(),
    }
}

fn sight(tid: Tid, node: NodeId, block: &HostBlock) -> Sighting {
    Sighting { tid, node, occupation: block.occupation(), context: block.registers() }
}

/// In node order. `None` for one that does not answer.
pub fn gauges(origin: &Node) -> Vec<Option<Gauges>> {
    let others = origin
        .others()
        .iter()
        .map(|node| origin.endpoint.request(node, &ReadGauges, Some(INSPECTED_NODE_TIMEOUT)).ok());
    [Some(own_gauges(origin))].into_iter().chain(others).collect()
}

/// A thread that is between two nodes, or on one that does not answer, is left out.
pub fn threads(process: &Process) -> BTreeMap<Tid, Sighting> {
    let at_origin = process.threads.all().into_iter().filter(|record| record.is_at_origin());
    let mut all: Vec<_> = at_origin.map(|record| sight(record.tid(), ORIGIN, &record.block)).collect();
    for node in process.node.others().iter() {
        let mut after = Some(Tid(0));
        while let Some(tid) = after {
            let some = process
                .node
                .endpoint
                .request(node, &ListThreads(tid), Some(INSPECTED_NODE_TIMEOUT))
                .unwrap_or_default();
            after = some.last().map(|last| last.tid).filter(|_| some.len() == THREADS_PER_REPLY);
            all.extend(some);
        }
    }
    all.into_iter().map(|thread| (thread.tid, thread)).collect()
}

/// Keeps all threads from computing until it is dropped. Calls that are blocked stay undisturbed.
pub struct StopTheWorld<'a> {
    origin: &'a Node,
    pub threads: BTreeMap<Tid, Sighting>,
}

impl<'a> StopTheWorld<'a> {
    pub fn begin(process: &'a Process) -> Self {
        let (origin, started) = (process.node, Instant::now());
        origin.hosts.set_paused(true);
        origin.request_others(&Pause(true));
        loop {
            // Again and again, because a thread may have been starting another.
            let records = process.threads.all();
            records.iter().for_each(|record| record.demand(Attention::Orders));
            let threads = threads(process);
            let has_stopped = |tid| threads.get(&tid).is_some_and(|thread| thread.context.is_some());
            if records.iter().all(|record| has_stopped(record.tid())) || started.elapsed() > STOP_THE_WORLD_TIMEOUT {
                return Self { origin, threads };
            }
            std::thread::sleep(POLL_PAUSE);
        }
    }
}

impl Drop for StopTheWorld<'_> {
    fn drop(&mut self) {
        self.origin.request_others(&Pause(false));
        self.origin.hosts.set_paused(false);
    }
}
