//! Where new threads start. The program's own affinity and migration calls always win over a policy.

use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{NodeId, NodeSet};
use dex_dsm::ORIGIN;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::{Activity, Balancer, Cause, CpuSet, Order, Report, Sample, Tid, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Policy {
    /// The k-th new thread starts on node k mod N, and stays.
    Spread,
    /// Threads go where a [`Balancer`] finds that they get most done.
    Adaptive,
    /// Threads start on the origin, and stay.
    Origin,
    /// Threads start as with `Spread`, and move at random.
    Chaos,
    /// As `Adaptive`, but threads are never brought together for what they share.
    Balanced,
}

impl Policy {
    /// Whether it needs samples of the threads.
    pub fn measures(self) -> bool {
        matches!(self, Self::Adaptive | Self::Balanced)
    }
}

/// Where a thread belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Placement {
    pub node: NodeId,
    /// What `getcpu` says.
    pub cpu: u32,
    /// The nodes that a policy may move it to.
    pub allowed: NodeSet,
}

impl Placement {
    /// Of a thread that has yet to be sent anywhere.
    pub const UNDECIDED: Self = Self { node: ORIGIN, cpu: 0, allowed: NodeSet::EMPTY };

    /// A placement on `node`, on a CPU of `affinity` if the node has one. `turn` spreads threads over the candidates.
    pub fn on(topology: Topology, node: NodeId, affinity: &CpuSet, allowed: NodeSet, turn: usize) -> Self {
        let mut cpus: Vec<_> = topology.cpus_of(node).filter(|cpu| affinity.contains(*cpu)).collect();
        if cpus.is_empty() {
            cpus.extend(topology.cpus_of(node));
        }
        Self { node, cpu: cpus[turn % cpus.len()] as u32, allowed }
    }

    /// This placement under a new affinity. The thread stays where it is if that lets it.
    pub(crate) fn within(self, topology: Topology, tid: Tid, affinity: &CpuSet) -> Self {
        let allowed = topology.nodes_of(affinity);
        if affinity.contains(self.cpu as usize) {
            return Self { allowed, ..self };
        }
        let node = if allowed.contains(self.node) { self.node } else { nth_in_turn(allowed, tid.0 as usize) };
        Self::on(topology, node, affinity, allowed, tid.0 as usize)
    }
}

/// Places new threads, and threads whose affinity changes.
#[derive(Debug)]
pub struct Placer {
    policy: Policy,
    topology: Topology,
    started: usize,
    balancer: Option<Balancer>,
}

impl Placer {
    pub fn new(policy: Policy, topology: Topology) -> Self {
        let balancer = match policy {
            Policy::Adaptive => Some(Balancer::new(topology)),
            Policy::Balanced => Some(Balancer::that_never_gathers(topology)),
            Policy::Spread | Policy::Origin | Policy::Chaos => None,
        };
        Self { policy, topology, started: 0, balancer }
    }

    /// The program's first thread starts on the origin if its affinity lets it.
    pub fn place_first_thread(&mut self, tid: Tid, affinity: &CpuSet) -> Placement {
        let placement =
            Placement::on(self.topology, ORIGIN, affinity, NodeSet::EMPTY, 0).within(self.topology, tid, affinity);
        if let Some(balancer) = &mut self.balancer {
            balancer.handle_start(tid, NodeSet::only(placement.node));
        }
        placement
    }

    /// `affinity`, which the thread inherits, has a CPU of the topology.
    pub fn place_new_thread(&mut self, tid: Tid, affinity: &CpuSet) -> Placement {
        self.started += 1;
        let allowed = self.topology.nodes_of(affinity);
        let node = match (&mut self.balancer, self.policy) {
            (Some(balancer), _) => balancer.handle_start(tid, allowed),
            (None, Policy::Origin) if allowed.contains(ORIGIN) => ORIGIN,
            _ => nth_in_turn(allowed, self.started),
        };
        Placement::on(self.topology, node, affinity, allowed, self.started / allowed.len())
    }

