//! What the origin knows of one thread, and the ways of reaching it wherever it is. This is the shell of a [`Tracker`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{NodeId, Responder};
use dex_dsm::space::MemoryPolicy;
use dex_dsm::{ORIGIN, TIME_BASE};
use dex_migrate::{Activity, CpuSet, MigrationReason, PageWait, Placement, Policy, Tid, Topology, Tracker};
use parking_lot::Mutex;

use crate::arch::{Attention, HostBlock};
use crate::host::SigSet;
use crate::node::{AffinityMode, Call, CpuTime, Migration, Node, PlacementNotice, PlacementSettings, SignalNotice};

/// What a shadow is to do next.
pub enum Work {
    Serve(Call, Responder<Call>),
    Host(Migration),
}

/// Where the program wants a thread, and its memory.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Binding {
    pub affinity: CpuSet,
    pub memory_policy: MemoryPolicy,
}

impl Binding {
    pub fn anywhere(topology: Topology) -> Self {
        Self { affinity: topology.all_cpus(), memory_policy: MemoryPolicy::DEFAULT }
    }

    /// Those among which the thread is placed.
    pub fn cpus(self, node: &Node) -> CpuSet {
        match node.placement.affinity {
            AffinityMode::Strict => self.own_cpus(node.machine),
            AffinityMode::Loose => node.topology.all_cpus(),
        }
    }

    /// Pages go where their thread is, so binding them binds the thread, as far as its affinity allows.
    fn own_cpus(self, topology: Topology) -> CpuSet {
        let MemoryPolicy { mode, nodes, .. } = self.memory_policy;
        let is_bound = |cpu: &usize| mode == libc::MPOL_BIND && nodes.contains(topology.node_of(*cpu));
        let bound: CpuSet =
            if nodes.is_empty() { CpuSet::default() } else { self.affinity.iter().filter(is_bound).collect() };
        if bound == CpuSet::default() { self.affinity } else { bound }
    }
}

pub struct Record {
    node: &'static Node,
    /// `None` for a vfork child, which goes by its real id.
    tid: Option<Tid>,
    /// The shadow's.
    pub block: Arc<HostBlock>,
    state: Mutex<State>,
}

struct State {
    tracker: Tracker,
    binding: Binding,
    /// As of its last call.
    mask: SigSet,
    /// When it last moved.
    cpu_time: Duration,
    /// A thread has at most one thing on its way to its shadow.
    work: Option<Work>,
}

impl Record {
    pub fn new(
        node: &'static Node,
        tid: Option<Tid>,
        block: Arc<HostBlock>,
        placement: Placement,
        binding: Binding,
    ) -> Arc<Self> {
        let tracker = Tracker::new(tid.unwrap_or(Tid(0)), node.topology, placement, binding.cpus(node));
        let state = State { tracker, binding, mask: SigSet(0), cpu_time: Duration::ZERO, work: None };
        Arc::new(Self { node, tid, block, state: Mutex::new(state) })
    }

    pub fn tid(&self) -> Tid {
        self.tid.unwrap_or(Tid(self.host_tid()))
    }

    /// The shadow's real id.
    pub fn host_tid(&self) -> i32 {
        self.block.host_tid.load(Relaxed)
    }

    pub fn placement(&self) -> Placement {
        self.state.lock().tracker.placement()
    }

    pub fn binding(&self) -> Binding {
        self.state.lock().binding
    }

    pub fn is_at_origin(&self) -> bool {
        self.state.lock().tracker.node() == Some(ORIGIN)
    }

    pub(super) fn blocks(&self, signal: i32) -> bool {
        self.state.lock().mask.contains(signal)
    }

    /// Gets the shadow to look for a reserved signal.
    pub fn interrupt(&self) {
        self.demand(Attention::Signal);
    }

    /// Of the shadow, and so of the thread whenever it is at the origin. Only a signal interrupts a call.
    pub fn demand(&self, attention: Attention) {
        let state = self.state.lock();
        // Otherwise the shadow's id may soon be another thread's.
        if !state.tracker.has_ended() {
            self.block.demand(attention, attention == Attention::Signal);
        }
    }

    /// Moves the thread on behalf of a policy or the program. It goes before it computes on.
    pub fn request_move(&self, reason: MigrationReason) {
        self.change_placement(|state| state.tracker.handle_move(reason));
    }

    /// Keeps the thread at the origin for good, and gets it out of any call that it is blocked in elsewhere.
    pub fn confine(&self) {
        self.change_placement(|state| state.tracker.handle_confinement());
        if self.state.lock().tracker.node().is_some_and(|node| node != ORIGIN) {
            self.interrupt();
            self.tell_of_signal();
        }
    }

    pub fn set_affinity(&self, affinity: CpuSet) {
        self.rebind(|binding| binding.affinity = affinity);
    }

