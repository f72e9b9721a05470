//! The shipping coherence and futex machines on simulated nodes, whose threads take no time to compute.
//!
//! A message needs its lane, a poller, and the lock of its shard or of the futex queues, all for as long as its actions
//! take. Waiting threads do not poll here, though real ones do. All memory starts as zeros and is never unmapped.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use dex_comm::{Lane, NodeId};
use dex_dsm::coherence::{self, Action, Fill, Lease, Time, Want};
use dex_dsm::{Chunk, Sharding};
use dex_futex::{MATCH_ANY, Outcome, Ticket};
use serde::Serialize;

use super::script::{Operation, Script};

/// A 100 Gbit/s RDMA network.
const LATENCY: Duration = Duration::from_nanos(2000);
const PER_EVENT: Duration = Duration::from_nanos(500);
const PER_PAGE_SENT: Duration = Duration::from_nanos(330);
const PER_PAGE_MAPPED: Duration = Duration::from_nanos(1300);
/// Taking a right away interrupts the node's other cores.
const TLB_SHOOTDOWN: Duration = Duration::from_micros(8);
const TRAP: Duration = Duration::from_micros(3);

#[derive(Default, Serialize)]
pub struct Figures {
    pub faults: u64,
    pub pages_moved: u64,
    pub futex_calls: u64,
    pub seconds: f64,
    pub mean_wait_us: f64,
    /// Shares of the time, on the node where each is largest.
    pub busiest_pollers: f64,
    pub busiest_futex_home: f64,
}

enum Event {
    Begin(usize),
    End(usize),
    Pages { from: NodeId, to: NodeId, message: coherence::Message },
    Futex { from: NodeId, to: NodeId, message: dex_futex::Message },
}

/// What one thread uses at a time.
struct Serial<M> {
    machine: M,
    free_at: Time,
}

struct Node {
    shards: Vec<Serial<coherence::Machine<usize>>>,
    futexes: Serial<dex_futex::Machine>,
    pollers_free_at: Vec<Time>,
    polling_time: Duration,
    futex_time: Duration,
}

pub struct Cluster<'a> {
    script: &'a Script,
    sharding: Sharding,
    nodes: Vec<Node>,
    lanes_free_at: HashMap<(NodeId, NodeId, bool), Time>,
    /// By time, and then by the order in which they were made.
    events: BTreeMap<(Time, u64), Event>,
    events_made: u64,
    futex_steps: HashMap<Ticket, usize>,
    figures: Figures,
}

impl<'a> Cluster<'a> {
    pub fn new(script: &'a Script, sharding: Sharding, pollers: usize) -> Self {
        let shard = |id| Serial { machine: coherence::Machine::new(id, script.nodes), free_at: Time::ZERO };
        let node = |id| Node {
            shards: (0..sharding.shards()).map(|_| shard(id)).collect(),
            futexes: Serial {
                machine: dex_futex::Machine::new(id, dex_futex::homes_among(script.nodes)),
                free_at: Time::ZERO,
            },
            pollers_free_at: vec![Time::ZERO; pollers],
            polling_time: Duration::ZERO,
            futex_time: Duration::ZERO,
        };
        Self {
            script,
            sharding,
            nodes: (0..script.nodes).map(NodeId::new).map(node).collect(),
            lanes_free_at: HashMap::new(),
            events: BTreeMap::new(),
            events_made: 0,
            futex_steps: HashMap::new(),
            figures: Figures::default(),
        }
    }

    pub fn run(mut self) -> Figures {
        let steps = &self.script.steps;
        let mut awaited: Vec<_> = steps.iter().map(|step| step.predecessors).collect();
        let (mut began, mut waited, mut ended, mut end) = (vec![Time::ZERO; steps.len()], Time::ZERO, 0, Time::ZERO);
        (0..steps.len()).filter(|step| awaited[*step] == 0).for_each(|step| self.at(Time::ZERO, Event::Begin(step)));
        while let Some(((now, _), event)) = self.events.pop_first() {
            match event {
                Event::Begin(step) => {
                    began[step] = now;
                    self.begin(now + TRAP, step);
                }
                Event::End(step) => {
                    (ended, end) = (ended + 1, now);
                    if let Operation::Fault { page, .. } = steps[step].operation {
                        waited += now - began[step];
                        self.drive_shard(now, steps[step].node, page.chunk(), |machine, now| {
                            machine.lease(now, &step, page, Lease::OVER);
                        });
                    }
                    for &next in &steps[step].successors {
                        awaited[next] -= 1;
                        if awaited[next] == 0 {
                            self.at(now, Event::Begin(next));
                        }
                    }
                }
                Event::Pages { from, to, message } => {
                    let lane = if message.contents().is_some() { Lane::Bulk } else { Lane::Control };
                    self.poll(now, from, to, lane, |cluster, now| {
                        let chunk = message.need().chunk();
                        cluster.drive_shard(now, to, chunk, |machine, now| machine.handle_message(now, from, message))
                    });
                }
                Event::Futex { from, to, message } => self.poll(now, from, to, Lane::Control, |cluster, now| {
                    cluster.nodes[to.index()].futexes.machine.handle_message(from, message);
                    cluster.drain_futexes(now, to)
                }),
            }
        }
        assert_eq!(ended, steps.len(), "every request ends");
        let busiest = |time: fn(&Node) -> Duration| self.nodes.iter().map(time).max().unwrap_or_default();
        Figures {
            seconds: end.as_secs_f64(),
            mean_wait_us: waited.as_secs_f64() * 1e6 / self.figures.faults.max(1) as f64,
            busiest_pollers: busiest(|node| node.polling_time / node.pollers_free_at.len() as u32)
                .div_duration_f64(end),
            busiest_futex_home: busiest(|node| node.futex_time).div_duration_f64(end),
            ..self.figures
        }
    }

