//! The host threads that run guest threads on a node other than the origin. This is the shell of [`Residents`].

use std::sync::Arc;

use bincode::{Decode, Encode};
use dex_dsm::{Memory, ORIGIN};
use dex_migrate::{Activity, PageWait, Residents, Tid};
use parking_lot::{Condvar, Mutex};

use crate::arch::{Attention, HostBlock};
use crate::host::CpuUsage;
use crate::node::{Migration, sent};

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

pub struct Host {
    pub block: Arc<HostBlock>,
    /// A thread that has arrived, until the host thread takes it.
    pub arrival: Mutex<Option<Migration>>,
}

#[derive(Default)]
struct State {
    residents: Residents<Arc<Host>>,
    /// The most recently used is last, and may still be polling.
    idle: Vec<Arc<Host>>,
    /// What threads that have left or ended did since the last sample.
    departed: Activity,
    pauses: usize,
}

pub struct HostPool {
    memory: &'static Memory,
    state: Mutex<State>,
    unpaused: Condvar,
}

impl HostPool {
    pub(super) fn new(memory: &'static Memory) -> Self {
        Self { memory, state: Mutex::default(), unpaused: Condvar::new() }
    }

    /// Gives a thread to an idle host, or to a new one. The caller must wake that host.
    pub fn admit(&self, migration: Migration, start_host: impl FnOnce() -> Arc<Host>) -> Arc<Host> {
        let mut state = self.state.lock();
        let host = state.idle.pop().unwrap_or_else(start_host);
        let notices = state.residents.handle_arrival(migration.state.tid, Arc::clone(&host), migration.signal_waiting);
        if notices.signal {
            host.block.note(Attention::Signal);
        }
        if notices.orders {
            host.block.note(Attention::Orders);
        }
        *host.arrival.lock() = Some(migration);
        host
    }

    /// Sends a thread on its way, or with `None` forgets one that has ended. Under the lock, so that the origin
    /// hears of the departure before it hears that the thread is not here.
    pub fn remove(&self, tid: Tid, migration: Option<&Migration>) {
        let mut state = self.state.lock();
        if let Some(host) = state.residents.handle_departure(tid) {
            host.block.take(Attention::Signal);
            host.block.take(Attention::Orders);
            if state.idle.len() < MOST_IDLE_HOSTS {
                state.idle.push(host);
            }
        }
        if let Some(migration) = migration {
            sent(self.memory.link.post(ORIGIN, migration));
        }
    }

    /// Whether a host with no thread to run should wait for one, and not end.
    pub fn keeps(&self, host: &Arc<Host>) -> bool {
        let state = self.state.lock();
        state.idle.iter().any(|idle| Arc::ptr_eq(idle, host)) || host.arrival.lock().is_some()
    }

    pub(super) fn notify(&self, tid: Tid, attention: Attention) {
        if let Some(host) = self.state.lock().residents.host_of(tid) {
            host.block.demand(attention, false);
        }
    }

    pub(super) fn cpu_time(&self, tid: Tid) -> Option<CpuUsage> {
        let state = self.state.lock();
        let host = state.residents.host_of(tid)?;
        let total =
            host.arrival.lock().as_ref().map_or_else(|| host.block.cpu_time(), |migration| migration.state.cpu_time);
        Some(CpuUsage { total, ..CpuUsage::default() })
    }

    pub fn sample(&self) -> NodeSample {
        let mut state = self.state.lock();
        let all = state.residents.iter().map(|(tid, host)| (tid, host.block.sample()));
        let is_active = |activity: &Activity| !(activity.runnable + activity.spinning + activity.overhead()).is_zero();
        let mut threads: Vec<_> = all.filter(|(_, (activity, _))| is_active(activity)).collect();
        let departed = std::mem::take(&mut state.departed);
        drop(state);
        let others = threads.split_off(threads.len().min(MOST_SAMPLES)).into_iter().map(|(_, (activity, _))| activity);
        let serving = Activity { serving: self.memory.pager.take_serving_time(), ..Activity::default() };
        NodeSample { threads, rest: others.chain([departed, serving]).sum() }
    }

    pub fn note_departed(&self, activity: Activity) {
        let mut state = self.state.lock();
        state.departed = state.departed + activity;
    }

    /// A line for each thread, for a person who wonders why the job has stopped.
    pub fn describe(&self) -> Vec<String> {
        let state = self.state.lock();
        state.residents.iter().map(|(tid, host)| format!("thread {}: {}", tid.0, host.block.occupation())).collect()
    }

    /// The first `count` threads with ids above `tid`.
    pub fn residents_after(&self, tid: Tid, count: usize) -> Vec<(Tid, Arc<HostBlock>)> {
        let state = self.state.lock();
        let later = state.residents.iter().filter(|(other, _)| *other > tid).take(count);
        later.map(|(tid, host)| (tid, Arc::clone(&host.block))).collect()
    }

    /// Begins or ends one pause. Job control's and an inspection's may overlap.
    pub fn set_paused(&self, begins: bool) {
        let mut state = self.state.lock();
        state.pauses = if begins { state.pauses + 1 } else { state.pauses.saturating_sub(1) };
        let is_paused = state.pauses > 0;
        state.residents.handle_pause(is_paused).for_each(|host| host.block.demand(Attention::Orders, false));
        self.unpaused.notify_all();
    }

    pub fn wait_while_paused(&self) {
        self.unpaused.wait_while(&mut self.state.lock(), |state| state.residents.is_paused());
    }
}
