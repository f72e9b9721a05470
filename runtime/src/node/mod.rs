//! What every node has, the origin included, and the handlers through which messages reach it.

mod call_sites;
mod futex_load;
mod futex_queues;
mod guest_memory;
mod hosts;
mod late;
mod messages;
mod polling;
mod read_window;
mod spin;
mod stubs;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bincode::{Decode, Encode};
use clap::ValueEnum;
use dex_comm::{Builder, Error, Message, Mode, NodeId, NodeSet, Request};
use dex_dsm::{Link, Memory};
use dex_migrate::{Policy, Topology};

use crate::arch::Attention;
use crate::host::{fail_with, own_cpu_usage};

pub use call_sites::CallSites;
pub use futex_load::FutexLoad;
pub use futex_queues::FutexQueues;
pub use guest_memory::{GuestMemory, INLINE_BYTES, InlineBuffers, PATH_MAX, peek};
pub use hosts::{Host, HostPool, NodeSample};
pub use late::Late;
pub(crate) use messages::messages;
pub use messages::{
    Answer, Ask, Call, CallReply, CpuTime, Delivery, FilePart, Futex, Headway, Migration, Pause, PlacementNotice,
    RecallOffset, SampleThreads, SignalNotice, ThreadGone,
};
pub use polling::{counted_as_awake, counted_as_calling, tune_polling};
pub use read_window::{Fetched, ReadWindow, Supply};
pub use spin::{Looks, Passage, Rider, Seat, Spinning, Turn, Watch};
pub use stubs::Stubs;

/// How the user wants threads placed.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct PlacementSettings {
    pub policy: Policy,
    /// For [`Policy::Chaos`].
    pub seed: u64,
    pub may_patch_code: bool,
    pub affinity: AffinityMode,
}

/// What the CPUs that a program gives its threads mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, ValueEnum)]
pub enum AffinityMode {
    /// A thread runs on a node that has one of its CPUs
    Strict,
    /// The program reads back what it has set, and --placement moves its threads all the same
    Loose,
}

/// The real cores of one node.
#[derive(Clone, Copy)]
pub struct NodeCores {
    pub count: usize,
    /// Other nodes of the job run on them too.
    pub are_shared: bool,
}

/// What a program has been told, and is still told after it has been resumed.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct GuestIdentity {
    /// Zero for a child, which has its real one.
    pub pid: i32,
    pub machine: Topology,
}

/// What checkpoints mean for every node.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct CheckpointSettings {
    /// The origin may have to stop all threads, for a checkpoint or so that a child can go on natively.
    pub may_be_cut: bool,
    /// Whether SIGUSR1 asks for one.
    pub takes_sigusr1: bool,
    pub resumed: Option<GuestIdentity>,
}

pub struct Node {
    pub id: NodeId,
    pub topology: Topology,
    /// The same CPUs, in the NUMA nodes that the program sees. Those are the job's, unless it has been resumed.
    pub machine: Topology,
    pub placement: PlacementSettings,
    pub cores: NodeCores,
    /// The program's process id. That is the origin's, unless it has been resumed.
    pub pid: i32,
    pub is_resumed: bool,
    /// See [`CheckpointSettings::may_be_cut`].
    pub may_be_cut: bool,
    pub endpoint: &'static Link,
    pub memory: &'static Memory,
    pub futexes: FutexQueues,
    pub futex_load: FutexLoad,
    pub hosts: HostPool,
    pub stubs: &'static Stubs,
    pub call_sites: CallSites,
    pub read_window: ReadWindow,
    pub spinning: Option<Spinning>,
    /// On the origin: the other nodes whose threads have run of late.
    awake: parking_lot::Mutex<NodeSet>,
    pub threads_run: AtomicU64,
    pub migrations_in: AtomicU64,
    pub traps_avoided: AtomicU64,
}

impl Node {
    pub fn new(
        topology: Topology,
        placement: PlacementSettings,
        checkpoints: CheckpointSettings,
        cores: NodeCores,
        origin_pid: i32,
        futex_homes: usize,
        memory: &'static Memory,
    ) -> Self {
        let endpoint = memory.link;
        let GuestIdentity { pid, machine } = checkpoints.resumed.unwrap_or(GuestIdentity { pid: 0, machine: topology });
        let pid = if pid == 0 { origin_pid } else { pid };
        let stubs = Box::leak(Box::new(Stubs::new(memory, placement.may_patch_code)));
        Self {
            is_resumed: checkpoints.resumed.is_some(),
            may_be_cut: checkpoints.may_be_cut,
            machine,
            id: endpoint.node(),
            futexes: FutexQueues::new(endpoint, futex_homes),
            futex_load: FutexLoad::default(),
            hosts: HostPool::new(memory),
            read_window: ReadWindow::default(),
            spinning: (topology.nodes > 1).then(|| Spinning::new(memory, stubs, cores, placement.may_patch_code)),
            awake: Default::default(),
            threads_run: AtomicU64::new(0),
            migrations_in: AtomicU64::new(0),
            traps_avoided: AtomicU64::new(0),
            call_sites: CallSites::new(memory, stubs),
            stubs,
            topology,
            placement,
            cores,
            pid,
            endpoint,
            memory,
        }
    }

