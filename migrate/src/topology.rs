//! The CPUs that the program sees: numbered node by node.

use bincode::{Decode, Encode};
use dex_comm::{MAX_NODES, NodeId, NodeSet};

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
    /// For each node, the number after that of its last CPU.
    ends: [u16; MAX_NODES],
    /// The CPUs of a core follow each other.
    threads_per_core: u8,
}

impl Topology {
    /// From the number of CPUs of each node.
    pub fn new(counts: &[usize]) -> Self {
        let (mut ends, mut end) = ([0; MAX_NODES], 0);
        for (index, count) in counts.iter().enumerate() {
            end += *count as u16;
            ends[index] = end;
        }
        Self { nodes: counts.len(), ends, threads_per_core: 1 }
    }

    pub fn uniform(nodes: usize, cpus_per_node: usize) -> Self {
        Self::new(&vec![cpus_per_node; nodes])
    }

    /// So many CPUs, dealt to these nodes in proportion to their own.
    #[must_use]
    pub fn with_cpus(self, cpus: usize) -> Self {
        let ends = self.ends.map(|end| (usize::from(end) * cpus).div_ceil(self.cpus()) as u16);
        Self { ends, ..self }.with_threads_per_core(self.threads_per_core.into())
    }

    /// Each CPU is a core, unless every node has whole cores of so many `threads`.
    #[must_use]
    pub fn with_threads_per_core(self, threads: usize) -> Self {
        let fits = self.ends.iter().all(|end| usize::from(*end).is_multiple_of(threads));
        Self { threads_per_core: u8::try_from(threads).ok().filter(|_| fits).unwrap_or(1), ..self }
    }

    /// Gives what a load on a node is multiplied by, to compare it with one on the largest node.
    pub(crate) fn weights(&self) -> impl Fn(NodeId) -> f64 {
        let most = self.most_cores();
        move |node| most / self.cpus_of(node).len() as f64
    }

    /// Those of the largest node.
    pub(crate) fn most_cores(&self) -> f64 {
        NodeSet::first(self.nodes).iter().map(|node| self.cpus_of(node).len()).max().unwrap_or(1) as f64
    }

    pub fn threads_per_core(&self) -> usize {
        self.threads_per_core.into()
    }

    /// The CPUs of the core that has `cpu`.
    pub fn core_of(&self, cpu: usize) -> std::ops::Range<usize> {
        let first = cpu - cpu % self.threads_per_core();
        first..first + self.threads_per_core()
    }

    /// That core's number on its node.
    pub fn core_id(&self, cpu: usize) -> usize {
        (cpu - self.siblings(cpu).start) / self.threads_per_core()
    }

    pub fn cpus(self) -> usize {
        self.ends[self.nodes - 1].into()
    }

    pub fn all_cpus(self) -> CpuSet {
        (0..self.cpus()).collect()
    }

    /// A node that has been dealt no CPU shares the one before it.
    pub fn cpus_of(&self, node: NodeId) -> std::ops::Range<usize> {
        let (start, end) = (node.index().checked_sub(1).map_or(0, |before| self.ends[before]), self.ends[node.index()]);
        start.min(end - 1).into()..end.into()
    }

    pub fn node_of(&self, cpu: usize) -> NodeId {
        NodeId::new(self.ends[..self.nodes].partition_point(|end| usize::from(*end) <= cpu))
    }

    /// The CPUs of the node that has `cpu`.
    pub fn siblings(&self, cpu: usize) -> std::ops::Range<usize> {
        self.cpus_of(self.node_of(cpu))
    }

    /// The nodes that have a CPU in `affinity`.
    pub fn nodes_of(self, affinity: &CpuSet) -> NodeSet {
        NodeSet::first(self.nodes).iter().filter(|node| self.cpus_of(*node).any(|cpu| affinity.contains(cpu))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_node_gets_some_of_any_number_of_cpus() {
        let dealt = |counts: &[usize], cpus| {
            let topology = Topology::new(counts).with_cpus(cpus);
            Vec::from_iter(topology.nodes_of(&topology.all_cpus()).iter().map(|node| topology.cpus_of(node)))
        };
        assert_eq!(dealt(&[1, 3], 8), [0..2, 2..8]);
        assert_eq!(dealt(&[4, 4, 4], 4), [0..2, 2..3, 3..4]);
        assert_eq!(dealt(&[1, 1, 1], 2), [0..1, 1..2, 1..2]);
    }
}
