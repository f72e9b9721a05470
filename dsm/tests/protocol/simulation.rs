//! Seeded runs of many threads whose instructions need up to four contested pages at once, with holds on a simulated
//! clock, prefetches, evictions and fenced discards, while messages are delivered in random order.

use std::time::Duration;

use dex_comm::NodeId;
use dex_dsm::coherence::{FenceId, Fill, Lease, Outcome, Progress, Time, Want};
use dex_dsm::{Access, PageMask, PageNumber, PageRange, Pages};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::world::{Bug, World};

/// Across the border of two chunks.
const PAGES: PageRange = PageNumber(60)..PageNumber(68);
const INSTRUCTIONS_PER_THREAD: u64 = 25;
/// Less simulated time than the longest hold, so a run that has to wait one out fails.
const MOST_STEPS: usize = 140_000;

#[derive(Default)]
struct Thread {
    retired: u64,
    /// What the current instruction needs, all at the same moment.
    operands: Vec<(PageNumber, Access)>,
    waiting_since: Option<(Time, Want)>,
    stepping: bool,
    progress: Progress,
}

/// A mapping change, which each node takes part in at a time of its own.
enum Discard {
    None,
    Raising(Vec<NodeId>),
    Dropping(Vec<NodeId>),
    Lifting(Vec<NodeId>),
}

struct Simulation {
    rng: SmallRng,
    now: Time,
    world: World,
    threads: Vec<Thread>,
    discard: Discard,
    discarded: PageRange,
}

fn fill(page: PageNumber) -> Fill {
    if page.chunk() == PAGES.start.chunk() { Fill::Zeros } else { Fill::File }
}

impl Simulation {
    fn nodes(&self) -> Vec<NodeId> {
        (0..self.world.machines.len()).map(NodeId::new).collect()
    }

    fn node_of(&self, thread: usize) -> NodeId {
        NodeId::new(thread % self.world.machines.len())
    }

    fn any_page(&mut self) -> (PageNumber, Access) {
        let access = if self.rng.random() { Access::Read } else { Access::Write };
        (PageNumber(self.rng.random_range(PAGES.start.0..PAGES.end.0)), access)
    }

    fn some_neighbours(&mut self, page: PageNumber) -> PageMask {
        PageMask(self.rng.random::<u64>() & self.rng.random::<u64>()) & page.chunk().mask_of(&PAGES)
    }

    fn is_finished(&self) -> bool {
        self.threads.iter().all(|thread| thread.retired == INSTRUCTIONS_PER_THREAD)
    }

    fn step(&mut self) {
        self.now += Duration::from_micros(self.rng.random_range(0..8));
        let (now, node) = (self.now, NodeId::new(self.rng.random_range(0..self.world.machines.len())));
        let ((page, access), is_busy) = (self.any_page(), !self.is_finished());
        let pages = Pages { chunk: page.chunk(), mask: self.some_neighbours(page) };
        match self.rng.random_range(0..100) {
            0..45 if !self.world.network.is_empty() => {
                let packet = self.world.network.swap_remove(self.rng.random_range(0..self.world.network.len()));
                self.world.deliver(now, packet);
            }
            45..80 => {
                let thread = self.rng.random_range(0..self.threads.len());
                self.run_thread(thread);
            }
            80 if is_busy => self.world.drive(node, |machine| machine.handle_prefetch(now, pages, access, fill(page))),
            81 if is_busy => {
                let target = Some(NodeId::new(self.rng.random_range(0..self.world.machines.len())))
                    .filter(|target| *target != node);
                self.world.drive(node, |machine| _ = machine.handle_eviction(now, pages, fill(page), target));
            }
            82..86 => self.advance_discard(page),
            // Only when the machine has asked for it, as in the real shell.
            _ if self.world.machines[node.index()].poll_timeout().is_some_and(|due| due <= now) => {
                self.world.drive(node, |machine| machine.handle_timeout(now));
            }
            _ => {}
        }
    }

    fn lease(&mut self, thread: usize, holds: Vec<(PageNumber, Lease)>) {
        let now = self.now;
        for (page, lease) in holds {
            self.world.drive(self.node_of(thread), |machine| machine.lease(now, &thread, page, lease));
        }
    }

