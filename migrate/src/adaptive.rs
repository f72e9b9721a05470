//! `--placement adaptive`: spread threads while that gets more done than one node could, and gather them when not.
//!
//! The policy never predicts. While threads are **spread** it keeps an account of what they compute against what they
//! would have on the origin alone, where nothing stalls them, and gathers them once that shows a loss. While they
//! are **gathered** and queue for cores, it tries spreading again, after a pause that is long beside what the last
//! try cost and doubles with each failure. So a program that cannot scale loses a bounded share of its time.

use std::collections::BTreeMap;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{NodeId, NodeSet};
use dex_dsm::ORIGIN;

use crate::{Seat, Tid, Topology};

/// Core-seconds that spreading may lose before threads are gathered: a few times what gathering them costs.
const TOLERATED_LOSS: f64 = 0.008;
/// Gains are remembered up to this many core-seconds, so that a short serial phase does not undo a good placement.
const MOST_CREDIT: f64 = 0.05;
/// Spreading must beat one node by this much to count as a gain, since pages also cost their senders time.
const REQUIRED_GAIN: f64 = 1.1;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// The pause is at least this many times what the last try lost.
const PAUSE_PER_LOSS: f64 = 10.0;
/// For each node, at the start and whenever threads are moved apart: time to fetch some thousands of pages singly.
const WARMING_ALLOWANCE: Duration = Duration::from_millis(25);
/// Runnable threads beyond its cores, above which a node counts as crowded.
const CROWDING: f64 = 0.3;
/// Every thread starts with a few calls, which must not make it look as if it did nothing else.
const BENEFIT_OF_DOUBT: f64 = 0.1;
/// The weight of the newest sample in a thread's averages.
const SMOOTHING: f64 = 0.4;
/// A thread that has moved must fetch its pages, and says little about itself until it has.
const SETTLING: Duration = Duration::from_millis(50);

/// How a thread has spent the time since the last sample.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Activity {
    /// Running the program's code, or waiting for a core to do so.
    pub runnable: Duration,
    /// The part of that in which it had a core.
    pub computing: Duration,
    /// Waiting for runs of new pages, or for pages that did not fit. Gathering would not help, so it counts as work.
    pub loading: Duration,
    /// Waiting for single pages that it is seeing for the first time, as a thread does that has just moved.
    pub warming: Duration,
    /// Waiting for other pages, and for futex messages.
    pub stalled: Duration,
    /// Waiting for calls to go to the origin and back.
    pub calling: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub tid: Tid,
    pub seat: Seat,
    pub activity: Activity,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// `account` is the gain over one node, in core-seconds.
    Spread {
        account: f64,
        since: Duration,
    },
    Gathered {
        until: Duration,
    },
}

#[derive(Clone, Copy, Debug)]
struct Profile {
    node: NodeId,
    allowed: NodeSet,
    /// The share of a core that it wants.
    demand: f64,
    /// The share of its time that goes to calls, less the share that goes to computing.
    call_excess: f64,
    /// It went to the origin for its calls, and is not moved away to balance load.
    is_io_bound: bool,
    settled_at: Duration,
    /// Threads take the lowest free slot, so the k-th thread of each batch has the same one.
    slot: usize,
}

#[derive(Debug)]
pub struct Balancer {
    topology: Topology,
    phase: Phase,
    pause: Duration,
    /// How much more warming counts as an investment and not as a loss.
    allowance: Duration,
    now: Duration,
    threads: BTreeMap<Tid, Profile>,
    /// Where each slot's last thread worked, and so where its data is.
    slots: Vec<Option<NodeId>>,
}

impl Balancer {
    pub fn new(topology: Topology) -> Self {
        let phase = Phase::Spread { account: 0.0, since: Duration::ZERO };
        Self {
            topology,
            phase,
            pause: Duration::ZERO,
            allowance: WARMING_ALLOWANCE * topology.nodes as u32,
            now: Duration::ZERO,
            threads: BTreeMap::new(),
            slots: Vec::new(),
        }
    }

