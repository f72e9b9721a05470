//! The origin's part: where one thread is, where it belongs, and what it has been told.

use dex_comm::{NodeId, NodeSet};
use dex_dsm::ORIGIN;

use super::MigrationReason;
use crate::{CpuSet, Placement, Tid, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Location {
    Unstarted,
    /// It is there, on its way there, or on its way back from there.
    SentTo(NodeId),
    Ended,
}

/// Where to send a thread on to, and what to tell it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dispatch {
    pub to: NodeId,
    pub placement: Placement,
    pub has_signal: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tracker {
    tid: Tid,
    topology: Topology,
    location: Location,
    placement: Placement,
    affinity: CpuSet,
    /// A notice or an answer has said that a signal handler is due.
    is_told_of_signal: bool,
    /// To the origin, whatever CPU it is told of.
    is_confined: bool,
}

impl Tracker {
    pub fn new(tid: Tid, topology: Topology, placement: Placement, affinity: CpuSet) -> Self {
        Self {
            tid,
            topology,
            location: Location::Unstarted,
            placement,
            affinity,
            is_told_of_signal: false,
            is_confined: false,
        }
    }

    /// The node that the thread was last sent to; `None` before it starts and after it ends.
    pub fn node(&self) -> Option<NodeId> {
        match self.location {
            Location::SentTo(node) => Some(node),
            Location::Unstarted | Location::Ended => None,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.location == Location::Ended
    }

    pub fn placement(&self) -> Placement {
        self.placement
    }

    /// The thread has left a node, or is new. `None` means that an exec has ended it on its way.
    pub fn handle_departure(&mut self, reason: MigrationReason) -> Option<Dispatch> {
        if self.has_ended() {
            return None;
        }
        let to = self.destination(reason);
        self.placement = self.permitted(self.placement_for(reason));
        self.location = Location::SentTo(to);
        Some(Dispatch { to, placement: self.placement, has_signal: self.is_told_of_signal })
    }

    /// Where [`Self::handle_departure`] would send the thread.
    pub fn destination(&self, reason: MigrationReason) -> NodeId {
        if matches!(reason, MigrationReason::Visit(_)) {
            ORIGIN
        } else {
            self.permitted(self.placement_for(reason)).node
        }
    }

    /// The process is losing its other nodes. Gives the node to send a notice to.
    pub fn handle_confinement(&mut self) -> Option<NodeId> {
        self.is_confined = true;
        self.place(self.placement)
    }

    /// A signal handler is due. Gives the node to send a notice to. At the origin the thread sees that by itself.
    pub fn handle_signal(&mut self) -> Option<NodeId> {
        let was_told = std::mem::replace(&mut self.is_told_of_signal, true);
        self.node().filter(|node| !was_told && *node != ORIGIN)
    }

    /// A call of the thread's is answered, and the answer says whether a handler is due. Gives the placement to send.
    pub fn handle_answer(&mut self, has_signal: bool) -> Placement {
        self.is_told_of_signal = has_signal;
        self.placement
    }

    /// A policy or the program wants the thread elsewhere. Gives the node to send a notice to.
    pub fn handle_move(&mut self, reason: MigrationReason) -> Option<NodeId> {
        self.place(self.placement_for(reason))
    }

    /// The program has set the thread's affinity, which has a CPU of the topology. Gives the node to send a notice to.
    pub fn handle_affinity(&mut self, affinity: CpuSet) -> Option<NodeId> {
        self.affinity = affinity;
        self.place(self.placement.within(self.topology, self.tid, &affinity))
    }

    /// The thread has exited, or some thread has called exec.
    pub fn handle_end(&mut self) {
        self.location = Location::Ended;
    }

    fn permitted(&self, placement: Placement) -> Placement {
        if self.is_confined {
            Placement { node: ORIGIN, allowed: NodeSet::only(ORIGIN), ..placement }
        } else {
            placement
        }
    }

    fn place(&mut self, placement: Placement) -> Option<NodeId> {
        let placement = self.permitted(placement);
        let has_changed = std::mem::replace(&mut self.placement, placement) != placement;
        self.node().filter(|_| has_changed)
    }

    fn placement_for(&self, reason: MigrationReason) -> Placement {
        let on = |node, allowed| match node == self.placement.node {
            true => Placement { allowed, ..self.placement },
            false => Placement::on(self.topology, node, &self.affinity, allowed, self.tid.0 as usize),
        };
        match reason {
            MigrationReason::Policy(node) if self.placement.allowed.contains(node) => on(node, self.placement.allowed),
            MigrationReason::Program(node) => on(node, NodeSet::only(node)),
            _ => self.placement,
        }
    }
}
