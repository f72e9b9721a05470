//! Becoming a node: reserve the guest range, connect to the others, and agree on the time.

use std::os::fd::RawFd;

use dex_comm::{Builder, Error, NodeId, Options};
use dex_dsm::{Frames, Memory, ORIGIN};

use super::{Settings, clocks, cluster, ending, fail, polling, scheduling};
use crate::messages::{Failed, Ready};
use crate::node::{self, Node};
use crate::spin::Spinning;
use crate::trap;

/// Room for the pages that a few streaming threads have in flight. The ring's memory is the runtime's overhead.
const RING_BYTES: usize = 4 << 20;

pub(super) fn mesh_options(settings: &Settings, node: NodeId, lowest_descriptor: RawFd) -> Options {
    let mut options = Options {
        ring_bytes: RING_BYTES,
        lowest_descriptor,
        rdma: settings.rdma.clone(),
        encrypt: settings.encrypt,
        ..Options::default()
    };
    if let Some(cluster) = &settings.cluster {
        options.connect_timeout = cluster.silence_timeout();
    }
    polling::tune(settings, node, &mut options);
    options
}

/// The part of joining that the origin shares with the other nodes.
pub(super) fn connect(id: NodeId, mut builder: Builder, settings: Settings, pid: i32, lowest: RawFd) -> &'static Node {
    scheduling::pin(&settings, id);
    if settings.cluster.is_some() {
        clocks::use_stand_ins();
    }
    let frames = Frames::new(lowest).unwrap_or_else(|error| fail(format_args!("{error}")));
    let cap = settings.node_memory.unwrap_or_else(|| crate::node_memory::default_cap(settings.neighbours(id).count()));
    let memory = Memory::new(frames, cap, id, settings.topology.nodes, &mut builder, fail);
    if scheduling::shares_cores(&settings, id) {
        memory.expect_slow_wakes();
    }
    node::register_handlers(&mut builder);
    cluster::register_handlers(&mut builder);
    crate::tracing::register(&mut builder, id, &settings.tracing);
    let names = settings.clone();
    builder.on_failure(move |peer, error| on_peer_failure(&names, id, peer, error));
    let endpoint = builder.connect().unwrap_or_else(|error| fail(format_args!("{}", explain(&settings, &error))));
    let spinning = (settings.topology.nodes > 1).then(|| {
        let (cores, shares_cores) = (scheduling::node_cores(&settings), scheduling::shares_cores(&settings, id));
        Spinning::new(memory, cores, shares_cores, settings.may_patch_spin_loops)
    });
    let node = Node::install(settings, pid, endpoint, memory, spinning);
    if let Some(Spinning { sampler, queue, .. }) = &node.spinning {
        super::origin::spawn("dexrun-sampler", || {
            scheduling::schedule_as_urgent();
            sampler.run(queue)
        });
    }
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
        super::stats::note_lost(peer);
        ending::fail_soon(cause, settings.cluster.is_some());
    } else if peer == ORIGIN {
        ending::abandon();
    } else {
        // The origin may have been unable to see it. This node stays, to give its statistics.
        let _ = node::try_node().map(|node| node.endpoint.post(ORIGIN, &Failed(cause.clone())));
        ending::note_loss(cause);
    }
}

/// The whole life of a node other than the origin, whose process id is `pid`.
pub(super) fn serve(id: NodeId, builder: Builder, settings: Settings, pid: i32) -> ! {
    ending::become_worker(settings.describe(id));
    let node = connect(id, builder, settings, pid, 0);
    trap::catch_reserved_signals();
    if node.settings.cluster.is_some() {
        clocks::set(node);
    }
    crate::tracing::join(node);
    node.post(ORIGIN, &Ready);
    scheduling::schedule_as_urgent();
    node.memory.run_timer()
}