    /// Chooses the node of a new thread, and takes it to be busy until samples say otherwise.
    pub fn handle_start(&mut self, tid: Tid, allowed: NodeSet) -> NodeId {
        let mut taken = vec![false; self.slots.len() + 1];
        self.threads.values().for_each(|thread| taken[thread.slot] = true);
        let slot = taken.iter().position(|taken| !taken).expect("the last is free");
        self.slots.resize(self.slots.len().max(slot + 1), None);
        let loads = self.loads();
        // Whole threads, so that noise does not break ties; those go to the slot's own node and the ones after it.
        let rank = |node: &NodeId| {
            (loads[node.index()].round() as usize, (node.index() + loads.len() - slot % loads.len()) % loads.len())
        };
        let emptiest = allowed.iter().min_by_key(rank).expect("an affinity has a CPU");
        let node = match (self.phase, self.slots[slot]) {
            (Phase::Gathered { .. }, _) if allowed.contains(ORIGIN) => ORIGIN,
            (_, Some(before)) if allowed.contains(before) && rank(&before).0 <= rank(&emptiest).0 + 1 => before,
            _ => emptiest,
        };
        let profile = Profile {
            node,
            allowed,
            demand: 1.0,
            call_excess: -BENEFIT_OF_DOUBT,
            is_io_bound: false,
            settled_at: self.now,
            slot,
        };
        self.threads.insert(tid, profile);
        node
    }

    pub fn handle_exit(&mut self, tid: Tid) {
        if let Some(thread) = self.threads.remove(&tid) {
            self.slots[thread.slot] = matches!(self.phase, Phase::Spread { .. }).then_some(thread.node);
        }
    }

    /// Takes a sample of every thread, and what threads that have since ended or moved did. Gives the moves to make.
    pub fn handle_samples(&mut self, now: Duration, samples: &[Sample], departed: Activity) -> Vec<(Tid, NodeId)> {
        let window = (now - std::mem::replace(&mut self.now, now)).as_secs_f64().max(1e-6);
        samples.iter().for_each(|sample| self.update_profile(sample, window));
        let before: Vec<_> = self.threads.iter().map(|(tid, thread)| (*tid, thread.node)).collect();
        let total = samples.iter().fold(departed, |total, sample| total + sample.activity);
        match self.phase {
            Phase::Spread { account, since } => match (account + self.gain(total, window)).min(MOST_CREDIT) {
                account if account < -TOLERATED_LOSS => self.gather(-account, since),
                account => {
                    self.phase = Phase::Spread { account, since };
                    self.bring_callers_home();
                    self.balance();
                }
            },
            Phase::Gathered { until }
                if now >= until
                    && (total.runnable + total.loading).as_secs_f64() > (self.cores() + CROWDING) * window =>
            {
                self.phase = Phase::Spread { account: 0.0, since: now };
                self.balance();
            }
            Phase::Gathered { .. } => {}
        }
        before
            .into_iter()
            .filter_map(|(tid, from)| Some((tid, self.threads[&tid].node)).filter(|(_, to)| *to != from))
            .collect()
    }

    /// Whether spreading has gained so much that samples can be rare.
    pub fn has_ample_credit(&self) -> bool {
        matches!(self.phase, Phase::Spread { account, .. } if account > MOST_CREDIT / 2.0)
    }

    fn cores(&self) -> f64 {
        self.topology.cpus_per_node as f64
    }

    fn update_profile(&mut self, sample: &Sample, window: f64) {
        let Some(thread) = self.threads.get_mut(&sample.tid) else { return };
        let Activity { runnable, computing, loading, warming, stalled, calling } = sample.activity;
        let share = |time: Duration| (time.as_secs_f64() / window).min(1.0);
        (thread.node, thread.allowed) = (sample.seat.node, sample.seat.allowed);
        thread.demand += SMOOTHING * (share(runnable + loading + warming + stalled) - thread.demand);
        thread.call_excess += SMOOTHING * (share(calling) - share(computing) - thread.call_excess);
        // At the origin its calls cost nothing, so what shows a change is that it now computes all the time.
        thread.is_io_bound &= thread.demand < 0.9;
    }

