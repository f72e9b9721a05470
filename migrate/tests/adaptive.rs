//! The adaptive policy on simulated workloads, with one core a node.

use std::time::Duration;

use dex_comm::{NodeId, NodeSet};
use dex_migrate::{Activity, Balancer, Sample, Seat, Tid, Topology};

const WINDOW: Duration = Duration::from_millis(5);
const WINDOWS_PER_SECOND: usize = 200;

#[derive(Clone, Copy, PartialEq)]
enum Behaviour {
    Computes,
    /// Stalls nine tenths of the time unless all such threads are on one node.
    Fights,
    /// Spends nine tenths of its time on calls, unless it is at the origin.
    DoesIo,
    Sleeps,
}
use Behaviour::*;

struct Job {
    balancer: Balancer,
    everywhere: NodeSet,
    /// The behaviour and seat of the thread with each id.
    threads: Vec<(Behaviour, Seat)>,
    now: Duration,
    moves: usize,
}

impl Job {
    fn new(nodes: usize, behaviours: &[Behaviour]) -> Self {
        let (balancer, everywhere) = (Balancer::new(Topology { nodes, cpus_per_node: 1 }), NodeSet::first(nodes));
        let mut job = Self { balancer, everywhere, threads: Vec::new(), now: Duration::ZERO, moves: 0 };
        behaviours.iter().for_each(|behaviour| job.start(*behaviour, everywhere));
        job
    }

    fn start(&mut self, behaviour: Behaviour, allowed: NodeSet) {
        let node = self.balancer.handle_start(Tid(self.threads.len() as i32), allowed);
        self.threads.push((behaviour, Seat { node, cpu: 0, allowed }));
    }

    fn nodes(&self) -> Vec<usize> {
        self.threads.iter().map(|(_, seat)| seat.node.index()).collect()
    }

    fn activity(&self, behaviour: Behaviour, node: NodeId) -> Activity {
        let fighters: NodeSet =
            self.threads.iter().filter(|(other, _)| *other == Fights).map(|(_, seat)| seat.node).collect();
        let sharing =
            self.threads.iter().filter(|(other, seat)| seat.node == node && [Computes, Fights].contains(other)).count();
        let (tenth, none) = (WINDOW / 10, Activity::default());
        match behaviour {
            Fights if fighters.len() > 1 => Activity { runnable: tenth, computing: tenth, stalled: tenth * 9, ..none },
            Computes | Fights => Activity { runnable: WINDOW, computing: WINDOW / sharing as u32, ..none },
            DoesIo if node.index() != 0 => Activity { runnable: tenth, computing: tenth, calling: tenth * 9, ..none },
            DoesIo => Activity { runnable: tenth * 2, computing: tenth * 2, ..none },
            Sleeps => none,
        }
    }

    /// Gives the cores' worth of work that was done.
    fn run(&mut self, seconds: usize) -> f64 {
        let mut work = Duration::ZERO;
        for _ in 0..seconds * WINDOWS_PER_SECOND {
            self.now += WINDOW;
            let sample = |(index, &(behaviour, seat)): (usize, &(Behaviour, Seat))| Sample {
                tid: Tid(index as i32),
                seat,
                activity: self.activity(behaviour, seat.node),
            };
            let samples: Vec<_> = self.threads.iter().enumerate().map(sample).collect();
            work += samples.iter().map(|sample| sample.activity.computing).sum();
            for (tid, node) in self.balancer.handle_samples(self.now, &samples, Activity::default()) {
                let seat = &mut self.threads[tid.0 as usize].1;
                assert!(seat.allowed.contains(node));
                (seat.node, self.moves) = (node, self.moves + 1);
            }
        }
        work.as_secs_f64() / seconds as f64
    }

    fn change(&mut self, from: Behaviour, to: Behaviour) {
        self.threads.iter_mut().filter(|(behaviour, _)| *behaviour == from).for_each(|(behaviour, _)| *behaviour = to);
    }
}

#[test]
fn independent_threads_get_a_node_each_and_stay() {
    let mut job = Job::new(4, &[Sleeps, Computes, Computes, Computes, Computes]);
    assert!(job.run(5) > 3.99);
    assert_eq!(job.moves, 0);
}

#[test]
fn an_uneven_number_of_threads_does_not_go_round() {
    let mut job = Job::new(2, &[Computes; 5]);
    assert!(job.run(5) > 1.99);
    assert_eq!(job.moves, 0);
}

#[test]
fn busy_threads_that_started_together_are_parted() {
    let mut job = Job::new(2, &[Sleeps, Computes, Sleeps, Computes]);
    assert_eq!(job.nodes(), [0, 1, 0, 1]);
    assert!(job.run(5) > 1.98);
    assert_eq!(job.moves, 1);
}

#[test]
fn fighting_threads_run_about_as_fast_as_on_one_node_without_oscillating() {
    let mut job = Job::new(4, &[Sleeps, Fights, Fights, Fights, Fights]);
    assert!(job.run(1) > 0.9);
    job.run(9);
    job.moves = 0;
    assert!(job.run(20) > 0.99);
    assert!(job.moves <= 36, "{} moves", job.moves);
}

#[test]
fn threads_spread_again_when_the_fighting_ends() {
    let mut job = Job::new(4, &[Fights; 4]);
    job.run(10);
    job.change(Fights, Computes);
    job.run(5);
    assert!(job.run(1) > 3.99);
    job.change(Computes, Fights);
    assert!(job.run(1) > 0.85);
}

#[test]
fn a_thread_that_does_io_goes_to_the_origin_while_the_others_stay_spread() {
    let mut job = Job::new(3, &[Computes, DoesIo, Computes, Computes]);
    job.run(2);
    let nodes = job.nodes();
    assert_eq!(nodes[1], 0);
    assert_eq!([0, 2, 3].map(|index| NodeId::new(nodes[index])).into_iter().collect::<NodeSet>(), job.everywhere);
}

#[test]
fn a_pinned_thread_is_never_moved() {
    let mut job = Job::new(2, &[Fights]);
    job.start(Fights, NodeSet::only(NodeId::new(1)));
    job.run(2);
    assert_eq!(job.nodes()[1], 1);
}

#[test]
fn each_batch_of_threads_starts_where_the_last_one_left_its_data() {
    let mut job = Job::new(2, &[Sleeps, Computes, Sleeps, Computes]);
    job.run(1);
    let before = job.nodes();
    [2, 1, 3].into_iter().for_each(|tid| job.balancer.handle_exit(Tid(tid)));
    let after = [11, 12, 13].map(|tid| job.balancer.handle_start(Tid(tid), job.everywhere).index());
    assert_eq!(after, before[1..]);
    assert_ne!(after, [1, 0, 1], "that is where they would start with no history");
}
