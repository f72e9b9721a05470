//! `--placement adaptive`: threads stay apart while that gets more done than one node could, and come together when
//! not.
//!
//! The policy measures and never predicts. It learns from faults which threads exchange pages ([`sharing`]), and keeps
//! an [`account`] for the whole job and for each such **cluster**. A cluster that loses becomes a **group**, which
//! shares a node ([`groups`]); if the job loses all the same, every thread is **gathered** on the origin. Groups and
//! single threads are moved to even out the [`load`]. Threads that queue for cores are tried apart again by the rule of
//! rent or buy ([`trials`]), so a program that cannot scale loses a bounded share of its time. Their [`pace`] brings a
//! trial forward or puts it off.

mod account;
mod activity;
mod groups;
mod load;
mod pace;
mod sharing;
mod trials;
mod tuning;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dex_comm::{NodeId, NodeSet};
use dex_dsm::{Backoff, ORIGIN};

pub use activity::{Activity, PageWait, Sample};

pub(crate) use load::relief_for;

use crate::{Offer, Order, Report, Tid, Topology};
use account::Account;
use groups::Group;
use pace::Pace;
use sharing::SharingGraph;
use trials::{Budget, Pauses};
use tuning::{
    AWAKE_SHARE_OF_SLEEPERS, BREAK_EVEN, CALL_FROM_AFAR, CROWDING, IDLE_DEMAND, SETTLING, SMOOTHING,
    THREADS_OF_A_CROWD, WORK_BEFORE_YIELDING,
};

type SlotIndex = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Spread,
    Gathered { since: Duration, pauses: Pauses },
}

/// Why the policy moves a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// The whole job lost by being spread.
    Gathered,
    /// Its cluster lost by being apart.
    Joined,
    /// It was together with others, and is tried apart again.
    Trial,
    /// Its node was crowded.
    Balance,
    /// It spent more time on calls to the origin than on computing.
    Calls,
}

#[derive(Clone, Copy, Debug)]
struct Profile {
    /// Of its last move.
    cause: Cause,
    node: NodeId,
    allowed: NodeSet,
    /// The share of a core that it wants.
    demand: f64,
    /// The share of its time that goes to calls, less the share that goes to computing.
    call_excess: f64,
    /// It went to the origin for its calls, and is not moved away to balance load.
    is_io_bound: bool,
    settled_at: Duration,
    /// In all its life. Many threads never compute for as long as moving there and back would take.
    work: Duration,
}

/// A thread takes the lowest free slot, so the k-th thread of each batch inherits what was learnt of the one before.
#[derive(Debug, Default)]
struct Slot {
    thread: Option<Profile>,
    /// Where its last thread worked, and so where its data is.
    last_node: Option<NodeId>,
    group: Option<Group>,
    /// Its share of its cluster's account.
    account: Account,
    /// Between the last two trials of its group.
    pause: Backoff,
}

#[derive(Debug)]
pub struct Balancer {
    topology: Topology,
    may_gather: bool,
    now: Duration,
    phase: Phase,
    slots: Vec<Slot>,
    slot_of: BTreeMap<Tid, SlotIndex>,
    free_slots: BTreeSet<SlotIndex>,
    /// As of the last sample, with the threads that have started and ended since.
    recent_loads: Vec<f64>,
    /// What the job's other processes want of each node.
    background: Vec<f64>,
    /// From the job's placer and for it, for one round.
    order: Option<Order>,
    offer: Option<Offer>,
    /// How long the process has computed, less a share of the time that it has since been idle, and less what its calls
    /// would have cost on another node.
    recent_work: Duration,
    sharing: SharingGraph,
    groups_made: u64,
    /// The whole job's, since it was last gathered.
    account: Account,
    excused_losses: u32,
    /// Between its last two trials.
    pause: Backoff,
    budget: Budget,
    pace: Pace,
    /// The share of the origin's cores that spinners leave to useful work when all threads are there.
    gathered_efficiency: f64,
    gathered_time: Duration,
}

impl Balancer {
    pub fn new(topology: Topology) -> Self {
        Self {
            topology,
            may_gather: true,
            now: Duration::ZERO,
            phase: Phase::Spread,
            slots: Vec::new(),
            slot_of: BTreeMap::new(),
            free_slots: BTreeSet::new(),
            recent_loads: vec![0.0; topology.nodes],
            background: vec![0.0; topology.nodes],
            order: None,
            offer: None,
            recent_work: Duration::ZERO,
            sharing: SharingGraph::default(),
            groups_made: 0,
            account: Account::default(),
            excused_losses: 0,
            pause: Backoff::default(),
            budget: Budget::new(topology.nodes),
            pace: Pace::default(),
            gathered_efficiency: 1.0,
            gathered_time: Duration::ZERO,
        }
    }

