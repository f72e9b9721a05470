//! The one placer of a job with several processes. It decides which makes way for the others, and where to.
//!
//! A process's [`Balancer`](crate::Balancer) parts and gathers its own threads. It tells this placer when its load changes, and
//! **offers** what it could move off a node that others crowd. The placer takes an offer by an [`Order`], and counts the load as
//! moved at once, so processes never rush to the same empty node. Nothing here depends on time or on processes without news.

use std::collections::BTreeMap;

use dex_comm::{NodeId, NodeSet};

use crate::Topology;
use crate::adaptive::relief_for;

/// A thread or a group that could leave its node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Offer {
    pub from: NodeId,
    /// In cores.
    pub demand: f64,
    pub allowed: NodeSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    pub from: NodeId,
    pub to: NodeId,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// The cores that the process's threads want on each node.
    pub loads: Vec<f64>,
    pub offer: Option<Offer>,
}

/// `P` names a process.
#[derive(Debug)]
pub struct JobPlacer<P> {
    topology: Topology,
    totals: Vec<f64>,
    loads: BTreeMap<P, Vec<f64>>,
    offers: BTreeMap<P, Offer>,
}

impl<P: Copy + Ord> JobPlacer<P> {
    pub fn new(topology: Topology) -> Self {
        Self { topology, totals: vec![0.0; topology.nodes], loads: BTreeMap::new(), offers: BTreeMap::new() }
    }

    /// In place of the last. That of a process which sleeps or has ended is empty.
    pub fn handle_report(&mut self, process: P, Report { loads, offer }: Report) {
        let before = self.loads.remove(&process).unwrap_or_default();
        self.totals.iter_mut().zip(before).for_each(|(total, load)| *total -= load);
        self.totals.iter_mut().zip(&loads).for_each(|(total, load)| *total += load);
        self.offers.remove(&process);
        if loads.iter().any(|load| *load > 0.0) {
            self.loads.insert(process, loads);
            self.offers.extend(offer.map(|offer| (process, offer)));
        }
    }

    /// Each process must answer its order with a report, whether or not it has obeyed. The last in order go first.
    pub fn take_orders(&mut self) -> Vec<(P, Order)> {
        let mut orders = Vec::new();
        for (process, offer) in self.offers.iter().rev() {
            let Some(to) = relief_for(self.topology, &self.totals, offer) else { continue };
            for loads in self.loads.get_mut(process).into_iter().chain([&mut self.totals]) {
                loads[offer.from.index()] -= offer.demand;
                loads[to.index()] += offer.demand;
            }
            orders.push((*process, Order { from: offer.from, to }));
        }
        orders.iter().for_each(|(process, _)| _ = self.offers.remove(process));
        orders
    }

    /// What all processes want of each node.
    pub fn totals(&self) -> &[f64] {
        &self.totals
    }

    /// Those that have a load.
    pub fn processes(&self) -> impl Iterator<Item = P> {
        self.loads.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn busy_on(node: usize, nodes: usize) -> Report {
        let loads = (0..nodes).map(|other| f64::from(other == node)).collect();
        Report { loads, offer: Some(Offer { from: NodeId::new(node), demand: 1.0, allowed: NodeSet::first(nodes) }) }
    }

    #[test]
    fn processes_that_offer_at_once_do_not_rush_to_one_node() {
        let mut placer = JobPlacer::new(Topology::uniform(4, 1));
        (0..8).for_each(|process| placer.handle_report(process, busy_on(0, 4)));
        let orders = placer.take_orders();
        assert_eq!((orders.len(), placer.totals()), (6, &[2.0; 4][..]));
        orders.into_iter().for_each(|(process, order)| placer.handle_report(process, busy_on(order.to.index(), 4)));
        assert_eq!((placer.take_orders(), placer.totals()), (Vec::new(), &[2.0; 4][..]));
    }

    #[test]
    fn an_offer_stands_until_a_node_falls_empty() {
        let mut placer = JobPlacer::new(Topology::uniform(2, 1));
        [0, 0, 1].into_iter().enumerate().for_each(|(process, node)| placer.handle_report(process, busy_on(node, 2)));
        assert_eq!(placer.take_orders(), []);
        placer.handle_report(2, Report::default());
        assert_eq!(placer.take_orders(), [(1, Order { from: NodeId::new(0), to: NodeId::new(1) })]);
        assert_eq!(Vec::from_iter(placer.processes()), [0, 1]);
    }

    #[test]
    fn an_order_that_is_not_obeyed_leaves_no_trace() {
        let mut placer = JobPlacer::new(Topology::uniform(2, 1));
        (0..2).for_each(|process| placer.handle_report(process, busy_on(0, 2)));
        let [(process, _)] = placer.take_orders()[..] else { panic!("one of two is to move") };
        placer.handle_report(process, Report { offer: None, ..busy_on(0, 2) });
        assert_eq!(placer.totals(), [2.0, 0.0]);
    }
}
