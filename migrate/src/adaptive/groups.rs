//! Bringing together the threads that lose by being apart, and trying them apart again.

use std::time::Duration;

use dex_comm::NodeId;
use dex_dsm::ORIGIN;

use super::account::{Account, Capacity};
use super::tuning::{CROWDING, IDLE_DEMAND, MOST_EXCUSED_LOSSES, TOLERATED_CLUSTER_OVERHEAD};
use super::{Activity, Balancer, Cause, Phase, SlotIndex};

/// Threads that stay on one node. Each of them has a copy of this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Group {
    /// Tells groups apart.
    number: u64,
    next_trial: Duration,
}

impl Balancer {
    /// The sets of threads that are in one group or exchange many pages.
    fn clusters(&self) -> Vec<Vec<SlotIndex>> {
        let mut clusters = self.sharing.clusters(self.slots.len());
        for unit in self.units() {
            unit.iter().for_each(|slot| _ = clusters.union(unit[0], *slot));
        }
        self.partition(|slot| clusters.find(slot))
    }

    /// Posts a window to the accounts of the job and of each cluster, and joins the threads of those that lose.
    /// `activities` has each slot's part of `total`.
    pub(super) fn judge(&mut self, activities: &[Activity], total: Activity, window: f64) {
        let work_of_a_core = window * self.gathered_efficiency;
        let capacity = |cores: f64| Capacity { cores, work: cores * work_of_a_core };
        let at_origin = Capacity { cores: self.cores(ORIGIN), ..capacity(self.share_of_origin()) };
        self.account.post(Account::of_window(total, 0.0, at_origin), 1);
        let job_loses = self.account.is_overdrawn(self.budget.stake());

        let mut clusters = self.clusters();
        clusters.retain(|cluster| self.demand(cluster) > IDLE_DEMAND);
        // On a small origin, even the whole job does better to meet elsewhere.
        let is_whole_job = clusters.len() == 1
            && self.cores(ORIGIN) == self.topology.most_cores()
            && self.profiles(&clusters[0]).all(|it| it.allowed.contains(ORIGIN));
        clusters.retain(|cluster| !is_whole_job && self.nodes_of(cluster).len() > 1);
        let mut has_joined = false;
        for cluster in clusters {
            let activity: Activity = cluster.iter().map(|slot| activities[*slot]).sum();
            let cores = self.nodes_of(&cluster).iter().map(|node| self.cores(node)).fold(0.0, f64::max);
            let gain = Account::of_window(activity, TOLERATED_CLUSTER_OVERHEAD, capacity(cores));
            cluster.iter().for_each(|slot| self.slots[*slot].account.post(gain, cluster.len()));
            let account: Account = cluster.iter().map(|slot| self.slots[*slot].account).sum();
            if job_loses || account.is_overdrawn(self.budget.stake()) {
                has_joined |= self.join(&cluster, account);
            }
        }
        match job_loses {
            // What the job has lost may all have been these clusters' doing. If new ones keep forming, it was not.
            true if has_joined && self.excused_losses < MOST_EXCUSED_LOSSES => {
                (self.account, self.excused_losses) = (Account::default(), self.excused_losses + 1);
            }
            true => self.gather(),
            false if Account::of_window(total, TOLERATED_CLUSTER_OVERHEAD, at_origin).cost() == 0.0 => {
                self.excused_losses = 0;
            }
            false => {}
        }
    }

    /// Makes a group of a cluster. Says whether that moves any thread.
    fn join(&mut self, cluster: &[SlotIndex], account: Account) -> bool {
        let node = self.meeting_node(cluster);
        if self.profiles(cluster).all(|thread| thread.node == node || !thread.allowed.contains(node)) {
            return false;
        }
        self.send(cluster, node, Cause::Joined);
        let mut pause = cluster.iter().map(|slot| self.slots[*slot].pause).max().unwrap_or_default();
        let next_trial = self.now + self.budget.end_trial(account, &mut pause).usual;
        self.groups_made += 1;
        let group = Group { number: self.groups_made, next_trial };
        for index in cluster {
            let is_member = self.node_of(*index) == node;
            let slot = &mut self.slots[*index];
            (slot.group, slot.pause, slot.account) = (is_member.then_some(group), pause, Account::default());
        }
        true
    }

    /// Brings every thread to the origin, for losses that no cluster explains or that come from a cluster of all.
    fn gather(&mut self) {
        let account = std::mem::take(&mut self.account);
        self.excused_losses = 0;
        self.pace.end_trial(account.has_paid());
        self.phase = Phase::Gathered { since: self.now, pauses: self.budget.end_trial(account, &mut self.pause) };
        self.send(&Vec::from_iter(0..self.slots.len()), ORIGIN, Cause::Gathered);
        for slot in &mut self.slots {
            (slot.group, slot.last_node, slot.account) = (None, None, Account::default());
        }
    }

    /// Dissolves one group that is due for a trial, wants more cores than a node has, and could find some. Says whether
    /// there was one.
    pub(super) fn try_a_group_apart(&mut self) -> bool {
        let has_room =
            self.loads().iter().enumerate().any(|(node, load)| *load < self.cores(NodeId::new(node)) - CROWDING);
        if !has_room {
            return false;
        }
        let due_at = |unit: &Vec<SlotIndex>| self.slots[unit[0]].group.map(|group| group.next_trial);
        let due = self.units().into_iter().filter(|unit| due_at(unit).is_some_and(|due| due <= self.now));
        let is_cramped = |unit: &Vec<SlotIndex>| self.demand(unit) > self.cores(self.node_of(unit[0])) + CROWDING;
        let Some(unit) = due.filter(is_cramped).min_by_key(due_at) else { return false };
        let group = self.slots[unit[0]].group;
        self.slots.iter_mut().filter(|slot| slot.group == group).for_each(|slot| slot.group = None);
        true
    }
}
