//! The guest threads on a node other than the origin, and the host threads that carry them.

use std::collections::HashMap;
use std::sync::Arc;

use bincode::{Decode, Encode};
use dex_dsm::{Access, ORIGIN};
use dex_migrate::{Activity, PageWait, Tid};
use parking_lot::{Condvar, Mutex};

use super::{HOST_STACK_BYTES, Thread};
use crate::job::{self, fail};
use crate::messages::{CpuUsage, Migration};
use crate::node::node;
use crate::signal::{SigSet, set_host_mask};
use crate::trap::{Attention, Cpu, HostBlock};

/// Host threads that wait for the next arrival. More would only keep memory after a burst.
const MOST_IDLE_HOSTS: usize = 32;
const MOST_SAMPLES: usize = 1024;

/// What has happened on a node since the policy last asked.
#[derive(Encode, Decode)]
pub struct NodeSample {
    /// The threads that have been active, as many as a message takes.
    pub threads: Vec<(Tid, (Activity, Vec<PageWait>))>,
    /// All other threads, those that have left, and the node's serving.
    pub rest: Activity,
}

struct Host {
    block: Arc<HostBlock>,
    /// A thread that has arrived, until the host thread takes it.
    arrival: Mutex<Option<Migration>>,
}

#[derive(Default)]
struct Roster {
    busy: HashMap<Tid, Arc<Host>>,
    /// The most recently used is last, and may still be polling.
    idle: Vec<Arc<Host>>,
    paused: bool,
    /// What threads that have left or ended did since the last sample.
    departed: Activity,
}

#[derive(Default)]
pub struct Residents {
    roster: Mutex<Roster>,
    unpaused: Condvar,
}

impl Residents {
    pub fn admit(&self, migration: Migration) {
        let hot_pages = super::migration::hot_pages(&migration.context);
        let mut roster = self.roster.lock();
        let host = roster.idle.pop().unwrap_or_else(start_host);
        if migration.signal_waiting {
            host.block.note(Attention::Signal);
        }
        if roster.paused {
            host.block.note(Attention::Orders);
        }
        roster.busy.insert(migration.state.tid, Arc::clone(&host));
        *host.arrival.lock() = Some(migration);
        drop(roster);
        // They can be on their way while the host thread wakes.
        let memory = node().memory;
        memory.unless_dormant(|| hot_pages.iter().for_each(|pages| memory.prefetch(pages, Access::Write)));
        host.block.event.notify_soon();
    }

    /// Sends a thread on its way, or with `None` forgets one that has ended. Under the lock, so that the origin
    /// hears of the departure before it hears that the thread is not here.
    pub(super) fn remove(&self, tid: Tid, migration: Option<&Migration>) {
        let mut roster = self.roster.lock();
        if let Some(host) = roster.busy.remove(&tid) {
            // Whatever was meant for the thread that leaves, the origin will tell it again.
            host.block.take(Attention::Signal);
            host.block.take(Attention::Orders);
            if roster.idle.len() < MOST_IDLE_HOSTS {
                roster.idle.push(host);
            }
        }
        if let Some(migration) = migration {
            node().post(ORIGIN, migration);
        }
    }

    /// Does nothing if the thread has left.
    pub fn demand(&self, tid: Tid, attention: Attention) {
        if let Some(host) = self.roster.lock().busy.get(&tid) {
            host.block.demand(attention, false);
        }
    }

    pub fn cpu_time(&self, tid: Tid) -> Option<CpuUsage> {
        let roster = self.roster.lock();
        let host = roster.busy.get(&tid)?;
        let total =
            host.arrival.lock().as_ref().map_or_else(|| host.block.cpu_time(), |migration| migration.state.cpu_time);
        Some(CpuUsage { total, ..CpuUsage::default() })
    }

    pub fn sample(&self) -> NodeSample {
        let roster = self.roster.lock();
        let all = roster.busy.iter().map(|(tid, host)| (*tid, host.block.sample()));
        let is_active = |activity: &Activity| !(activity.runnable + activity.spinning + activity.overhead()).is_zero();
        let mut threads: Vec<_> = all.filter(|(_, (activity, _))| is_active(activity)).collect();
        drop(roster);
        let others = threads.split_off(threads.len().min(MOST_SAMPLES)).into_iter().map(|(_, (activity, _))| activity);
        let departed = std::mem::take(&mut self.roster.lock().departed);
        let serving = Activity { serving: node().memory.take_serving_time(), ..Activity::default() };
        NodeSample { threads, rest: others.chain([departed, serving]).sum() }
    }

    pub(super) fn note_departed(&self, activity: Activity) {
        let mut roster = self.roster.lock();
        roster.departed = roster.departed + activity;
    }

    /// A line for each thread, for a person who wonders why the job has stopped.
    pub fn describe(&self) -> Vec<String> {
        let roster = self.roster.lock();
        roster.busy.iter().map(|(tid, host)| format!("thread {}: {}", tid.0, host.block.occupation())).collect()
    }

    pub fn set_paused(&self, paused: bool) {
        let mut roster = self.roster.lock();
        roster.paused = paused;
        if paused {
            roster.busy.values().for_each(|host| host.block.demand(Attention::Orders, false));
        }
        self.unpaused.notify_all();
    }

    pub(super) fn wait_while_paused(&self) {
        self.unpaused.wait_while(&mut self.roster.lock(), |roster| roster.paused);
    }
}

fn start_host() -> Arc<Host> {
    let host = Arc::new(Host { block: HostBlock::new(), arrival: Mutex::new(None) });
    let own = Arc::clone(&host);
    let started = Cpu::new(Arc::clone(&host.block)).and_then(|mut cpu| {
        std::thread::Builder::new().name("dexrun-host".into()).stack_size(HOST_STACK_BYTES).spawn(move || {
            cpu.occupy();
            job::set_urgent(false);
            set_host_mask(SigSet::ORDINARY);
            job::counted_as_awake(|| carry_threads(&own, &mut cpu));
            set_host_mask(SigSet::ALL);
        })
    });
    if let Err(error) = started {
        fail(format_args!("node {} cannot start a thread ({error}); raise `ulimit -u` there", node().id));
    }
    host
}

fn carry_threads(host: &Arc<Host>, cpu: &mut Cpu) {
    loop {
        let mut arrival = host.arrival.lock();
        if let Some(migration) = arrival.take() {
            host.block.set_cpu_time(migration.state.cpu_time);
            drop(arrival);
            Thread::host(cpu, None, migration);
            continue;
        }
        drop(arrival);
        let roster = node().residents.roster.lock();
        let is_wanted = roster.idle.iter().any(|idle| Arc::ptr_eq(idle, host)) || host.arrival.lock().is_some();
        drop(roster);
        if !is_wanted {
            return;
        }
        if host.arrival.lock().is_none() {
            node().endpoint.wait_idly(&host.block.event, None);
        }
    }
}