    pub fn note_exit(&mut self, tid: Tid) {
        self.balancer.iter_mut().for_each(|balancer| balancer.handle_exit(tid));
    }

    /// See [`Balancer::handle_samples`].
    pub fn rebalance(&mut self, now: Duration, samples: &[Sample], rest: Activity) -> Vec<(Tid, NodeId, Cause)> {
        self.balancer.as_mut().map_or_else(Vec::new, |balancer| balancer.handle_samples(now, samples, rest))
    }

    /// See [`Balancer::handle_job`].
    pub fn handle_job(&mut self, background: Vec<f64>, order: Option<Order>) {
        if let Some(balancer) = &mut self.balancer {
            balancer.handle_job(background, order);
        }
    }

    /// See [`Balancer::report`].
    pub fn report(&self) -> Report {
        self.balancer.as_ref().map(Balancer::report).unwrap_or_default()
    }

    /// See [`Balancer::gathered_time`].
    pub fn gathered_time(&self) -> Duration {
        self.balancer.as_ref().map_or(Duration::ZERO, Balancer::gathered_time)
    }

    /// See [`Balancer::has_ample_credit`].
    pub fn has_ample_credit(&self) -> bool {
        self.balancer.as_ref().is_some_and(Balancer::has_ample_credit)
    }
}

fn nth_in_turn(nodes: NodeSet, turn: usize) -> NodeId {
    nodes.iter().nth(turn % nodes.len()).expect("an affinity has a CPU")
}

/// The random choices of [`Policy::Chaos`].
#[derive(Debug)]
pub struct Chaos(SmallRng);

impl Chaos {
    /// At first, one system call in this many moves its thread.
    const CALLS_PER_MOVE: u64 = 8;

    pub fn new(seed: u64) -> Self {
        Self(SmallRng::seed_from_u64(seed))
    }

    /// Where a thread goes after a system call, if anywhere. Each of its `moves` so far makes the next less likely, so
    /// that short programs move often and long ones still end.
    pub fn after_call(&mut self, placement: Placement, moves: u64) -> Option<NodeId> {
        (self.0.random_range(0..Self::CALLS_PER_MOVE + moves) == 0).then(|| self.elsewhere(placement))?
    }

    /// Another of the nodes that the thread may run on.
    pub fn elsewhere(&mut self, placement: Placement) -> Option<NodeId> {
        let others = placement.allowed.without(placement.node);
        (!others.is_empty()).then(|| nth_in_turn(others, self.below(others.len())))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn topology() -> Topology {
        Topology::uniform(3, 2)
    }

    fn placements(policy: Policy, affinity: &CpuSet) -> Vec<(usize, u32)> {
        let mut placer = Placer::new(policy, topology());
        (0..6)
            .map(|tid| placer.place_new_thread(Tid(tid), affinity))
            .map(|placement| (placement.node.index(), placement.cpu))
            .collect()
    }

    #[test]
    fn spread_takes_nodes_and_then_cpus_in_turn() {
        assert_eq!(
            placements(Policy::Spread, &topology().all_cpus()),
            [(1, 2), (2, 4), (0, 1), (1, 3), (2, 5), (0, 0)]
        );
    }

    #[test]
    fn inherited_affinity_wins_over_the_policy() {
        assert_eq!(placements(Policy::Origin, &[5].into_iter().collect()), [(2, 5); 6]);
    }

    #[test]
    fn chaos_keeps_to_the_allowed_nodes() {
        let placement = Placer::new(Policy::Chaos, topology()).place_new_thread(Tid(1), &[0, 4].into_iter().collect());
        let mut chaos = Chaos::new(1);
        assert!((0..100).all(|_| chaos.elsewhere(placement) == Some(ORIGIN)));
        assert_eq!(chaos.elsewhere(Placement { allowed: NodeSet::only(placement.node), ..placement }), None);
    }
}
