//! Everything that travels with a thread. Its signal mask and pending signals stay at the origin.

use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::NodeSet;
use dex_dsm::{GuestAddr, Stamp};

use crate::Placement;

/// The general registers of a Linux signal frame, in its order.
pub const REGISTER_COUNT: usize = 23;

/// A thread's id as the program sees it, the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Tid(pub i32);

/// The processor's state.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Context {
    pub registers: [u64; REGISTER_COUNT],
    /// The XSAVE area as the kernel wrote it; empty stands for the state that a program starts with.
    pub extended: Vec<u8>,
    pub fs_base: u64,
    pub gs_base: u64,
}

/// What `sigaltstack` set.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct AltStack {
    pub base: GuestAddr,
    /// Zero while there is none.
    pub size: u64,
    pub auto_disarm: bool,
}

/// Whether an interrupted call is made again after a handler has run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Restart {
    /// It had not begun.
    Always,
    /// If the handler has `SA_RESTART`.
    IfAsked,
    Never,
}

/// How far a system call has got. With this, an interruption that runs no handler is invisible to the program.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct CallProgress {
    /// Its timeout counts from here.
    pub started: Stamp,
    pub bytes_done: u64,
    pub restart: Restart,
}

/// What the kernel would keep for the thread.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ThreadState {
    pub tid: Tid,
    pub placement: Placement,
    pub alt_stack: AltStack,
    pub clear_child_tid: GuestAddr,
    pub robust_list: GuestAddr,
    /// The registers ask for a call that was interrupted, and the thread goes on with that first.
    pub unfinished_call: Option<CallProgress>,
    /// CPU time up to the last move.
    pub cpu_time: Duration,
    /// The nodes that it has run on; none until it has started.
    pub visited: NodeSet,
    pub moves: u64,
}

impl ThreadState {
    pub fn new(tid: Tid, placement: Placement) -> Self {
        Self {
            tid,
            placement,
            alt_stack: AltStack::default(),
            clear_child_tid: GuestAddr(0),
            robust_list: GuestAddr(0),
            unfinished_call: None,
            cpu_time: Duration::ZERO,
            visited: NodeSet::EMPTY,
            moves: 0,
        }
    }
}
