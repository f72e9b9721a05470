//! A simulated job: threads that behave in a few typical ways, on nodes of equal cores, under the real policy.

use std::time::Duration;

use dex_comm::{NodeId, NodeSet};
use dex_dsm::PageNumber;
use dex_migrate::{Activity, Balancer, Placement, Sample, Tid, Topology};

const WINDOW: Duration = Duration::from_millis(5);
const WINDOWS_PER_SECOND: usize = 200;
/// Every team also touches this page now and then, as threads do a log or an allocator.
const COMMON_PAGE: PageNumber = PageNumber(1000);

#[derive(Clone, Copy, PartialEq)]
pub enum Behaviour {
    Computes,
    /// Stalls nearly all the time on its team's page, unless the whole team is on one node.
    Fights(u64),
    /// The same, and waits for the others this many times in a window.
    Meets(u32),
    /// As `Fights`, on so many pages that no two threads report the same one.
    FightsEverywhere,
    /// While its team is apart, waits for pages two fifths of the time and spins at a barrier for most of the rest.
    SpinsAtBarrier(u64),
    /// Stalls a twentieth of the time while its team is apart.
    SharesLittle(u64),
    /// Away from the origin, it must first fetch its data, which takes this many milliseconds. Then it only computes.
    Loads(u64),
    /// Spends nine tenths of its time on calls, unless it is at the origin.
    DoesIo,
    Sleeps,
}
use Behaviour::*;

pub struct Job {
    pub balancer: Balancer,
    pub everywhere: NodeSet,
    pub moves: usize,
    topology: Topology,
    /// The behaviour and placement of the thread with each id.
    threads: Vec<(Behaviour, Placement)>,
    now: Duration,
    /// The time that threads have spent fetching their data.
    loaded: Duration,
}

impl Job {
    pub fn new(nodes: usize, behaviours: &[Behaviour]) -> Self {
        Self::on(Topology::uniform(nodes, 1), behaviours)
    }

    pub fn on(topology: Topology, behaviours: &[Behaviour]) -> Self {
        Self::under(Balancer::new(topology), topology, behaviours)
    }

    pub fn under(balancer: Balancer, topology: Topology, behaviours: &[Behaviour]) -> Self {
        let everywhere = NodeSet::first(topology.nodes);
        let mut job = Self {
            balancer,
            everywhere,
            moves: 0,
            topology,
            threads: Vec::new(),
            now: Duration::ZERO,
            loaded: Duration::ZERO,
        };
        behaviours.iter().for_each(|behaviour| job.start(*behaviour, everywhere));
        job
    }

    pub fn start(&mut self, behaviour: Behaviour, allowed: NodeSet) {
        let node = self.balancer.handle_start(Tid(self.threads.len() as i32), allowed);
        self.threads.push((behaviour, Placement { node, cpu: 0, allowed }));
    }

    pub fn nodes(&self) -> Vec<usize> {
        self.threads.iter().map(|(_, placement)| placement.node.index()).collect()
    }

    pub fn nodes_of(&self, behaviour: Behaviour) -> NodeSet {
        self.threads.iter().filter(|(other, _)| *other == behaviour).map(|(_, placement)| placement.node).collect()
    }

    /// As its affinity does.
    pub fn place(&mut self, thread: usize, node: NodeId, allowed: NodeSet) {
        self.threads[thread].1 = Placement { node, cpu: 0, allowed };
    }

    pub fn change(&mut self, from: Behaviour, to: Behaviour) {
        self.threads.iter_mut().filter(|(behaviour, _)| *behaviour == from).for_each(|(behaviour, _)| *behaviour = to);
    }

    fn activity(&self, behaviour: Behaviour, node: NodeId) -> Activity {
        let is_busy = |other: &Behaviour| ![DoesIo, Sleeps].contains(other);
        let neighbours =
            self.threads.iter().filter(|(other, placement)| placement.node == node && is_busy(other)).count();
        let core_share = (self.topology.cpus_of(node).len() as f64 / neighbours as f64).min(1.0);
        let working = |share: f64| Activity {
            runnable: WINDOW.mul_f64(share),
            computing: WINDOW.mul_f64(share.min(core_share)),
            ..Activity::default()
        };
        let stalling = |share: f64| Activity { stalled: WINDOW.mul_f64(share), ..working(1.0 - share) };
        let team = self.nodes_of(behaviour);
        // However many threads fight, only one has the page at a time.
        let fighting = 1.0 - 0.2 / self.threads.iter().filter(|(other, _)| *other == behaviour).count() as f64;
        match behaviour {
            Fights(_) | FightsEverywhere if team.len() > 1 => stalling(fighting),
            Meets(meetings) => Activity { meetings, ..if team.len() > 1 { stalling(fighting) } else { working(1.0) } },
            SpinsAtBarrier(_) if team.len() > 1 => Activity {
                stalled: WINDOW.mul_f64(0.4),
                spinning: WINDOW.mul_f64(fighting - 0.4),
                ..working(1.0 - fighting)
            },
            SharesLittle(_) if team.len() > 1 => stalling(0.05),
            Loads(millis) if node.index() != 0 && self.loaded < Duration::from_millis(millis) => {
                Activity { loading: WINDOW.mul_f64(0.9), ..working(0.1) }
            }
            // The origin serves them meanwhile.
            Loads(millis) if team.len() > 1 && self.loaded < Duration::from_millis(millis) => {
                Activity { serving: WINDOW.mul_f64(0.4), ..working(0.6) }
            }
            DoesIo if node.index() != 0 => Activity { calling: WINDOW.mul_f64(0.9), ..working(0.1) },
            DoesIo => working(0.2),
            Sleeps => Activity::default(),
            _ => working(1.0),
        }
    }

    fn sample(&self, index: usize) -> Sample {
        let (behaviour, placement) = self.threads[index];
        let activity = self.activity(behaviour, placement.node);
        let page_waits = match behaviour {
            _ if activity.stalled.is_zero() => Vec::new(),
            Fights(team) | SpinsAtBarrier(team) | SharesLittle(team) => {
                vec![(PageNumber(team), activity.stalled), (COMMON_PAGE, activity.stalled / 50)]
            }
            _ => vec![(PageNumber(self.now.as_micros() as u64 + index as u64), activity.stalled / 100)],
        };
        Sample { tid: Tid(index as i32), placement, activity, page_waits }
    }

    /// Gives the cores' worth of work that was done.
    pub fn run(&mut self, seconds: usize) -> f64 {
        self.run_for(seconds * WINDOWS_PER_SECOND).as_secs_f64() / seconds as f64
    }

    /// Gives the work that was done.
    pub fn run_for(&mut self, windows: usize) -> Duration {
        let mut work = Duration::ZERO;
        for _ in 0..windows {
            self.now += WINDOW;
            let samples: Vec<_> = (0..self.threads.len()).map(|index| self.sample(index)).collect();
            work += samples.iter().map(|sample| sample.activity.computing).sum();
            self.loaded += samples.iter().map(|sample| sample.activity.loading).sum();
            for (tid, node, _) in self.balancer.handle_samples(self.now, &samples, Activity::default()) {
                let placement = &mut self.threads[tid.0 as usize].1;
                assert!(placement.allowed.contains(node));
                (placement.node, self.moves) = (node, self.moves + 1);
            }
        }
        work
    }
}
