//! What the user chose. It is parsed once, given to every node, and kept across an exec.

use std::os::fd::RawFd;

use bincode::{Decode, Encode};
use dex_comm::{NodeId, RdmaOptions, RdmaPath, Transport};
use dex_lifecycle::Failure;
use dex_migrate::Topology;

use crate::cluster::{Cluster, Container, Porter, Timeouts};
use crate::host::{claim_cores, deal_cpus, usable_cpus};
use crate::node::{CheckpointSettings, NodeCores, PlacementSettings};
use crate::origin::Allocator;
use crate::tracing::Tracing;

/// How nodes talk to each other.
#[derive(Clone, Debug, Encode, Decode)]
pub struct NetworkSettings {
    pub transport: Transport,
    /// Whether rdma may give way to tcp, because the user has named neither.
    pub may_fall_back: bool,
    pub rdma: RdmaOptions,
    pub rdma_path: RdmaPath,
    pub encrypt: bool,
}

/// Where child processes run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, clap::ValueEnum)]
pub enum Children {
    /// Natively, on the first node
    Origin,
    /// Under dexrun, on all nodes
    Spread,
}

/// One part for each concern. The folders below this one are given only the part that is theirs.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Settings {
    pub topology: Topology,
    pub network: NetworkSettings,
    pub placement: PlacementSettings,
    pub allocator: Allocator,
    pub children: Children,
    /// In bytes; `None` lets each node choose.
    pub node_memory: Option<u64>,
    /// `None` if all nodes are on this machine.
    pub cluster: Option<Cluster>,
    /// With `--inside`.
    pub container: Option<Container>,
    /// For each host, what [`claim_cores`] has given.
    pub claimed_cores: Vec<Vec<usize>>,
    /// Whether a fault may fetch other pages too.
    pub prefetches: bool,
    pub timeouts: Timeouts,
    pub tracing: Tracing,
    pub checkpoints: CheckpointSettings,
    /// The variables that the user has given with `-x`.
    pub named_variables: Vec<String>,
    /// Say nothing of crashes or of wasted nodes.
    pub is_quiet: bool,
}

impl Settings {
    /// A node as messages name it.
    pub fn describe(&self, node: NodeId) -> String {
        match &self.cluster {
            Some(cluster) => format!("node {node} on {}", cluster.host_name(node)),
            None => format!("node {node}"),
        }
    }

    /// The line for the user.
    pub fn explain(&self, failure: &Failure) -> String {
        failure.line(|node| self.describe(node))
    }

    /// Deals the CPUs that a resumed program knows to the nodes that it has now.
    pub fn keep_cpus(&mut self) {
        if let Some(guest_identity) = self.checkpoints.resumed {
            self.topology = self.topology.with_cpus(guest_identity.machine.cpus());
        }
    }

    /// The job without the node that has been lost, and without the rest of its host unless that is the origin's.
    pub fn after_loss(&self, loss: &Failure) -> Option<Self> {
        let nodes = (0..self.topology.nodes).map(NodeId::new);
        let host_of = |node| self.cluster.as_ref().map_or(0, |cluster| cluster.host_index(node));
        let lost = nodes.clone().skip(1).find(|candidate| match loss {
            Failure::LostNode { node, .. } => node == candidate,
            Failure::LostHost { host, .. } => *host == host_of(*candidate),
            _ => false,
        })?;
        let is_left = |node: &NodeId| *node != lost && (host_of(*node) == 0 || host_of(*node) != host_of(lost));
        let counts: Vec<_> = nodes.filter(is_left).map(|node| self.topology.cpus_of(node).len()).collect();
        let mut cluster = self.cluster.clone();
        if let Some(cluster) = &mut cluster {
            if host_of(lost) != 0 {
                cluster.hosts.remove(host_of(lost));
            }
            cluster.hosts.truncate(counts.len());
            cluster.machines = (0..cluster.hosts.len()).collect();
        }
        let cluster = cluster.filter(|cluster| cluster.hosts.len() > 1);
        let topology = Topology::new(&counts).with_threads_per_core(self.topology.threads_per_core());
        Some(Self { topology, cluster, ..self.clone() })
    }

    /// The nodes on the same machine as `node`, itself included.
    pub fn neighbours(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let is_near = move |other: &NodeId| self.cluster.as_ref().is_none_or(|all| all.share_a_machine(node, *other));
        (0..self.topology.nodes).map(NodeId::new).filter(is_near)
    }

    pub fn nodes_on_host_of(&self, node: NodeId) -> usize {
        let nodes = self.topology.nodes;
        self.cluster.as_ref().map_or(nodes, |cluster| cluster.nodes_on(cluster.host_index(node), nodes).count())
    }

    /// For a job whose nodes are all on this machine. Those of a cluster claim theirs host by host.
    pub fn claim_local_cores(&mut self) {
        if self.cluster.is_none() {
            self.claimed_cores = vec![claim_cores(self.topology.cpus())];
        }
    }

    /// For a node of this machine. A machine's nodes take its CPUs in turn.
    pub fn real_cpus_of(&self, node: NodeId) -> Vec<usize> {
        let count = |node| self.topology.cpus_of(node).len();
        let first = self.neighbours(node).filter(|other| *other < node).map(count).sum();
        let claimed = self.claimed_cores.get(self.cluster.as_ref().map_or(0, |cluster| cluster.host_index(node)));
        deal_cpus(first..first + count(node), self.neighbours(node).map(count).sum(), claimed.map_or(&[], |it| it))
    }

    /// For a node of this machine.
    pub fn cores_of(&self, node: NodeId) -> NodeCores {
        let (wanted, usable) = (|node| self.topology.cpus_of(node).len(), usable_cpus().len());
        NodeCores {
            count: wanted(node).min(usable),
            are_shared: self.neighbours(node).map(wanted).sum::<usize>() > usable,
        }
    }

    pub fn may_choose_rdma(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.transport_is_open)
    }

    /// How many descriptors the origin opens for itself.
    pub fn descriptors_needed(&self) -> RawFd {
        let peers = self.topology.nodes as RawFd - 1;
        let for_the_mesh = match if self.may_choose_rdma() { Transport::Rdma } else { self.network.transport } {
            Transport::Shm => 8 + 2 * peers,
            Transport::Tcp => 9 + 3 * peers,
            Transport::Rdma => 14 + 3 * peers,
        };
        let supervisors_pidfd = 1;
        for_the_mesh + supervisors_pidfd + self.tracing.descriptors() + self.container_descriptors().len() as RawFd
    }

    pub fn container_descriptors(&self) -> Vec<RawFd> {
        self.container.iter().flat_map(Container::descriptors).collect()
    }

    /// Marks the descriptors in here as the runtime's own, or lets them through to the next dexrun.
    pub fn set_close_on_exec(&self, close: bool) {
        self.tracing.set_close_on_exec(close);
        if let Some(container) = &self.container {
            container.set_close_on_exec(close);
        }
    }

    pub fn porter(&self) -> Option<Porter> {
        self.container.as_ref()?.porter
    }
}
