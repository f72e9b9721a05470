//! What can happen on a node. The order of variants and fields is the file format: only append.

use std::borrow::Cow;

use bincode::de::Decoder;
use bincode::error::DecodeError;
use bincode::{Decode, Encode};
use serde::Serialize;

/// An event with its time and place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Record {
    /// On the job's clock. In a trace file it counts from the start of the job.
    pub time_ns: u64,
    pub node: u8,
    /// The guest thread that ran the recording code, or 0 for one of the runtime's own.
    pub thread: i32,
    #[serde(flatten)]
    pub event: Event,
}

/// Waits are recorded when they end. In a `mask`, bit `i` stands for page `first_page + i`.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Event {
    /// Of the program's own instructions; what a system call waits for its buffers is part of the call.
    Fault {
        tid: i32,
        ip: u64,
        addr: u64,
        write: bool,
        wait_ns: u64,
    },
    /// This node's right to the pages is now `right`. A loss is recorded before the message that lets another node
    /// gain is stamped, and a gain after the message that gave it.
    Ownership {
        first_page: u64,
        mask: u64,
        right: Right,
    },
    /// The pages left this node to keep it under its cap.
    Evicted {
        first_page: u64,
        mask: u64,
    },
    /// `cap_bytes` is 0 without a cap.
    Residency {
        resident_bytes: u64,
        cap_bytes: u64,
    },
    /// Recorded just before it is sent. `bytes` is the whole frame.
    Message {
        to: u8,
        name: Name,
        reply: bool,
        bytes: u32,
    },
    /// A message has arrived.
    Receipt {
        from: u8,
        name: Name,
        reply: bool,
    },
    /// `result` is 0, or a negated errno.
    FutexWait {
        tid: i32,
        ip: u64,
        addr: u64,
        wait_ns: u64,
        result: i32,
    },
    FutexWake {
        tid: i32,
        ip: u64,
        addr: u64,
        woken: u32,
    },
    Signal {
        tid: i32,
        signal: i32,
        code: i32,
    },
    /// A new thread, recorded on any node. Its `ThreadArrive` says where it runs.
    ThreadStart {
        tid: i32,
        stack_pointer: u64,
    },
    /// Recorded by the host thread that runs `tid` from now on, also for its first stay.
    ThreadArrive {
        tid: i32,
        reason: Reason,
    },
    /// `cpu_ns` is the thread's CPU time since its start.
    ThreadLeave {
        tid: i32,
        reason: Reason,
        cpu_ns: u64,
    },
    ThreadExit {
        tid: i32,
        cpu_ns: u64,
    },
    /// Recorded once, by the origin. `protection` has `PROT_*` bits; `path` and `label` (`heap`, `stack`) may be empty.
    Mapping {
        start: u64,
        len: u64,
        protection: u8,
        change: Change,
        path: String,
        file_offset: u64,
        label: String,
    },
    /// A system call that the origin ran, recorded where the thread is, also if that is the origin.
    Call {
        tid: i32,
        number: u32,
        wait_ns: u64,
    },
    /// The thread slept because it asked to.
    Sleep {
        tid: i32,
        wait_ns: u64,
    },
    /// A program starts, on fresh nodes and in an empty address space.
    Exec {
        program: String,
        nodes: u8,
    },
    /// This node dropped events, because its buffer was full. A count of 0 marks the start of a gap.
    Lost {
        events: u64,
    },
    /// The last record of this node for this program.
    Closed,
    /// From version 2 on. The CPUs of each node, after each `Exec`.
    Topology {
        cpus: Vec<u16>,
    },
    /// The first words on the thread's stack that point into code, each with its number counted from the stack pointer.
    /// It holds for the thread's faults, allocations and futex waits until its next.
    Callers {
        tid: i32,
        words: Vec<(u8, u64)>,
    },
    /// dexrun's malloc has given out a block. Of small ones, only the first from each place on each page is recorded.
    Allocation {
        tid: i32,
        ip: u64,
        addr: u64,
        len: u64,
    },
    /// The policy is about to move `threads`. In its last window, the job lost this share of the time that it wanted.
    Placement {
        decision: Decision,
        threads: u32,
        lost_percent: u8,
    },
    /// From version 3 on. `pages` have come before a thread waited for them, and `in_vain` have had to be asked for again.
    FetchedAhead {
        pages: u32,
        in_vain: u32,
    },
}

/// Why the policy moves threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Decision {
    Gathered,
    Joined,
    Trial,
    Balance,
    Calls,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Right {
    None,
    Read,
    Write,
}

/// Why a thread moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Start,
    /// To the node that it was given.
    Seat,
    Policy,
    Program,
    /// To the origin, for something that only works there.
    Visit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Map,
    Unmap,
    Protect,
    Discard,
    Move { from: u64 },
}

/// The name of a message type. Recording one allocates nothing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Serialize)]
pub struct Name(pub Cow<'static, str>);

impl<Context> Decode<Context> for Name {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        String::decode(decoder).map(|name| Self(name.into()))
    }
}
bincode::impl_borrow_decode!(Name);
