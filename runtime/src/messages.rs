//! The runtime's own messages. Kinds below 16 and from 48 on are the DSM's.
//!
//! Those about a thread's whereabouts share one lane and all pass through the origin, so they arrive in order.

use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{Lane, Message, NodeId, Request};
use dex_dsm::Stamp;
use dex_migrate::{Context, ThreadState, Tid};

use crate::guest_memory::InlineBuffers;
use crate::job::stats::NodeReport;
use crate::shadow::{Answer, Ask};
use crate::thread::NodeSample;

/// A node asks for the origin's clocks.
#[derive(Encode, Decode)]
pub struct ReadClocks;
/// A node can take pages and threads.
#[derive(Encode, Decode)]
pub struct Ready;
/// A node cannot go on.
#[derive(Encode, Decode)]
pub struct Failed(pub String);
/// Asks a node to post its [`NodeReport`].
#[derive(Encode, Decode)]
pub struct WantReport;
/// Job control has stopped the origin, or let it go on.
#[derive(Encode, Decode)]
pub struct Pause(pub bool);
#[derive(Encode, Decode)]
pub struct Futex(pub dex_futex::Message);

/// A thread asks something of its shadow.
#[derive(Encode, Decode)]
pub struct Call {
    pub tid: Tid,
    pub sent: Stamp,
    pub ask: Ask,
    pub inputs: InlineBuffers,
}

#[derive(Encode, Decode)]
pub struct CallReply {
    pub sent: Stamp,
    pub answer: Answer,
    pub outputs: InlineBuffers,
}

/// Why a thread is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum MigrationReason {
    /// To its placement, wherever the origin now says that is.
    ToSeat,
    /// To a new placement, which a policy has chosen.
    Drift(NodeId),
    /// To a new placement, which the program has chosen and no policy may change.
    Pin(NodeId),
    /// To the origin, for at least this long, to do something that cannot be done elsewhere.
    Visit(Duration),
}

/// A thread on its way: first to the origin, which passes it on.
#[derive(Debug, Encode, Decode)]
pub struct Migration {
    pub sent: Stamp,
    pub reason: MigrationReason,
    pub state: ThreadState,
    pub context: Context,
    pub signal_waiting: bool,
}

/// A thread's shadow has a signal for it.
#[derive(Encode, Decode)]
pub struct SignalNotice(pub Tid);
/// The origin has given a thread a new placement. The answer means that it will notice before it computes on.
#[derive(Encode, Decode)]
pub struct PlacementNotice(pub Tid);
/// Asks for the CPU time of a thread, or of the whole node.
#[derive(Encode, Decode)]
pub struct CpuTime(pub Option<Tid>);

/// Asks how each thread of a node has spent its time since the last sample, and how those that have left did.
#[derive(Encode, Decode)]
pub struct SampleThreads;

/// CPU time in user mode and in the kernel.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct CpuUsage {
    pub total: Duration,
    pub system: Duration,
}

macro_rules! messages {
    ($($kind:literal $name:literal $lane:ident $type:ident $(-> $reply:ty)?;)*) => {$(
        impl Message for $type {
            const KIND: u8 = $kind;
            const NAME: &'static str = $name;
            const LANE: Lane = Lane::$lane;
        }
        $(impl Request for $type {
            type Reply = $reply;
        })?
    )*};
}

messages! {
    16 "read_clocks" Control ReadClocks -> (i64, [Option<i64>; 12]);
    17 "node_ready" Control Ready;
    18 "node_failed" Control Failed;
    19 "want_report" Control WantReport;
    20 "pause" Control Pause -> ();
    21 "futex" Control Futex;
    22 "origin_call" Bulk Call -> CallReply;
    23 "thread_move" Control Migration;
    24 "thread_nudge" Control SignalNotice;
    25 "thread_reseat" Control PlacementNotice -> ();
    26 "cpu_time" Control CpuTime -> Option<CpuUsage>;
    27 "thread_samples" Control SampleThreads -> NodeSample;
    28 "node_report" Control NodeReport;
}