    /// `--placement balanced`.
    pub fn that_never_gathers(topology: Topology) -> Self {
        Self { may_gather: false, ..Self::new(topology) }
    }

    /// Chooses the node of a new thread. Until samples say otherwise it is taken to be busy, unless it joins a crowd of
    /// sleepers, which cost least at the origin.
    pub fn handle_start(&mut self, tid: Tid, allowed: NodeSet) -> NodeId {
        let slot = self.free_slots.pop_first().unwrap_or(self.slots.len());
        self.slots.resize_with(self.slots.len().max(slot + 1), Slot::default);
        let will_sleep = self.are_most_asleep() && allowed.contains(ORIGIN);
        let (node, demand) = if will_sleep { (ORIGIN, 0.0) } else { (self.first_node(slot, allowed), 1.0) };
        if self.group_node(slot).is_some_and(|theirs| theirs != node) {
            self.slots[slot].group = None;
        }
        let (call_excess, settled_at) = (-IDLE_DEMAND, self.now);
        self.slots[slot].thread = Some(Profile {
            cause: Cause::Balance,
            node,
            allowed,
            demand,
            call_excess,
            is_io_bound: false,
            settled_at,
            work: Duration::ZERO,
        });
        self.slot_of.insert(tid, slot);
        self.recent_loads[node.index()] += demand;
        node
    }

    pub fn handle_exit(&mut self, tid: Tid) {
        let Some(index) = self.slot_of.remove(&tid) else { return };
        let Some(thread) = self.slots[index].thread.take() else { return };
        self.slots[index].last_node = (self.phase == Phase::Spread).then_some(thread.node);
        self.recent_loads[thread.node.index()] -= thread.demand;
        self.free_slots.insert(index);
    }

    /// Takes a sample of every thread, and the `rest`: what the nodes spent on serving, and what threads did that have
    /// since ended or moved. Gives the moves to make.
    pub fn handle_samples(&mut self, now: Duration, samples: &[Sample], rest: Activity) -> Vec<(Tid, NodeId, Cause)> {
        let window = (now - std::mem::replace(&mut self.now, now)).as_secs_f64().max(1e-6);
        self.sharing.advance(now);
        self.offer = None;
        let mut activities = vec![Activity::default(); self.slots.len()];
        for sample in samples {
            if let Some(&slot) = self.slot_of.get(&sample.tid) {
                activities[slot] = sample.activity;
                self.learn(slot, sample, window);
            }
        }
        let before: Vec<_> = self.slot_of.iter().map(|(tid, slot)| (*tid, *slot, self.node_of(*slot))).collect();
        let total = samples.iter().map(|sample| sample.activity).sum::<Activity>() + rest;
        let idle = Duration::from_secs_f64(window).saturating_sub(total.runnable + total.overhead());
        self.recent_work = (self.recent_work + total.computing)
            .saturating_sub(idle / 4 + CALL_FROM_AFAR * total.calls_at_origin)
            .min(2 * WORK_BEFORE_YIELDING);
        if total.computing.as_secs_f64() < BREAK_EVEN * self.cores(ORIGIN) * window {
            self.budget.pay_rent(window);
        }
        let was_gathered = self.phase != Phase::Spread;
        if self.keeps_busy_threads_together() {
            self.gathered_time += Duration::from_secs_f64(window);
        }
        match self.phase {
            Phase::Spread if !self.may_gather => {}
            Phase::Spread => self.judge(&activities, total, window),
            Phase::Gathered { since, pauses } => self.watch_gathered(since, pauses, total, window),
        }
        if self.phase == Phase::Spread {
            self.bring_callers_home();
            let is_trial = self.try_a_group_apart() || was_gathered;
            self.balance(if is_trial { Cause::Trial } else { Cause::Balance });
        }
        (self.recent_loads, self.order) = (self.loads(), None);
        let moved = before.into_iter().filter(|(_, slot, from)| self.node_of(*slot) != *from);
        moved.filter_map(|(tid, slot, _)| self.slots[slot].thread.map(|it| (tid, it.node, it.cause))).collect()
    }

    /// What the [job's placer](crate::JobPlacer) has to say before the next samples. The `background` is the cores that the other
    /// processes want on each node.
    pub fn handle_job(&mut self, background: Vec<f64>, order: Option<Order>) {
        let changes = background.iter().zip(&self.background).map(|(now, before)| now - before);
        self.recent_loads.iter_mut().zip(changes).for_each(|(load, change)| *load += change);
        (self.background, self.order) = (background, order);
    }

    /// For the job's placer, after samples.
    pub fn report(&self) -> Report {
        Report { loads: self.own_loads(), offer: self.offer }
    }

