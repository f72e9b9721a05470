//! The migration protocol: state machines with no I/O and no clock.
//!
//! The origin has a [`Tracker`] for each thread, and every other node has its [`Residents`]. A thread that leaves a
//! node goes to the origin, whose tracker says where it goes on to. The origin therefore always knows the last node
//! that a thread was sent to, and sends it a **notice** there when it has a signal or a new placement. A notice carries
//! nothing: it makes the thread call the origin, and the answer has the change. A notice that misses a thread that has
//! just left is dropped, since the thread passes through the origin and is given the same orders there.
//!
//! The shell must send threads and notices to each node in the order in which the machines ask for them. Calls and
//! their answers may overtake either. A thread must clear a notice before it makes the call that the notice asks for.
//!
//! Invariants, which `tests/protocol` checks by simulation and by exhaustive search:
//! - A thread that has not ended is on exactly one node, or in exactly one message.
//! - Every signal is delivered once, unless the thread ends or the program is replaced first, and none after that.
//! - Every move ends: a thread that is left alone comes to rest on the node of its placement.

mod residents;
mod tracker;

use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::NodeId;

pub use residents::{Notices, Residents};
pub use tracker::{Dispatch, Tracker};

/// Why a thread moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum MigrationReason {
    /// To the node of its placement, wherever the origin now says that is.
    Placed,
    /// To a node that a policy has chosen, if the program allows it there.
    Policy(NodeId),
    /// To a node that the program has chosen, which no policy may change.
    Program(NodeId),
    /// To the origin, for at least this long, to do something that cannot be done elsewhere.
    Visit(Duration),
}
