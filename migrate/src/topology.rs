//! The CPUs that the program sees: the same number on every node, numbered node by node.

use bincode::{Decode, Encode};
use dex_comm::{NodeId, NodeSet};

/// As many as glibc's `cpu_set_t` holds.
pub const MAX_CPUS: usize = 1024;

/// An affinity mask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct CpuSet(pub [u64; MAX_CPUS / 64]);

impl CpuSet {
    pub fn contains(&self, cpu: usize) -> bool {
        self.0.get(cpu / 64).is_some_and(|word| word >> (cpu % 64) & 1 == 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        (0..MAX_CPUS).filter(|cpu| self.contains(*cpu))
    }
}

impl FromIterator<usize> for CpuSet {
    fn from_iter<I: IntoIterator<Item = usize>>(cpus: I) -> Self {
        let mut set = Self::default();
        cpus.into_iter().for_each(|cpu| set.0[cpu / 64] |= 1 << (cpu % 64));
        set
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Topology {
    pub nodes: usize,
    pub cpus_per_node: usize,
}

impl Topology {
    pub fn cpus(self) -> usize {
        self.nodes * self.cpus_per_node
    }

    pub fn all_cpus(self) -> CpuSet {
        (0..self.cpus()).collect()
    }

    pub fn cpus_of(self, node: NodeId) -> std::ops::Range<usize> {
        node.index() * self.cpus_per_node..(node.index() + 1) * self.cpus_per_node
    }

    pub fn node_of(self, cpu: usize) -> NodeId {
        NodeId::new(cpu / self.cpus_per_node)
    }

    /// The nodes that have a CPU in `affinity`.
    pub fn nodes_of(self, affinity: &CpuSet) -> NodeSet {
        (0..self.cpus()).filter(|cpu| affinity.contains(*cpu)).map(|cpu| self.node_of(cpu)).collect()
    }
}
