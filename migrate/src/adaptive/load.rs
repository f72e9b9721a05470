//! Evening out the nodes' load. A group moves as one.

use std::collections::BTreeMap;

use dex_comm::{NodeId, NodeSet};
use dex_dsm::ORIGIN;

use super::tuning::{CROWDING, IDLE_DEMAND, MEETING_FROM_AFAR, SETTLING, WORK_BEFORE_YIELDING};
use super::{Balancer, Cause, Profile, SlotIndex};
use crate::{Offer, Topology};

/// Where to move the `offer`, if its node is crowded under these `loads`. The move must leave its target clearly emptier than its
/// source was, so no later move can undo it.
pub(crate) fn relief_for(topology: Topology, loads: &[f64], offer: &Offer) -> Option<NodeId> {
    let before =
        Some(loads[offer.from.index()]).filter(|load| *load > topology.cpus_of(offer.from).len() as f64 + CROWDING)?;
    let weight = topology.weights();
    let crowding = |node: &NodeId| (loads[node.index()] + offer.demand) * weight(*node);
    let emptiest = offer.allowed.iter().min_by(|one, other| crowding(one).total_cmp(&crowding(other)))?;
    (crowding(&emptiest) + CROWDING < before * weight(offer.from)).then_some(emptiest)
}

impl Balancer {
    pub(super) fn profiles<'a>(&'a self, slots: &'a [SlotIndex]) -> impl Iterator<Item = &'a Profile> + Clone {
        slots.iter().filter_map(|slot| self.slots[*slot].thread.as_ref())
    }

    pub(super) fn demand(&self, slots: &[SlotIndex]) -> f64 {
        self.profiles(slots).map(|thread| thread.demand).sum()
    }

    pub(super) fn loads(&self) -> Vec<f64> {
        self.own_loads().iter().zip(&self.background).map(|(own, others)| own + others).collect()
    }

    /// The cores that this process's threads want on each node.
    pub(super) fn own_loads(&self) -> Vec<f64> {
        let mut loads = vec![0.0; self.topology.nodes];
        let threads = self.slots.iter().filter_map(|slot| slot.thread.as_ref());
        threads.for_each(|thread| loads[thread.node.index()] += thread.demand);
        loads
    }

    /// The slots that have a thread, in sets with the same `key`.
    pub(super) fn partition<K: Ord>(&self, key: impl Fn(SlotIndex) -> K) -> Vec<Vec<SlotIndex>> {
        let mut parts = BTreeMap::<K, Vec<SlotIndex>>::new();
        for slot in (0..self.slots.len()).filter(|slot| self.slots[*slot].thread.is_some()) {
            parts.entry(key(slot)).or_default().push(slot);
        }
        parts.into_values().collect()
    }

    /// Each group, and each thread that is in none.
    pub(super) fn units(&self) -> Vec<Vec<SlotIndex>> {
        self.partition(|slot| self.slots[slot].group.ok_or(slot))
    }

    /// Moves those of the threads that may go to `node`.
    pub(super) fn send(&mut self, slots: &[SlotIndex], node: NodeId, cause: Cause) {
        for slot in slots {
            if let Some(thread) = &mut self.slots[*slot].thread
                && thread.node != node
                && thread.allowed.contains(node)
            {
                (thread.node, thread.settled_at, thread.cause) = (node, self.now + SETTLING, cause);
            }
        }
    }

    fn allowed_to_all(&self, slots: &[SlotIndex]) -> NodeSet {
        let is_allowed = |node: &NodeId| self.profiles(slots).all(|thread| thread.allowed.contains(*node));
        self.profiles(slots).take(1).flat_map(|first| first.allowed.iter()).filter(is_allowed).collect()
    }

    pub(super) fn bring_callers_home(&mut self) {
        for unit in self.units() {
            let call_excess: f64 = self.profiles(&unit).map(|thread| thread.call_excess).sum();
            if call_excess > 0.0 && self.allowed_to_all(&unit).contains(ORIGIN) {
                self.send(&unit, ORIGIN, Cause::Calls);
                for slot in unit {
                    let thread = self.slots[slot].thread.as_mut().expect("units are of threads");
                    (thread.is_io_bound, thread.call_excess) = (thread.call_excess > 0.0, -IDLE_DEMAND);
                }
            }
        }
    }

    /// Moves units off nodes that this process crowds by itself. Where only the others crowd one, it is for the job's placer
    /// to say which process makes way.
    pub(super) fn balance(&mut self, cause: Cause) {
        let (mut own, makes_way) = (self.own_loads(), self.recent_work >= WORK_BEFORE_YIELDING);
        let mut loads = if makes_way { self.loads() } else { own.clone() };
        let mut units = self.units();
        units.retain(|unit| {
            self.demand(unit) > IDLE_DEMAND
                && self.profiles(unit).all(|thread| !thread.is_io_bound && thread.settled_at <= self.now)
                && self.profiles(unit).any(|thread| thread.work >= 2 * MEETING_FROM_AFAR)
        });
        // The busiest first, and among those the latest, which leaves the program's first thread with its files.
        units.sort_by_key(|unit| std::cmp::Reverse(((self.demand(unit) * 4.0).round() as u32, unit[0])));
        for unit in units {
            let (demand, from, allowed) = (self.demand(&unit), self.node_of(unit[0]), self.allowed_to_all(&unit));
            let offer = Offer { from, demand, allowed };
            let relief = relief_for(self.topology, &loads, &offer);
            let suits_own = |to: &NodeId| {
                relief_for(self.topology, &own, &Offer { allowed: NodeSet::only(*to), ..offer }).is_some()
            };
            let order = self.order.take_if(|order| order.from == from && allowed.contains(order.to));
            if let Some(to) = order.map(|order| order.to).or(relief.filter(suits_own)) {
                for loads in [&mut own, &mut loads] {
                    loads[from.index()] -= demand;
                    loads[to.index()] += demand;
                }
                self.send(&unit, to, cause);
            } else if makes_way && relief.is_some() {
                self.offer.get_or_insert(offer);
            }
        }
    }

    /// Where a cluster can come together best: on the node of one of its threads, so that some pages stay put, where
    /// most of them may run and most cores are free.
    pub(super) fn meeting_node(&self, cluster: &[SlotIndex]) -> NodeId {
        let mut others = self.loads();
        self.profiles(cluster).for_each(|thread| others[thread.node.index()] -= thread.demand);
        let rank = |node: &NodeId| {
            let excluded = self.profiles(cluster).filter(|thread| !thread.allowed.contains(*node)).count();
            (excluded, (others[node.index()].round() - self.cores(*node)) as i64, *node)
        };
        self.nodes_of(cluster).iter().min_by_key(rank).expect("a cluster has a thread")
    }

    pub(super) fn nodes_of(&self, slots: &[SlotIndex]) -> NodeSet {
        self.profiles(slots).map(|thread| thread.node).collect()
    }

    pub(super) fn node_of(&self, slot: SlotIndex) -> NodeId {
        self.slots[slot].thread.as_ref().expect("the slot has a thread").node
    }
}
