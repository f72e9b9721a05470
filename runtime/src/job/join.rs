//! Becoming a node: reserve the guest range, connect to the others, and agree on the time.

use std::os::fd::RawFd;
use std::sync::OnceLock;

use dex_comm::{Builder, Endpoint, Error, NodeId, Options};
use dex_dsm::{ChunkCache, Frames, Memory, ORIGIN, SetupError, Sharding};
use dex_lifecycle::Failure;

use super::messages::{Failed, Ready};
use super::{clocks, dump, stats};
use crate::arch::{catch_reserved_signals, permit_tiles};
use crate::cluster::{Children, PeerWatch, Settings, is_in_allocation, tell_supervisor};
use crate::durations::FAILURE_LINGER;
use crate::host::{
    abandon, default_cap, fail, fail_with, on_failure, pin_to_cpus, schedule_as_urgent, spawn, use_global_futex_table,
};
use crate::node::{Late, Node, Spinning, tune_polling};
use crate::syscall::SYSTEM_CALLS;
use crate::thread::accept_threads;

/// Room for the pages that a few streaming threads have in flight. The ring's memory is the runtime's overhead.
const RING_BYTES: usize = 4 << 20;

pub(super) fn mesh_options(settings: &Settings, node: NodeId, lowest_descriptor: RawFd) -> Options {
    let mut options = Options {
        ring_bytes: RING_BYTES,
        lowest_descriptor,
        rdma: settings.network.rdma.clone(),
        encrypt: settings.network.encrypt,
        ..Options::default()
    };
    options.connect_timeout = match settings.cluster {
        Some(_) => settings.timeouts.silence(),
        None => settings.timeouts.start.min(options.connect_timeout),
    };
    tune_polling(settings.topology.nodes, settings.cores_of(node), &mut options);
    options
}

/// Who a node is.
pub(super) struct Identity {
    pub id: NodeId,
    /// The origin's process id.
    pub pid: i32,
    pub lowest_descriptor: RawFd,
}

/// Takes the node's cores and the guest range, for a process that starts with so many `nodes`. `make_frames` is given
/// the lowest descriptor that it may use.
pub(super) fn reserve_memory(
    &Identity { id, lowest_descriptor, .. }: &Identity,
    settings: &Settings,
    nodes: usize,
    cap: Option<u64>,
    make_frames: impl FnOnce(RawFd) -> Result<Frames, SetupError>,
) -> &'static Memory {
    use_global_futex_table();
    pin_to_cpus(&settings.real_cpus_of(id));
    if settings.cluster.is_some() {
        clocks::use_stand_ins();
    }
    settings.tracing.install_log(id);
    let frames = make_frames(lowest_descriptor).unwrap_or_else(|error| fail(format_args!("{error}")));
    let cap = cap
        .or(settings.node_memory)
        .unwrap_or_else(|| default_cap(settings.neighbours(id).count(), settings.nodes_on_host_of(id)));
    let sharding = Sharding::for_cores(settings.topology.cpus_of(id).len());
    let memory = Memory::new(frames, cap, sharding, id, nodes, fail_for_memory);
    if !settings.prefetches {
        memory.faults.stop_guessing();
    }
    if settings.cores_of(id).are_shared {
        memory.faults.expect_slow_wakes();
    }
    memory
}

pub(super) fn connect(
    mut builder: Builder,
    settings: &'static Settings,
    memory: &'static Memory,
    node: Late<Node>,
    on_peer_loss: impl Fn(NodeId, Failure) + Send + Sync + 'static,
) -> Endpoint {
    memory.register(&mut builder);
    Node::register_handlers(&mut builder, node);
    settings.tracing.register(&mut builder);
    builder.on_failure(move |peer, error| {
        if !memory.link.has_left() {
            on_peer_loss(peer, failure_of(settings, error.clone()));
        }
    });
    builder.set_rdma_path(settings.network.rdma_path);
    if settings.network.may_fall_back {
        builder.allow_fallback_to_tcp();
    }
    builder.connect().unwrap_or_else(|error| fail_with(failure_of(settings, error)))
}

/// Sets `node`, once `memory` has been attached.
pub(super) fn make_node(
    identity: &Identity,
    settings: &Settings,
    memory: &'static Memory,
    node: Late<Node>,
) -> &'static Node {
    let Settings { topology, placement, checkpoints, children, .. } = *settings;
    // A process that starts alone has queues before it has other nodes.
    let futex_homes = if children == Children::Spread { 1 } else { dex_futex::homes_among(topology.nodes) };
    node.set(Node::new(
        topology,
        placement,
        checkpoints,
        settings.cores_of(identity.id),
        identity.pid,
        futex_homes,
        memory,
    ))
}

