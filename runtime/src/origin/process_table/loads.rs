//! What the processes and the job's [placer](JobPlacer) tell each other. A process writes only when it has news, and no side waits
//! for the other.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use dex_comm::{MAX_NODES, NodeId, NodeSet};
use dex_migrate::{JobPlacer, Offer, Order, Report, Topology};

use super::{FRESH_NANOS, MOST_MEMBERS, ProcessTable};
use crate::host::Bell;

/// In cores. A smaller change of a load is no news.
const SMALLEST_CHANGE: f64 = 0.1;

#[repr(transparent)]
struct Cores(AtomicU32);

/// The placer's side.
#[repr(C)]
pub(super) struct Loads {
    bell: Bell,
    /// A bit for each entry.
    has_news: [AtomicU64; MOST_MEMBERS / 64],
    totals: [Cores; MAX_NODES],
}

/// One process's side. The placer may read a report that is half written, but then reads it again.
#[repr(C)]
pub(super) struct Mailbox {
    loads: [Cores; MAX_NODES],
    /// Zero without an offer.
    offered: Cores,
    offered_from: AtomicU32,
    offered_to: AtomicU64,
    /// Zero, or the two nodes of one that the process has yet to answer. They differ.
    order: AtomicU32,
}

impl Cores {
    fn get(&self) -> f64 {
        f32::from_bits(self.0.load(Relaxed)).into()
    }

    fn set(&self, cores: f64) {
        self.0.store((cores as f32).to_bits(), Relaxed);
    }
}

impl Mailbox {
    fn report(&self, nodes: usize) -> Report {
        let (from, bits) = (NodeId::new(self.offered_from.load(Relaxed) as usize), self.offered_to.load(Relaxed));
        let allowed = NodeSet::first(nodes).iter().filter(|node| bits >> node.index() & 1 == 1).collect();
        let offer = Some(Offer { from, demand: self.offered.get(), allowed }).filter(|offer| offer.demand > 0.0);
        Report { loads: self.loads[..nodes].iter().map(Cores::get).collect(), offer }
    }

    fn write(&self, Report { loads, offer }: &Report) {
        self.loads.iter().zip(loads.iter().chain(std::iter::repeat(&0.0))).for_each(|(known, load)| known.set(*load));
        if let Some(Offer { from, allowed, .. }) = offer {
            self.offered_from.store(from.index() as u32, Relaxed);
            self.offered_to.store(allowed.iter().fold(0, |bits, node| bits | 1 << node.index()), Relaxed);
        }
        self.offered.set(offer.map_or(0.0, |offer| offer.demand));
    }

    fn order(&self) -> Option<Order> {
        let [from, to, ..] = self.order.load(SeqCst).to_le_bytes().map(|node| NodeId::new(node.into()));
        (from != to).then_some(Order { from, to })
    }
}

fn is_news(before: &Report, now: &Report) -> bool {
    let place = |report: &Report| report.offer.map(|offer| (offer.from, offer.allowed));
    place(before) != place(now)
        || before.loads.iter().zip(&now.loads).any(|(old, new)| (old - new).abs() > SMALLEST_CHANGE)
}

impl ProcessTable {
    /// One round of this process's balancer. `decide` is given the others' load on each node, and the placer's order.
    pub fn take_part<T>(&self, nodes: usize, decide: impl FnOnce(Vec<f64>, Option<Order>) -> (T, Report)) -> T {
        let totals = self.loads.totals[..nodes].iter().map(Cores::get);
        let Some(index) = self.own_index() else { return decide(totals.collect(), None).0 };
        let (entry, mailbox) = (&self.entries[index], &self.entries[index].mailbox);
        let (before, order) = (mailbox.report(nodes), mailbox.order());
        let (decision, report) =
            decide(totals.zip(&before.loads).map(|(all, own)| (all - own).max(0.0)).collect(), order);
        entry.refresh();
        if order.is_some() || is_news(&before, &report) {
            mailbox.write(&report);
            if order.is_some() {
                mailbox.order.store(0, SeqCst);
            }
            self.announce_load(index);
        }
        decision
    }

    /// The process has fallen asleep.
    pub fn drop_load(&self) {
        if let Some(index) = self.own_index() {
            self.drop_load_of(index);
        }
    }

    pub(super) fn drop_load_of(&self, index: usize) {
        let mailbox = &self.entries[index].mailbox;
        let had_order = mailbox.order.swap(0, SeqCst) != 0;
        if had_order || mailbox.loads.iter().any(|load| load.get() != 0.0) {
            mailbox.write(&Report::default());
            self.announce_load(index);
        }
    }

    fn announce_load(&self, index: usize) {
        self.loads.has_news[index / 64].fetch_or(1 << (index % 64), SeqCst);
        self.loads.bell.ring();
    }

    fn take_news(&self) -> Vec<usize> {
        let words =
            self.loads.has_news.iter().map(|word| word.swap(0, SeqCst)).enumerate().filter(|(_, bits)| *bits != 0);
        words
            .flat_map(|(at, bits)| (0..64).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| at * 64 + bit))
            .collect()
    }

    /// The life of the job's placer, which the program has a thread for. It takes over from that of an earlier program.
    pub fn place_processes(&self, topology: Topology) -> ! {
        let (mut placer, mut news) = (JobPlacer::<usize>::new(topology), Vec::from_iter(0..self.used().len()));
        let mut next_check = 0;
        loop {
            let rings = self.loads.bell.rings();
            // One that has been stopped or killed says nothing.
            if super::now() >= next_check {
                placer
                    .processes()
                    .filter(|index| !self.entries[*index].is_fresh())
                    .for_each(|index| self.drop_load_of(index));
                next_check = super::now() + FRESH_NANOS;
            }
            for index in news.drain(..).chain(self.take_news()) {
                let mailbox = &self.entries[index].mailbox;
                if mailbox.order().is_none() {
                    placer.handle_report(index, mailbox.report(topology.nodes));
                }
            }
            for (index, Order { from, to }) in placer.take_orders() {
                self.entries[index].mailbox.order.store((from.index() | to.index() << 8) as u32, SeqCst);
            }
            self.loads.totals.iter().zip(placer.totals()).for_each(|(known, total)| known.set(*total));
            let is_any_awake = placer.processes().next().is_some();
            self.loads
                .bell
                .wait(rings, if is_any_awake { Duration::from_nanos(FRESH_NANOS as u64) } else { Duration::MAX });
        }
    }
}