    fn run_thread(&mut self, index: usize) {
        let (node, now) = (self.node_of(index), self.now);
        if let Some((since, want)) = self.threads[index].waiting_since {
            let Some(place) = self.world.woken.iter().position(|(thread, _)| *thread == index) else { return };
            self.threads[index].waiting_since = None;
            if self.world.woken.remove(place).1 == Outcome::Ready {
                let lease = self.threads[index].progress.obtain(since, now, want.need, want.access);
                self.threads[index].stepping = self.threads[index].progress.is_stuck();
                self.lease(index, vec![(want.need, lease)]);
            }
            return;
        }
        if self.threads[index].retired == INSTRUCTIONS_PER_THREAD {
            return;
        }
        if self.threads[index].operands.is_empty() {
            self.threads[index].operands = (0..self.rng.random_range(1..=4)).map(|_| self.any_page()).collect();
        }
        let thread = &mut self.threads[index];
        match thread.operands.iter().copied().find(|(page, access)| !self.world.allows(node, *page, *access)) {
            Some((need, access)) => {
                let higher = thread.progress.begin(thread.retired, need).map(|page| (page, Lease::OVER)).collect();
                self.lease(index, higher);
                let along =
                    if self.threads[index].progress.is_stuck() { need.mask() } else { self.some_neighbours(need) };
                let want = Want { need, along, access, fill: fill(need) };
                self.threads[index].waiting_since = Some((now, want));
                let wake_timeout = self.threads[index].progress.wake_timeout();
                self.world.drive(node, |machine| machine.handle_fault(now, index, want, wake_timeout));
            }
            None => {
                // A program that races with its own discard may see either contents.
                let is_racing =
                    |page: &PageNumber| matches!(self.discard, Discard::Dropping(_)) && self.discarded.contains(page);
                for (page, access) in thread.operands.drain(..).filter(|(page, _)| !is_racing(page)) {
                    self.world.access(node, page, access);
                }
                thread.retired += 1;
                let holds =
                    if std::mem::take(&mut thread.stepping) { thread.progress.retire().collect() } else { Vec::new() };
                self.lease(index, holds);
            }
        }
    }

    fn advance_discard(&mut self, page: PageNumber) {
        let (range, everyone, fence) = (self.discarded.clone(), self.nodes(), FenceId(1));
        let is_busy = !self.is_finished();
        match &mut self.discard {
            Discard::None if is_busy && self.rng.random_ratio(1, 20) => {
                (self.discard, self.discarded) = (Discard::Raising(everyone), page..page + 3);
                self.world.quiet_reports = 0;
            }
            Discard::None => {}
            Discard::Raising(left) => match left.pop() {
                Some(node) => self.world.drive(node, |machine| machine.raise_fence(fence, range)),
                None if self.world.quiet_reports == everyone.len() => self.discard = Discard::Dropping(everyone),
                None => {}
            },
            Discard::Dropping(left) => match left.pop() {
                Some(node) => {
                    self.world.drive(node, |machine| machine.discard(&range));
                    self.world.frames.retain(|(page, holder), _| *holder != node || !range.contains(page));
                }
                None => {
                    self.world.written.retain(|page| !range.contains(page));
                    self.discard = Discard::Lifting(everyone);
                }
            },
            Discard::Lifting(left) => match left.pop() {
                Some(node) => self.world.drive(node, |machine| machine.lift_fence(fence)),
                None => self.discard = Discard::None,
            },
        }
    }
}

fn simulate(seed: u64, bug: Option<Bug>) -> Result<(), &'static str> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let nodes = rng.random_range(2..=6);
    let threads = (0..nodes * rng.random_range(1..=2)).map(|_| Thread::default()).collect();
    let world = World::new(nodes, bug);
    let mut simulation = Simulation { rng, now: Time::ZERO, world, threads, discard: Discard::None, discarded: PAGES };
    for _ in 0..MOST_STEPS {
        simulation.step();
        simulation.world.violation.map_or(Ok(()), Err)?;
        if simulation.is_finished() && simulation.world.is_settled() {
            return Ok(());
        }
    }
    Err("a request did not end")
}

/// `DEX_SEEDS` asks for a longer run.
#[test]
fn every_instruction_completes_and_sees_the_latest_write() {
    for seed in 0..std::env::var("DEX_SEEDS").map_or(500, |seeds| seeds.parse().unwrap()) {
        assert_eq!(simulate(seed, None), Ok(()), "seed {seed}");
    }
}

#[test]
fn planted_bugs_are_found() {
    for (bug, symptom) in [
        (Bug::WriterDoesNotWait, "a writable page has another copy"),
        (Bug::SharedWithoutProtection, "a writable page has another copy"),
        (Bug::LostDone, "a request did not end"),
        (Bug::TargetForgotten, "a request did not end"),
        (Bug::UpgradeOvertaken, "a writable page has another copy"),
    ] {
        assert!((0..50).any(|seed| simulate(seed, Some(bug)) == Err(symptom)), "{bug:?} went unnoticed");
    }
}