    /// Core-seconds of work in this window beyond what the origin alone would have done.
    fn gain(&mut self, total: Activity, window: f64) -> f64 {
        let invested = total.warming.min(self.allowance);
        self.allowance -= invested;
        let work = (total.computing + total.loading + invested).as_secs_f64();
        let lost = (total.warming - invested + total.stalled + total.calling).as_secs_f64();
        let alone = (work + lost).min(self.cores() * REQUIRED_GAIN * window);
        // No more can be won back than was lost: a shortfall may be other programs' doing.
        (work - alone).max(-lost)
    }

    fn gather(&mut self, loss: f64, spread_since: Duration) {
        // A spread that outlasted the pause before it was no failed try: the program has entered another phase.
        let failed = self.now - spread_since < self.pause.max(SHORTEST_PAUSE) + 4 * WARMING_ALLOWANCE;
        let pause = if failed { self.pause * 2 } else { Duration::ZERO };
        self.pause = pause
            .max(Duration::from_secs_f64(loss / self.cores() * PAUSE_PER_LOSS))
            .clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.phase = Phase::Gathered { until: self.now + self.pause };
        self.slots.fill(None);
        self.threads
            .values_mut()
            .filter(|thread| thread.allowed.contains(ORIGIN))
            .for_each(|thread| thread.node = ORIGIN);
    }

    fn bring_callers_home(&mut self) {
        for thread in
            self.threads.values_mut().filter(|thread| thread.call_excess > 0.0 && thread.allowed.contains(ORIGIN))
        {
            (thread.node, thread.is_io_bound, thread.call_excess) = (ORIGIN, true, -BENEFIT_OF_DOUBT);
            thread.settled_at = self.now + SETTLING;
        }
    }

    fn loads(&self) -> Vec<f64> {
        let mut loads = vec![0.0; self.topology.nodes];
        self.threads.values().for_each(|thread| loads[thread.node.index()] += thread.demand);
        loads
    }

    /// Moves threads off crowded nodes. A move must leave its target clearly emptier than its source was, so no
    /// later move can undo it.
    fn balance(&mut self) {
        let (mut loads, crowded, now) = (self.loads(), self.cores() + CROWDING, self.now);
        let mut movable: Vec<_> =
            self.threads.values_mut().filter(|thread| !thread.is_io_bound && thread.settled_at <= now).collect();
        // The busiest first, and among those the latest, which leaves the program's first thread with its files.
        movable.sort_by_key(|thread| std::cmp::Reverse(((thread.demand * 4.0).round() as u32, thread.slot)));
        for thread in movable.into_iter().filter(|thread| thread.demand > CROWDING / 2.0) {
            let from = thread.node.index();
            let Some(to) =
                thread.allowed.iter().min_by(|one, other| loads[one.index()].total_cmp(&loads[other.index()]))
            else {
                continue;
            };
            if loads[from] > crowded && loads[to.index()] + thread.demand + CROWDING < loads[from] {
                loads[from] -= thread.demand;
                loads[to.index()] += thread.demand;
                (thread.node, thread.settled_at) = (to, now + SETTLING);
                self.allowance = (WARMING_ALLOWANCE + self.pause / 32) * self.topology.nodes as u32;
            }
        }
    }
}

impl std::ops::Add for Activity {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            runnable: self.runnable + other.runnable,
            computing: self.computing + other.computing,
            loading: self.loading + other.loading,
            warming: self.warming + other.warming,
            stalled: self.stalled + other.stalled,
            calling: self.calling + other.calling,
        }
    }
}
