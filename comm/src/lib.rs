//! Low-latency typed messages between the nodes of a cluster.

mod node;

pub use node::{MAX_NODES, NodeId, NodeSet};
