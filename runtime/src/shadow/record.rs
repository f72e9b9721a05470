//! What the origin knows of one thread, and the ways of reaching it wherever it is.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dex_comm::{NodeId, NodeSet, Responder};
use dex_dsm::ORIGIN;
use dex_migrate::{Activity, CpuSet, PageWait, Placement, Tid};
use parking_lot::Mutex;

use crate::messages::{Call, CpuTime, MigrationReason, SignalNotice, PlacementNotice, Migration};
use crate::node::node;
use crate::signal::SigSet;
use crate::trap::{Attention, HostBlock};

pub(super) enum Mail {
    Call(Call, Responder<Call>),
    Arrival(Migration),
}

/// What other threads need to know of a thread.
pub struct Record {
    /// The shadow's.
    pub block: Arc<HostBlock>,
    pub(super) whereabouts: Mutex<Whereabouts>,
}

pub(super) struct Whereabouts {
    /// Where the thread is, or was last sent. `None` before it starts and after it ends.
    pub location: Option<NodeId>,
    pub placement: Placement,
    pub affinity: CpuSet,
    /// As of its last call.
    mask: SigSet,
    /// When it last moved.
    pub cpu_time: Duration,
    /// The thread has been told that a handler is due.
    pub told_of_signal: bool,
    /// The shadow's thread is ending, so its id may soon be another's.
    pub ended: bool,
    /// A thread has at most one thing on its way to its shadow.
    pub mail: Option<Mail>,
}

impl Record {
    pub fn new(block: Arc<HostBlock>, placement: Placement, affinity: CpuSet) -> Arc<Self> {
        let whereabouts = Whereabouts {
            location: None,
            placement,
            affinity,
            cpu_time: Duration::ZERO,
            mask: SigSet(0),
            told_of_signal: false,
            ended: false,
            mail: None,
        };
        Arc::new(Self { block, whereabouts: Mutex::new(whereabouts) })
    }

    pub fn tid(&self) -> Tid {
        Tid(self.block.host_tid.load(Relaxed))
    }

    pub fn placement(&self) -> Placement {
        self.whereabouts.lock().placement
    }

    pub fn affinity(&self) -> CpuSet {
        self.whereabouts.lock().affinity
    }

    pub fn is_at_origin(&self) -> bool {
        self.whereabouts.lock().location == Some(ORIGIN)
    }

    pub fn blocks(&self, signal: i32) -> bool {
        self.whereabouts.lock().mask.contains(signal)
    }

    /// Gets the shadow to look for a reserved signal.
    pub fn interrupt(&self) {
        let whereabouts = self.whereabouts.lock();
        if !whereabouts.ended {
            self.block.demand(Attention::Signal, true);
        }
    }

    /// Gives the thread a new placement, and with it perhaps a new affinity. It goes there before it computes on.
    pub fn place_again(&self, choose: impl FnOnce(Placement, &mut CpuSet) -> Placement) {
        let mut whereabouts = self.whereabouts.lock();
        let placement = choose(whereabouts.placement, &mut whereabouts.affinity);
        if std::mem::replace(&mut whereabouts.placement, placement) == placement || whereabouts.ended {
            return;
        }
        // SAFETY: the call cannot fail.
        let is_own = self.tid().0 == unsafe { libc::gettid() };
        match whereabouts.location {
            Some(ORIGIN) => self.block.demand(Attention::Orders, false),
            // A thread that asked learns its placement from the answer, and one that has left is given it on the way.
            Some(elsewhere) if !is_own => {
                drop(whereabouts);
                node().request(elsewhere, &PlacementNotice(self.tid()));
            }
            _ => {}
        }
    }

    /// Moves the thread to `node` on behalf of a policy, if the program allows it there.
    pub fn move_by_policy(&self, node: NodeId) {
        self.place_again(|placement, affinity| self.placement_for(MigrationReason::Policy(node), placement, affinity));
    }

    /// Moves the thread to `node` on behalf of the program.
    pub fn pin_to(&self, node: NodeId) {
        self.place_again(|placement, affinity| self.placement_for(MigrationReason::Program(node), placement, affinity));
    }

    pub(super) fn placement_for(&self, reason: MigrationReason, placement: Placement, affinity: &CpuSet) -> Placement {
        let on = |to, allowed| match to == placement.node {
            true => Placement { allowed, ..placement },
            false => Placement::on(node().settings.topology, to, affinity, allowed, self.tid().0 as usize),
        };
        match reason {
            MigrationReason::Policy(to) if placement.allowed.contains(to) => on(to, placement.allowed),
            MigrationReason::Program(to) => on(to, NodeSet::only(to)),
            _ => placement,
        }
    }

    pub fn cpu_time(&self) -> Duration {
        let whereabouts = self.whereabouts.lock();
        match whereabouts.location {
            Some(ORIGIN) if whereabouts.mail.is_none() => self.block.cpu_time(),
            Some(elsewhere) if elsewhere != ORIGIN => {
                drop(whereabouts);
                let there = node().request(elsewhere, &CpuTime(Some(self.tid())));
                there.map_or_else(|| self.whereabouts.lock().cpu_time, |usage| usage.total)
            }
            _ => whereabouts.cpu_time,
        }
    }

    pub fn sample_at_origin(&self) -> (Activity, Vec<PageWait>) {
        if self.is_at_origin() { self.block.sample() } else { Default::default() }
    }

    pub(super) fn set_first_placement(&self, placement: Placement) {
        self.whereabouts.lock().placement = placement;
    }

    /// Notes what an answer tells the thread, and gives its placement.
    pub(super) fn answered(&self, signal_waiting: bool, mask: SigSet) -> Placement {
        let mut whereabouts = self.whereabouts.lock();
        (whereabouts.told_of_signal, whereabouts.mask) = (signal_waiting, mask);
        whereabouts.placement
    }

    /// If the nudge misses a moving thread, [`super::ThreadTable::route`] tells it instead.
    pub(super) fn tell_of_signal(&self) {
        let mut whereabouts = self.whereabouts.lock();
        if !std::mem::replace(&mut whereabouts.told_of_signal, true)
            && let Some(elsewhere) = whereabouts.location.filter(|location| *location != ORIGIN)
        {
            node().post(elsewhere, &SignalNotice(self.tid()));
        }
    }

    pub(super) fn take_mail(&self) -> Option<Mail> {
        let mut whereabouts = self.whereabouts.lock();
        if let Some(Mail::Arrival(migration)) = &whereabouts.mail {
            self.block.set_cpu_time(migration.state.cpu_time);
        }
        whereabouts.mail.take()
    }
}
