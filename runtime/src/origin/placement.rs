//! The origin's thread that moves the program's threads, for the policies that do.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dex_comm::{Endpoint, NodeId, NodeSet};
use dex_dsm::{Memory, ORIGIN};
use dex_migrate::{Activity, Cause, Chaos, MigrationReason, Policy, Sample, Tid};
use dex_trace::{Category, Decision, Event, record};

use crate::durations::{IDLE_TIME_PER_BROADCAST, LONGEST_WINDOW, SHORTEST_IDLE_TIME, SHORTEST_WINDOW};
use crate::host::{Dozer, Thrift, halt_if_closing, schedule_as_urgent, spawn};
use crate::node::{SampleThreads, reached};
use crate::origin::{Process, Record, Spans};

/// The longest time to the first tick, and what each adds to that, so that a long program gets some work done.
const FIRST_CHAOS_TICK_MICROS: usize = 2000;
const CHAOS_TICK_GROWTH_MICROS: usize = 200;
const CHAOS_TICKS_PER_CENTRALIZATION: usize = 4;
/// A window is calm if it is this many times as long as the overhead in it.
const CALM_WINDOW_PER_OVERHEAD: u32 = 8;

/// Starts the thread, if the job needs one. The program of a family has another, which places the processes.
pub fn start_placer(process: &'static Process) {
    let (topology, is_program) = (process.node.topology, !process.role.is_child());
    if let Some(table) = process.process_table.filter(|_| is_program && process.node.placement.policy.measures()) {
        spawn("dexrun-job", move || {
            schedule_as_urgent();
            table.place_processes(topology)
        });
    }
    match process.node.placement.policy {
        _ if process.node.topology.nodes == 1 => {}
        Policy::Adaptive | Policy::Balanced => spawn("dexrun-placer", || adapt(process)),
        Policy::Chaos => spawn("dexrun-placer", || shuffle(process)),
        Policy::Spread | Policy::Origin => {}
    }
}

fn adapt(process: &Process) {
    let node = process.node;
    schedule_as_urgent();
    let (started, mut window, mut last_hosts) = (Instant::now(), SHORTEST_WINDOW, NodeSet::EMPTY);
    let (mut timer, mut last_sampled) = (CentralizationTimer::new(), started);
    let (mut dozer, mut thrift) = (Dozer::default(), Thrift::new());
    loop {
        if dozer.is_idle(|| process.is_busy()) {
            process.process_table.inspect(|process_table| process_table.drop_load());
            dozer.doze();
            (window, last_sampled) = (SHORTEST_WINDOW, Instant::now());
        }
        std::thread::sleep(window.max(thrift.pause()));
        halt_if_closing();
        let records = process.threads.all();
        let placements: Vec<_> = records.iter().map(|record| record.placement()).collect();
        let hosts = placements.iter().map(|placement| placement.node).collect::<NodeSet>().without(ORIGIN);
        // A node that has had a thread since the last sample has something to say, even if it has none now.
        let newly_used = process.threads.take_destinations();
        let earlier = std::mem::replace(&mut last_hosts, hosts).iter().chain(newly_used.iter());
        // Dormant nodes have nothing to say.
        let asked =
            if node.memory.pager.is_centralized() { NodeSet::EMPTY } else { earlier.fold(hosts, NodeSet::with) };
        let (mut remote, mut rest) = (HashMap::new(), node.hosts.sample().rest);
        let ask = |endpoint: &Endpoint| {
            endpoint.request_all(
                asked.iter().filter(|it| endpoint.peers().contains(*it)).collect(),
                &SampleThreads,
                None,
            )
        };
        for sample in reached(thrift.without(|| node.endpoint.ask(ask))) {
            remote.extend(sample.threads);
            rest = rest + sample.rest;
        }
        thrift.without(|| timer.note_window(node.memory, remote.is_empty() && newly_used.is_empty()));
        let samples = records.iter().zip(placements).map(|(record, placement)| {
            let (activity, page_waits) = remote.remove(&record.tid()).unwrap_or_else(|| record.sample_at_origin());
            Sample { tid: record.tid(), placement, activity, page_waits }
        });
        let samples: Vec<_> = samples.collect();
        let decide = |background, order| {
            let mut placer = process.threads.placer.lock();
            placer.handle_job(background, order);
            let (moves, report) = (placer.rebalance(started.elapsed(), &samples, rest), placer.report());
            ((moves, report.offer.is_some()), report)
        };
        let (moves, has_offer) = match process.process_table {
            Some(process_table) => process_table.take_part(node.topology.nodes, decide),
            None => decide(vec![0.0; node.topology.nodes], None).0,
        };
        let total = samples.iter().map(|sample| sample.activity).sum::<Activity>() + rest;
        ::tracing::debug!(target: "migrate", "{:.3?} on nodes {:?}: {total:.1?}", started.elapsed(), hosts.with(ORIGIN));
        let is_calm = moves.is_empty()
            && !has_offer
            && (total.overhead() < window / CALM_WINDOW_PER_OVERHEAD
                || process.threads.placer.lock().has_ample_credit());
        window = if is_calm { (window + window / 4).min(LONGEST_WINDOW) } else { SHORTEST_WINDOW };
        record_decisions(&moves, total);
        let length = std::mem::replace(&mut last_sampled, Instant::now()).elapsed();
        let pinned =
            if loses_by_affinity(process, &records, &samples, total, length) { length } else { Duration::ZERO };
        *process.spans.lock() +=
            Spans { runnable: total.runnable.as_secs_f64(), pinned: pinned.as_secs_f64(), ..Spans::default() };
        for (record, destination) in moves.iter().filter_map(|(tid, to, _)| Some((process.threads.get(*tid)?, *to))) {
            thrift.without(|| record.request_move(MigrationReason::Policy(destination)));
        }
    }
}

