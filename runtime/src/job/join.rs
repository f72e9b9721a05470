//! Becoming a node: reserve the guest range, connect to the others, and agree on the time.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;

use dex_comm::{Builder, Error, NodeId, Options};
use dex_dsm::{Frames, Memory, ORIGIN, TIME_BASE, host_clock};

use super::{Settings, cluster, ending, fail, scheduling};
use crate::messages::{Failed, ReadClocks, Ready};
use crate::node::{self, Node};
use crate::trap;

/// Room for the pages that a few streaming threads have in flight. The ring's memory is the runtime's overhead.
const RING_BYTES: usize = 4 << 20;
/// Round trips to the origin, of which the fastest sets this node's clocks.
const CLOCK_SAMPLES: usize = 4;

pub(super) fn mesh_options(settings: &Settings, node: NodeId, lowest_descriptor: RawFd) -> Options {
    let mut options =
        Options { ring_bytes: RING_BYTES, lowest_descriptor, rdma: settings.rdma.clone(), ..Options::default() };
    if let Some(cluster) = &settings.cluster {
        options.connect_timeout = cluster.patience();
    }
    scheduling::tune_polling(settings, node, &mut options);
    options
}

/// The part of joining that the origin shares with the other nodes.
pub(super) fn connect(id: NodeId, mut builder: Builder, settings: Settings, pid: i32, lowest: RawFd) -> &'static Node {
    scheduling::pin(&settings, id);
    let frames = Frames::new(lowest).unwrap_or_else(|error| fail(format_args!("{error}")));
    let cap = settings.node_memory.unwrap_or_else(|| crate::node_memory::default_cap(settings.neighbours(id).count()));
    let memory = Memory::new(frames, cap, id, settings.topology.nodes, &mut builder, fail);
    node::register_handlers(&mut builder);
    cluster::register_handlers(&mut builder);
    crate::tracing::register(&mut builder, id, &settings.tracing);
    let names = settings.clone();
    builder.on_failure(move |peer, error| on_peer_failure(&names, id, peer, error));
    let endpoint = builder.connect().unwrap_or_else(|error| fail(format_args!("{}", explain(&settings, &error))));
    let node = Node::install(settings, pid, endpoint, memory);
    cluster::watch_peers(node);
    super::origin::spawn("dexrun-evictor", || {
        scheduling::schedule_as_urgent();
        memory.run_evictor()
    });
    node
}

/// The error, with the host of the node that it is about.
fn explain(settings: &Settings, error: &Error) -> String {
    match error {
        Error::Connect { node, .. } | Error::PeerLost { node, .. } | Error::BadFrame { node, .. } => {
            error.to_string().replacen(&format!("node {node}"), &settings.describe(*node), 1)
        }
        _ => error.to_string(),
    }
}

fn on_peer_failure(settings: &Settings, own: NodeId, peer: NodeId, error: &Error) {
    let cause = format!("{}; the job cannot go on without the memory that it held", explain(settings, error));
    if own == ORIGIN {
        ending::fail_soon(cause, settings.cluster.is_some());
    } else if peer == ORIGIN {
        ending::abandon();
    } else if let Some(node) = node::try_node() {
        // The origin may have been unable to see it. This node stays, to give its statistics.
        let _ = node.endpoint.post(ORIGIN, &Failed(cause));
    }
}

/// The whole life of a node other than the origin, whose process id is `pid`.
pub(super) fn serve(id: NodeId, builder: Builder, settings: Settings, pid: i32) -> ! {
    ending::become_worker(settings.describe(id));
    let node = connect(id, builder, settings, pid, 0);
    trap::catch_reserved_signals();
    set_clocks(node);
    crate::tracing::join(node);
    node.post(ORIGIN, &Ready);
    scheduling::schedule_as_urgent();
    node.memory.run_timer()
}

pub(super) fn read_clocks() -> [Option<i64>; 12] {
    use libc::{CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID};
    let is_shared = |clock: &i32| ![CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID].contains(clock);
    std::array::from_fn(|clock| Some(clock as i32).filter(is_shared).and_then(host_clock))
}

/// Each offset lies between two bounds, from readings before and after the origin's. The lower one is taken, so that
/// no node runs ahead of the origin; but a clock that may be the origin's own is left exactly as it is.
fn set_clocks(node: &Node) {
    let mut bounds = [(i64::MIN, i64::MAX); 12];
    for _ in 0..CLOCK_SAMPLES {
        let (before, origins, after) = (read_clocks(), node.request(ORIGIN, &ReadClocks), read_clocks());
        for (clock, (lower, upper)) in bounds.iter_mut().enumerate() {
            if let (Some(before), Some(origins), Some(after)) = (before[clock], origins[clock], after[clock]) {
                (*lower, *upper) = ((origins - after).max(*lower), (origins - before).min(*upper));
            }
        }
    }
    for (offset, (lower, upper)) in TIME_BASE.offsets.iter().zip(bounds) {
        offset.store(if (lower..=upper).contains(&0) { 0 } else { lower }, Relaxed);
    }
}