    /// The cores of the origin that this process would get if all its threads were there.
    fn share_of_origin(&self) -> f64 {
        let (cores, others) = (self.cores(ORIGIN), self.background[0]);
        let own = self.own_loads().iter().sum::<f64>().max(1.0);
        (cores - others).max(cores * own / (own + others))
    }

    /// For how long all busy threads, of which there were several, have been kept on one node because they share.
    pub fn gathered_time(&self) -> Duration {
        self.gathered_time
    }

    fn keeps_busy_threads_together(&self) -> bool {
        let mut busy = self.slots.iter().filter(|slot| slot.thread.is_some_and(|thread| thread.demand > IDLE_DEMAND));
        let Some(first) = busy.next() else { return false };
        let node = |slot: &Slot| slot.thread.map(|thread| thread.node);
        let is_with_first = |slot: &Slot| {
            node(slot) == node(first)
                && (self.phase != Phase::Spread || slot.group.is_some() && slot.group == first.group)
        };
        busy.clone().next().is_some() && busy.all(is_with_first)
    }

    /// Whether spreading has gained so much that samples can be rare.
    pub fn has_ample_credit(&self) -> bool {
        self.account.has_ample_credit()
    }

    fn cores(&self, node: NodeId) -> f64 {
        self.topology.cpus_of(node).len() as f64
    }

    fn are_most_asleep(&self) -> bool {
        let threads = self.slot_of.len();
        threads >= THREADS_OF_A_CROWD * self.topology.cpus()
            && self.recent_loads.iter().sum::<f64>() < AWAKE_SHARE_OF_SLEEPERS * threads as f64
    }

    /// Where the other threads of the slot's group are.
    fn group_node(&self, slot: SlotIndex) -> Option<NodeId> {
        let group = self.slots[slot].group?;
        self.slots.iter().filter(|other| other.group == Some(group)).find_map(|other| Some(other.thread?.node))
    }

    fn first_node(&self, slot: SlotIndex, allowed: NodeSet) -> NodeId {
        let required = if self.phase == Phase::Spread { self.group_node(slot) } else { Some(ORIGIN) };
        if let Some(node) = required.filter(|node| allowed.contains(*node)) {
            return node;
        }
        let (loads, weight) = (&self.recent_loads, self.topology.weights());
        // Whole threads, so that noise does not break ties; those go to the slot's own node and the ones after it.
        let crowding = |node: NodeId, more: f64| ((loads[node.index()].round() + more) * weight(node)) as usize;
        let rank =
            |node: &NodeId| (crowding(*node, 1.0), (node.index() + loads.len() - slot % loads.len()) % loads.len());
        let emptiest = allowed.iter().min_by_key(rank).expect("an affinity has a CPU");
        let is_fit = |before: &NodeId| allowed.contains(*before) && crowding(*before, 0.0) <= crowding(emptiest, 1.0);
        self.slots[slot].last_node.filter(is_fit).unwrap_or(emptiest)
    }

    fn learn(&mut self, index: SlotIndex, sample: &Sample, window: f64) {
        sample.page_waits.iter().for_each(|wait| self.sharing.note_wait(index, *wait));
        let slot = &mut self.slots[index];
        let Some(thread) = &mut slot.thread else { return };
        if thread.allowed != sample.placement.allowed {
            // The program has placed it, perhaps away from its group.
            slot.group = None;
        }
        let Activity { runnable, computing, loading, warming, stalled, calling, .. } = sample.activity;
        let share = |time: Duration| (time.as_secs_f64() / window).min(1.0);
        (thread.node, thread.allowed) = (sample.placement.node, sample.placement.allowed);
        thread.demand += SMOOTHING * (share(runnable + loading + warming + stalled) - thread.demand);
        thread.work += computing;
        thread.call_excess += SMOOTHING * (share(calling) - share(computing) - thread.call_excess);
        // At the origin its calls cost nothing, so what shows a change is that it now computes all the time.
        thread.is_io_bound &= thread.demand < 0.9;
    }

    fn watch_gathered(&mut self, since: Duration, pauses: Pauses, total: Activity, window: f64) {
        // One that its affinity has taken elsewhere may since have been set free.
        self.send(&Vec::from_iter(0..self.slots.len()), ORIGIN, Cause::Gathered);
        let cores = self.cores(ORIGIN);
        let is_crowded = total.runnable.as_secs_f64() > (cores + CROWDING - self.background[0]).max(CROWDING) * window;
        if is_crowded && self.now - since > SETTLING {
            let efficiency = 1.0 - (total.spinning.as_secs_f64() / (cores * window)).min(1.0);
            self.gathered_efficiency += SMOOTHING * (efficiency - self.gathered_efficiency);
            self.pace.note_window(total);
        }
        if is_crowded && self.now - since >= pauses.before(self.pace.outlook()) {
            self.phase = Phase::Spread;
        }
    }
}