    fn at(&mut self, time: Time, event: Event) {
        self.events_made += 1;
        self.events.insert((time, self.events_made), event);
    }

    fn begin(&mut self, mut now: Time, step: usize) {
        let node = self.script.steps[step].node;
        let futexes = &mut self.nodes[node.index()].futexes.machine;
        let ticket = match &self.script.steps[step].operation {
            Operation::Wait(addr) => futexes.wait(*addr, MATCH_ANY),
            Operation::Wake(addr, count) => futexes.wake(*addr, MATCH_ANY, *count),
            &Operation::Fault { page: need, access, ref gains } => {
                self.figures.faults += 1;
                let own = gains.iter().rfind(|(pages, gained)| pages.contains(need) && *gained == access);
                let want = Want { need, along: own.map_or(need.mask(), |own| own.0.mask), access, fill: Fill::Zeros };
                now = self.drive_shard(now, node, need.chunk(), |machine, now| {
                    machine.handle_fault(now, step, want, Time::MAX);
                });
                for &(pages, access) in gains {
                    now = self.drive_shard(now, node, pages.chunk, |machine, now| {
                        machine.handle_prefetch(now, pages, access, Fill::Zeros);
                    });
                }
                return;
            }
        };
        self.figures.futex_calls += 1;
        self.futex_steps.insert(ticket, step);
        self.drain_futexes(now, node);
    }

    /// `handle` gives the time at which it is done.
    fn poll(&mut self, now: Time, from: NodeId, to: NodeId, lane: Lane, handle: impl FnOnce(&mut Self, Time) -> Time) {
        let lane = (from, to, lane == Lane::Bulk);
        let start = now.max(self.lanes_free_at.get(&lane).copied().unwrap_or_default());
        // The poller that has idled least, so that the others stay free for other lanes.
        let pollers = self.nodes[to.index()].pollers_free_at.iter().copied().enumerate();
        let (poller, free_at) =
            pollers.min_by_key(|(_, at)| (*at > start, at.abs_diff(start))).expect("a node has a poller");
        let done = handle(self, start.max(free_at));
        let node = &mut self.nodes[to.index()];
        (node.pollers_free_at[poller], node.polling_time) = (done, node.polling_time + (done - start.max(free_at)));
        self.lanes_free_at.insert(lane, done);
    }

    fn drive_shard(
        &mut self,
        now: Time,
        from: NodeId,
        chunk: Chunk,
        event: impl FnOnce(&mut coherence::Machine<usize>, Time),
    ) -> Time {
        let index = self.sharding.index_of(chunk);
        let shard = &mut self.nodes[from.index()].shards[index];
        let mut now = now.max(shard.free_at) + PER_EVENT;
        event(&mut shard.machine, now);
        while let Some(action) = self.nodes[from.index()].shards[index].machine.poll_action() {
            now += cost(&action);
            match action {
                Action::Send(to, message) | Action::Transfer { to, message, .. } => {
                    self.figures.pages_moved += message.contents().map_or(0, |pages| pages.mask.count() as u64);
                    self.at(now + LATENCY, Event::Pages { from, to, message });
                }
                Action::Multicast(to, message) => {
                    to.iter().for_each(|to| self.at(now + LATENCY, Event::Pages { from, to, message }));
                }
                Action::Wake(step, _) => self.at(now, Event::End(step)),
                _ => {}
            }
        }
        self.nodes[from.index()].shards[index].free_at = now;
        now
    }

    /// A wait begins only when the trace's wake is past, so it withdraws as soon as it is queued.
    fn drain_futexes(&mut self, now: Time, from: NodeId) -> Time {
        let node = &mut self.nodes[from.index()];
        let now = now.max(node.futexes.free_at) + PER_EVENT;
        (node.futexes.free_at, node.futex_time) = (now, node.futex_time + PER_EVENT);
        while let Some(action) = self.nodes[from.index()].futexes.machine.poll_action() {
            match action {
                dex_futex::Action::Send(to, message) => self.at(now + LATENCY, Event::Futex { from, to, message }),
                dex_futex::Action::Notify(ticket, Outcome::Queued) => {
                    self.nodes[from.index()].futexes.machine.withdraw(ticket);
                }
                dex_futex::Action::Notify(ticket, _) => {
                    let step = self.futex_steps.remove(&ticket).expect("a ticket ends once");
                    self.at(now, Event::End(step));
                }
            }
        }
        now
    }
}

fn cost(action: &Action<usize>) -> Duration {
    match action {
        Action::Install { pages, .. } | Action::Zero { pages, .. } => PER_PAGE_MAPPED * pages.mask.count() as u32,
        Action::Transfer { message, surrender, .. } => {
            let pages = message.contents().map_or(0, |pages| pages.mask.count() as u32);
            PER_PAGE_SENT * pages + TLB_SHOOTDOWN * u32::from(*surrender)
        }
        Action::Protect(_) | Action::Drop(_) => TLB_SHOOTDOWN,
        _ => PER_EVENT,
    }
}