    pub fn set_memory_policy(&self, policy: MemoryPolicy) {
        self.rebind(|binding| binding.memory_policy = policy);
    }

    fn rebind(&self, change: impl FnOnce(&mut Binding)) {
        let PlacementSettings { policy, affinity, .. } = self.node.placement;
        self.change_placement(|state| {
            change(&mut state.binding);
            let moved = state.tracker.handle_affinity(state.binding.cpus(self.node));
            // Programs visit every CPU to find out what it is, and must not be left on the last.
            let returned =
                (policy == Policy::Origin).then(|| state.tracker.handle_move(MigrationReason::Policy(ORIGIN)));
            // A thread that need not move must still learn of its new CPU.
            moved.or(returned.flatten()).or(state.tracker.node().filter(|_| affinity == AffinityMode::Loose))
        });
    }

    fn change_placement(&self, change: impl FnOnce(&mut State) -> Option<NodeId>) {
        let mut state = self.state.lock();
        match change(&mut state) {
            Some(ORIGIN) => self.block.demand(Attention::Orders, false),
            // A thread that has asked for this itself learns of it from the answer.
            Some(elsewhere) if self.host_tid() != nix::unistd::gettid().as_raw() => {
                drop(state);
                self.node.request_if_joined(elsewhere, &PlacementNotice(self.tid()));
            }
            _ => {}
        }
    }

    /// Sends a thread that is on its way to where it should now be. Under the lock, so that no notice overtakes it.
    /// `before_leaving` is told the node, if it is not the origin. It gives the thread back if the process has no way there.
    pub(super) fn dispatch(&self, mut migration: Migration, before_leaving: impl FnOnce(NodeId)) -> Option<Migration> {
        let mut state = self.state.lock();
        if state.tracker.destination(migration.reason) != ORIGIN && !self.node.endpoint.accepts_threads() {
            return Some(migration);
        }
        let dispatch = state.tracker.handle_departure(migration.reason)?;
        state.cpu_time = migration.state.cpu_time;
        (migration.state.placement, migration.signal_waiting) =
            (self.as_told(&state, dispatch.placement), dispatch.has_signal);
        migration.sent = TIME_BASE.stamp();
        if dispatch.to == ORIGIN {
            state.work = Some(Work::Host(migration));
            drop(state);
            self.block.event.notify_soon();
        } else {
            before_leaving(dispatch.to);
            self.node.post(dispatch.to, &migration);
        }
        None
    }

    pub(super) fn deliver_call(&self, call: Call, responder: Responder<Call>) {
        self.state.lock().work = Some(Work::Serve(call, responder));
        self.block.event.notify_soon();
    }

    pub fn take_work(&self) -> Option<Work> {
        let mut state = self.state.lock();
        if let Some(Work::Host(migration)) = &state.work {
            self.block.set_cpu_time(migration.state.cpu_time);
        }
        state.work.take()
    }

    /// Notes what an answer tells the thread, and gives its placement.
    pub(super) fn note_answer(&self, signal_waiting: bool, mask: SigSet) -> Placement {
        let mut state = self.state.lock();
        state.mask = mask;
        let placement = state.tracker.handle_answer(signal_waiting);
        self.as_told(&state, placement)
    }

    /// A thread whose affinity is loose is told that it runs on one of its own CPUs, wherever it is.
    fn as_told(&self, state: &State, placement: Placement) -> Placement {
        if self.node.placement.affinity == AffinityMode::Strict {
            return placement;
        }
        let own = state.binding.own_cpus(self.node.machine);
        let other = || own.iter().nth(self.tid().0 as usize % own.iter().count()).map(|cpu| cpu as u32);
        let cpu = if own.contains(placement.cpu as usize) { None } else { other() };
        Placement { cpu: cpu.unwrap_or(placement.cpu), ..placement }
    }

    pub(super) fn tell_of_signal(&self) {
        let mut state = self.state.lock();
        if let Some(elsewhere) = state.tracker.handle_signal() {
            self.node.post(elsewhere, &SignalNotice(self.tid()));
        }
    }

    pub(super) fn note_end(&self) {
        self.state.lock().tracker.handle_end();
    }

    pub fn cpu_time(&self) -> Duration {
        let state = self.state.lock();
        match state.tracker.node() {
            Some(ORIGIN) if state.work.is_none() => self.block.cpu_time(),
            Some(elsewhere) if elsewhere != ORIGIN => {
                drop(state);
                let there = self.node.request_if_joined(elsewhere, &CpuTime(Some(self.tid()))).flatten();
                there.map_or_else(|| self.state.lock().cpu_time, |usage| usage.total)
            }
            _ => state.cpu_time,
        }
    }

    pub(super) fn sample_at_origin(&self) -> (Activity, Vec<PageWait>) {
        if self.is_at_origin() { self.block.sample() } else { Default::default() }
    }
}