/// Whether, in a window of this `length`, threads that may not come to the origin made the job slower than it would be there.
fn loses_by_affinity(
    process: &Process,
    records: &[Arc<Record>],
    samples: &[Sample],
    total: Activity,
    length: Duration,
) -> bool {
    let (node, topology) = (process.node, process.node.topology);
    let is_held_away = |(record, sample): (&Arc<Record>, &Sample)| {
        !sample.activity.stalled.is_zero() && !topology.nodes_of(&record.binding().cpus(node)).contains(ORIGIN)
    };
    total.runnable < length * topology.cpus_of(ORIGIN).len() as u32
        && total.overhead() > length / CALM_WINDOW_PER_OVERHEAD
        && records.iter().zip(samples).any(is_held_away)
}

/// `total` is what the threads did in the window that has led to the `moves`.
fn record_decisions(moves: &[(Tid, NodeId, Cause)], total: Activity) {
    let wanted = (total.computing + total.spinning + total.overhead()).max(Duration::from_nanos(1));
    let lost_percent = (100.0 * (1.0 - total.computing.div_duration_f64(wanted))).round() as u8;
    for (cause, decision) in [
        (Cause::Gathered, Decision::Gathered),
        (Cause::Joined, Decision::Joined),
        (Cause::Trial, Decision::Trial),
        (Cause::Balance, Decision::Balance),
        (Cause::Calls, Decision::Calls),
    ] {
        if let threads @ 1.. = moves.iter().filter(|(_, _, other)| *other == cause).count() as u32 {
            record(Category::Threads, || Event::Placement { decision, threads, lost_percent });
        }
    }
}

/// Centralizes the directory again once the other nodes have been idle for long beside what that costs.
struct CentralizationTimer {
    idle_since: Instant,
    /// [`Memory::broadcasts`] at that time.
    broadcasts_before: u64,
    idle_time_needed: Duration,
}

impl CentralizationTimer {
    /// Distributing it costs about as much, so the two take a few percent of the time at worst.
    const IDLE_TIME_PER_COST: u32 = 50;

    fn new() -> Self {
        Self { idle_since: Instant::now(), broadcasts_before: 0, idle_time_needed: SHORTEST_IDLE_TIME }
    }

    fn note_window(&mut self, memory: &Memory, others_were_idle: bool) {
        let now = Instant::now();
        let wasted = IDLE_TIME_PER_BROADCAST.mul_f64((memory.mappings.broadcasts() - self.broadcasts_before) as f64);
        if others_were_idle && !memory.pager.is_centralized() && memory.link.nodes() > 1 {
            if now - self.idle_since + wasted <= self.idle_time_needed {
                return;
            }
            memory.mappings.centralize();
            self.idle_time_needed = (now.elapsed() * Self::IDLE_TIME_PER_COST).max(SHORTEST_IDLE_TIME);
        }
        (self.idle_since, self.broadcasts_before) = (now, memory.mappings.broadcasts());
    }
}

/// The timer ticks of `--placement chaos`.
fn shuffle(process: &Process) {
    let node = process.node;
    let mut chaos = Chaos::new(node.placement.seed);
    for tick in 0.. {
        std::thread::sleep(Duration::from_micros(
            chaos.below(FIRST_CHAOS_TICK_MICROS + tick * CHAOS_TICK_GROWTH_MICROS) as u64,
        ));
        if chaos.below(CHAOS_TICKS_PER_CENTRALIZATION) == 0 {
            halt_if_closing();
            node.memory.mappings.centralize();
        }
        let threads = process.threads.all();
        if let Some(thread) = threads.get(chaos.below(threads.len().max(1)))
            && let Some(destination) = chaos.elsewhere(thread.placement())
        {
            thread.request_move(MigrationReason::Policy(destination));
        }
    }
}