pub(super) fn start_helpers(node: &'static Node) {
    if let Some(Spinning { sampler, queue, .. }) = &node.spinning {
        spawn("dexrun-sampler", || {
            schedule_as_urgent();
            sampler.run(queue, |is_awake| node.tell_of_waking(is_awake))
        });
    }
    // An eviction waits for a thread's hold on a page to run out. Where there are other nodes, the timer comes with them.
    if node.topology.nodes == 1 {
        spawn("dexrun-timer", || node.memory.pager.run_timer());
    }
    spawn("dexrun-evictor", || {
        schedule_as_urgent();
        node.memory.evictor.run()
    });
}

/// It names the host of the node that the error is about.
fn failure_of(settings: &Settings, error: Error) -> Failure {
    match error {
        Error::Connect { node, cause } => {
            let cure = if settings.cluster.is_some() {
                "; behind a firewall, give its open ports as --port-range"
            } else {
                ""
            };
            format!("cannot connect to {}: {cause}{cure}", settings.describe(node)).into()
        }
        Error::BadFrame { node, cause } => {
            let node = settings.describe(node);
            format!("{node} sent a bad frame: {cause}; the job cannot go on without the memory that it held").into()
        }
        other => other.into(),
    }
}

fn fail_for_memory(error: dex_dsm::Error) -> ! {
    fail_with(match error {
        dex_dsm::Error::Mesh(error) => error.into(),
        dex_dsm::Error::FullPool(cause) => Failure::FullPool(cause),
        dex_dsm::Error::Other(cause) => Failure::Other(cause),
    })
}

/// The whole life of a node other than the origin, whose process id is `pid`. It leaves the ending to the origin.
pub(super) fn run_node(id: NodeId, mut builder: Builder, settings: Settings, pid: i32, cache: Option<ChunkCache>) -> ! {
    let (settings, late_node): (&'static Settings, Late<Node>) = (Box::leak(Box::new(settings)), Late::unset());
    // A lost peer is the real cause of whatever fails next.
    let first_loss: &OnceLock<Failure> = Box::leak(Box::default());
    let tell_origin =
        move |failure| late_node.get().is_some_and(|node| node.endpoint.post(ORIGIN, &Failed(failure)).is_ok());
    on_failure(move |failure| {
        let failure = first_loss.get().cloned().unwrap_or_else(|| failure.at(&settings.describe(id)));
        if matches!(failure, Failure::LostNode { node: ORIGIN, .. }) {
            return;
        }
        let is_posted = tell_origin(failure.clone());
        // A broker's node may fail to connect just because its process has been killed.
        let has_agent = settings.cluster.is_some() && settings.children == Children::Origin;
        if !is_posted && has_agent {
            tell_supervisor(failure);
        }
        if is_posted || has_agent {
            std::thread::sleep(FAILURE_LINGER);
        }
    });
    accept_threads(&mut builder, late_node, SYSTEM_CALLS);
    stats::serve_reports(&mut builder, late_node);
    dump::register(&mut builder, late_node, None);
    crate::inspect::register(&mut builder, late_node);
    let identity = Identity { id, pid, lowest_descriptor: 0 };
    let memory = reserve_memory(&identity, settings, settings.topology.nodes, None, Frames::new);
    if let Some(cache) = cache {
        memory.pager.use_cache(cache);
    }
    let watch = PeerWatch::register(&mut builder);
    let endpoint = connect(builder, settings, memory, late_node, move |peer, failure| {
        if peer == ORIGIN {
            abandon();
        }
        // The origin may have been unable to see it. This node stays, to give its statistics.
        tell_origin(failure.clone());
        first_loss.get_or_init(|| failure);
    });
    memory.link.attach(endpoint);
    let node = make_node(&identity, settings, memory, late_node);
    start_helpers(node);
    watch.start(node.endpoint, node.endpoint, settings);
    catch_reserved_signals();
    permit_tiles();
    if settings.cluster.is_some() {
        clocks::set(node);
    }
    settings.tracing.start_recording();
    // There, a SIGUSR1 to all of a job's processes is meant for the program.
    if !is_in_allocation() && !settings.checkpoints.takes_sigusr1 {
        dump::listen(node, pid, settings.cluster.is_none());
    }
    node.post(ORIGIN, &Ready { pid: std::process::id() as i32 });
    schedule_as_urgent();
    node.memory.pager.run_timer()
}
