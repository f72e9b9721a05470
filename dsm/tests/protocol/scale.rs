//! The shipping machine at 2 to 64 nodes, on simulated links. With `--nocapture` it prints the table of
//! docs/performance.md.

use std::collections::BTreeMap;
use std::time::Duration;

use dex_comm::NodeId;
use dex_dsm::coherence::{Fill, Lease, Time, Want};
use dex_dsm::{Access, CHUNK_PAGES, PageNumber};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::world::{Packet, World};

/// A 100 Gbit/s RDMA network: time on the wire, time for a node to handle a message, and more for each page in it.
const LATENCY: Duration = Duration::from_nanos(2000);
const PER_MESSAGE: Duration = Duration::from_nanos(500);
const PER_PAGE: Duration = Duration::from_nanos(330);
const ROUNDS: u64 = 64;
const CHUNKS_PER_NODE: u64 = 16;

/// The page and access of a node in a round, and whether it scans and so asks for the whole chunk.
type Pattern = fn(&mut SmallRng, u64, u64, u64) -> (PageNumber, Access, bool);

const PATTERNS: [(&str, Pattern); 3] = [
    ("scans of a neighbour's slice", |_, nodes, node, round| {
        let slice = (node + round / CHUNKS_PER_NODE) % nodes;
        (PageNumber((slice * CHUNKS_PER_NODE + round % CHUNKS_PER_NODE) * CHUNK_PAGES), Access::Write, true)
    }),
    ("random pages, 1 write in 4", |rng, nodes, _, _| {
        let access = if rng.random_ratio(1, 4) { Access::Write } else { Access::Read };
        (PageNumber(rng.random_range(0..nodes * CHUNKS_PER_NODE) * CHUNK_PAGES), access, false)
    }),
    ("one writer, all read", |_, nodes, node, round| {
        let writes = round % 2 == 0 && node == round / 2 % nodes;
        (PageNumber(0), if writes { Access::Write } else { Access::Read }, false)
    }),
];

struct Figures {
    messages_per_fault: f64,
    busiest_share: f64,
    mean_wait: Duration,
}

/// In each round every node makes one access, and the round ends when all have.
fn measure(nodes: usize, pattern: Pattern) -> Figures {
    let (mut world, mut rng) = (World::new(nodes, None), SmallRng::seed_from_u64(1));
    let (mut handled, mut free_at) = (vec![0u32; nodes], vec![Time::ZERO; nodes]);
    let (mut now, mut faults, mut waited, mut sent) = (Time::ZERO, 0u32, Duration::ZERO, 0u64);
    for round in 0..ROUNDS {
        let (started, mut in_flight, mut wants) = (now, BTreeMap::<(Time, u64), Packet>::new(), BTreeMap::new());
        for node in (0..nodes).map(NodeId::new) {
            let (need, access, scans) = pattern(&mut rng, nodes as u64, node.index() as u64, round);
            if !world.allows(node, need, access) {
                let along = if scans { need.chunk().mask_of(&(need..need + CHUNK_PAGES)) } else { need.mask() };
                let want = Want { need, along, access, fill: Fill::Zeros };
                wants.insert(node.index(), want);
                world.drive(node, |machine| machine.handle_fault(now, node.index(), want, Time::MAX));
            }
        }
        loop {
            while let Some((thread, _)) = world.woken.pop() {
                let (node, want) = (NodeId::new(thread), wants.remove(&thread).unwrap());
                world.access(node, want.need, want.access);
                world.drive(node, |machine| machine.lease(now, &thread, want.need, Lease::OVER));
                (faults, waited) = (faults + 1, waited + (now - started));
            }
            for packet in world.network.drain(..) {
                sent += 1;
                in_flight.insert((now + LATENCY, sent), packet);
            }
            let Some(((arrival, _), packet)) = in_flight.pop_first() else { break };
            let receiver = packet.to.index();
            free_at[receiver] = free_at[receiver].max(arrival) + PER_MESSAGE + PER_PAGE * packet.latest.len() as u32;
            now = free_at[receiver];
            handled[receiver] += 1;
            world.deliver(now, packet);
        }
        now = free_at.iter().copied().fold(now, Time::max);
        assert!(wants.is_empty() && world.violation.is_none());
    }
    let busiest_share = f64::from(*handled.iter().max().unwrap()) / sent as f64;
    Figures { messages_per_fault: sent as f64 / f64::from(faults), busiest_share, mean_wait: waited / faults }
}

#[test]
fn a_fault_costs_a_few_messages_and_no_node_is_central() {
    println!("| Pattern | Nodes | Messages per fault | Busiest node's share | Mean wait |\n|---|--:|--:|--:|--:|");
    for (index, (name, pattern)) in PATTERNS.into_iter().enumerate() {
        for nodes in [2, 4, 16, 64] {
            let Figures { messages_per_fault, busiest_share, mean_wait } = measure(nodes, pattern);
            let (percent, micros) = (busiest_share * 100.0, mean_wait.as_secs_f64() * 1e6);
            println!("| {name} | {nodes} | {messages_per_fault:.1} | {percent:.0}% | {micros:.0} µs |");
            assert!(messages_per_fault < 6.5);
            // A single page has a single home.
            assert!(index == 2 || busiest_share < 2.0 / nodes as f64);
        }
    }
}
