//! The life of a job: starting its nodes, replacing its program, and ending it with nothing left behind.

mod clocks;
mod cluster;
mod descriptors;
mod ending;
mod join;
mod supervisor;
mod launch;
mod origin;
mod polling;
mod scheduling;
pub mod stats;

use bincode::{Decode, Encode};
use dex_comm::{NodeId, RdmaOptions, Transport};
use dex_migrate::{Policy, Topology};

pub use cluster::{Cluster, ClusterOptions, check, serve_if_asked};
pub use descriptors::{is_runtime_descriptor, runtime_descriptors};
pub use ending::{
    Ending, abandon_child, earlier_remote_cpu, end, fail, halt_if_closing, refuse, say, wait_unless_failing, warn_once,
};
pub use launch::{Inherited, Launch};
pub use origin::{replace_program, spawn, start};
pub use polling::{counted_as_awake, counted_as_calling};
pub use scheduling::{schedule_as_urgent, set_urgent, unpin, usable_cpus};

/// What the user chose. It is the same on every node, and across an exec.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Settings {
    pub topology: Topology,
    pub transport: Transport,
    pub rdma: RdmaOptions,
    pub encrypt: bool,
    pub policy: Policy,
    pub may_patch_spin_loops: bool,
    pub seed: u64,
    /// In bytes; `None` lets each node choose.
    pub node_memory: Option<u64>,
    /// `None` if all nodes are on this machine.
    pub cluster: Option<Cluster>,
    pub tracing: crate::tracing::Tracing,
}

impl Settings {
    /// A node as messages name it.
    fn describe(&self, node: NodeId) -> String {
        match &self.cluster {
            Some(cluster) => format!("node {node} on {}", cluster.host_name(node)),
            None => format!("node {node}"),
        }
    }

    /// The nodes that share cores with `node`, itself included.
    fn neighbours(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let is_near = move |other: &NodeId| self.cluster.as_ref().is_none_or(|all| all.share_a_machine(node, *other));
        (0..self.topology.nodes).map(NodeId::new).filter(is_near)
    }
}