    pub fn others(&self) -> NodeSet {
        NodeSet::first(self.endpoint.nodes()).without(self.id)
    }

    /// The NUMA node that the program takes one of the job's nodes for.
    pub fn numa_node_of(&self, node: NodeId) -> NodeId {
        self.machine.node_of(self.topology.cpus_of(node).start)
    }

    /// The job's node that stands for a NUMA node.
    pub fn host_of(&self, numa_node: NodeId) -> NodeId {
        self.topology.node_of(self.machine.cpus_of(numa_node).start)
    }

    pub fn post<M: Message>(&self, to: NodeId, message: &M) {
        sent(self.endpoint.post(to, message));
    }

    pub fn request<R: Request>(&self, to: NodeId, request: &R) -> R::Reply {
        reached(self.endpoint.request(to, request, None))
    }

    /// `None` if the process has left the other nodes.
    pub fn request_if_joined<R: Request>(&self, to: NodeId, request: &R) -> Option<R::Reply> {
        self.endpoint.ask(|endpoint| (endpoint.nodes() > 1).then(|| self.request(to, request)))
    }

    pub fn request_others<R: Request>(&self, request: &R) -> Vec<R::Reply> {
        reached(self.endpoint.ask(|endpoint| endpoint.request_all(endpoint.peers(), request, None)))
    }

    /// For a notice that a node which does not answer in time will still act on, in order.
    pub fn notify_others<R: Request>(&self, request: &R, timeout: Duration) {
        // A lost node is the failure handler's to report.
        let _ = self.endpoint.ask(|endpoint| endpoint.request_all(endpoint.peers(), request, Some(timeout)));
    }

    pub fn count(counter: &AtomicU64) {
        counter.fetch_add(1, Relaxed);
    }

    pub fn tell_of_waking(&self, is_awake: bool) {
        if self.id != dex_dsm::ORIGIN {
            self.post(dex_dsm::ORIGIN, &messages::Awake(is_awake));
        }
    }

    pub fn has_awake_peers(&self) -> bool {
        !self.awake.lock().is_empty() && !self.endpoint.has_left()
    }

    /// Every handler is short and never waits, so all run on whichever thread is polling.
    pub fn register_handlers(builder: &mut Builder, node: Late<Self>) {
        builder.on::<messages::Awake>(Mode::Inline, move |_, incoming| {
            let mut awake = node.awake.lock();
            *awake = if incoming.message.0 { awake.with(incoming.from) } else { awake.without(incoming.from) };
            crate::host::Bell::own().ring();
        });
        builder.on::<Futex>(Mode::Inline, move |_, incoming| {
            node.memory.pager.note_acquire();
            node.futexes.receive(incoming.from, incoming.message.0);
        });
        builder.on::<SignalNotice>(Mode::Inline, move |_, incoming| {
            node.hosts.notify(incoming.message.0, Attention::Signal);
        });
        builder.serve::<PlacementNotice>(Mode::Inline, move |_, incoming, responder| {
            node.hosts.notify(incoming.message.0, Attention::Orders);
            sent(responder.reply(&()));
        });
        builder.serve::<RecallOffset>(Mode::Inline, move |_, incoming, responder| {
            let RecallOffset { descriptor, lease } = incoming.message;
            sent(responder.reply(&node.read_window.end_lease(descriptor, lease)));
        });
        builder.serve::<Pause>(Mode::Inline, move |_, incoming, responder| {
            node.hosts.set_paused(incoming.message.0);
            sent(responder.reply(&()));
        });
        builder.serve::<CpuTime>(Mode::Inline, move |_, incoming, responder| {
            let usage = match incoming.message.0 {
                Some(tid) => node.hosts.cpu_time(tid),
                None => Some(own_cpu_usage()),
            };
            sent(responder.reply(&usage));
        });
        builder
            .serve::<SampleThreads>(Mode::Inline, move |_, _, responder| sent(responder.reply(&node.hosts.sample())));
    }
}

/// A request that gets no reply ends the job.
pub fn reached<T>(result: Result<T, Error>) -> T {
    result.unwrap_or_else(|error| fail_with(error.into()))
}

pub fn sent(result: Result<(), Error>) {
    reached(result.or_else(Error::excuse_peer_failure));
}
