//! The messages about threads. Kinds 0 to 15 and 48 to 55 are the DSM's.
//!
//! Migrations and notices share one lane and all pass through the origin, so they arrive in order.

use std::os::fd::RawFd;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{Lane, Message, NodeId, Request};
use dex_dsm::{Stamp, TIME_BASE};
use dex_migrate::{Context, MigrationReason, Placement, ThreadState, Tid};

use crate::arch::Syscall;
use crate::host::{CpuUsage, SigAction, SigInfo, SigSet, SysResult};
use crate::node::{InlineBuffers, NodeSample};

/// Begins or ends a pause of the program's threads, for job control or a look at their stacks.
#[derive(Encode, Decode)]
pub struct Pause(pub bool);
#[derive(Encode, Decode)]
pub struct Futex(pub dex_futex::Message);

/// What a thread can ask of its shadow.
#[derive(Debug, Encode, Decode)]
pub enum Ask {
    Syscall(Syscall, Headway),
    /// A window of a file, for this node.
    ReadAhead(FilePart, NodeId),
    /// The thread leaves a node that it has borrowed offsets for.
    ReclaimOffsets,
    /// Let the thread's node read this anchored address, and give 1 if it now can.
    Mirror(dex_dsm::GuestAddr),
    /// Nothing but the answer's word on whether a handler is due.
    ReviewSignals,
    /// Take the next signal that has a handler, if there is one.
    TakeSignal,
    /// The thread's instruction has raised this signal.
    Fault(SigInfo),
    /// End the process by this signal, whatever its action.
    Abort(i32),
    /// A handler returns.
    RestoreMask(SigSet),
    /// Make the shadow of a new thread, and give its id.
    Spawn,
    Exit(i32),
    /// The thread stands still for a checkpoint, until it is answered.
    Stop(Box<(ThreadState, Context)>),
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct FilePart {
    pub descriptor: RawFd,
    /// `None` for the descriptor's offset.
    pub position: Option<u64>,
    pub len: usize,
}

impl FilePart {
    /// The descriptor and position of the part that follows.
    pub fn sequel(self) -> (RawFd, Option<u64>) {
        (self.descriptor, self.position.map(|position| position.wrapping_add(self.len as u64)))
    }
}

/// What a call had done before it was interrupted.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Headway {
    pub waited: Duration,
    pub bytes_done: u64,
}

#[derive(Debug, Encode, Decode)]
pub struct Answer {
    pub result: SysResult,
    pub delivery: Option<Box<Delivery>>,
    pub placement: Placement,
    /// A handler is due, or a stop.
    pub signal_waiting: bool,
    pub must_stop: bool,
    /// The bytes of a window, and the number of the lease if an offset is lent with them.
    pub read_ahead: Option<(Vec<u8>, Option<u64>)>,
}

/// All that the thread needs to run a handler.
#[derive(Debug, Encode, Decode)]
pub struct Delivery {
    pub info: SigInfo,
    pub action: SigAction,
    /// What the handler's return restores.
    pub old_mask: SigSet,
}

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

/// A thread on its way: first to the origin, which passes it on.
#[derive(Debug, Encode, Decode)]
pub struct Migration {
    pub sent: Stamp,
    pub reason: MigrationReason,
    pub state: ThreadState,
    pub context: Context,
    pub signal_waiting: bool,
}

impl Migration {
    pub fn new(reason: MigrationReason, state: ThreadState, context: Context) -> Self {
        Self { sent: TIME_BASE.stamp(), reason, state, context, signal_waiting: false }
    }
}

/// A thread's shadow has a signal for it.
#[derive(Encode, Decode)]
pub struct SignalNotice(pub Tid);
/// In a job that takes checkpoints: a thread that has exited has also woken those that join it.
#[derive(Encode, Decode)]
pub struct ThreadGone(pub Tid);
/// The origin has given a thread a new placement. The answer means that it will notice before it computes on.
#[derive(Encode, Decode)]
pub struct PlacementNotice(pub Tid);
/// Asks for the CPU time of a thread, or of the whole node.
#[derive(Encode, Decode)]
pub struct CpuTime(pub Option<Tid>);

/// The origin wants a descriptor's offset back. The answer is how far it has moved.
#[derive(Encode, Decode)]
pub struct RecallOffset {
    pub descriptor: RawFd,
    pub lease: u64,
}

/// Asks how each thread of a node has spent its time since the last sample, and how those that have left did.
#[derive(Encode, Decode)]
pub struct SampleThreads;

/// Tells the origin whether any thread of a node has run of late.
#[derive(Encode, Decode)]
pub struct Awake(pub bool);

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

pub(crate) use messages;

messages! {
    20 "pause" Control Pause -> ();
    21 "futex" Control Futex;
    22 "origin_call" Bulk Call -> CallReply;
    23 "thread_move" Control Migration;
    24 "thread_nudge" Control SignalNotice;
    25 "thread_reseat" Control PlacementNotice -> ();
    26 "cpu_time" Control CpuTime -> Option<CpuUsage>;
    27 "thread_samples" Control SampleThreads -> NodeSample;
    29 "thread_gone" Control ThreadGone;
    30 "recall_offset" Control RecallOffset -> u64;
    31 "node_awake" Control Awake;
}
