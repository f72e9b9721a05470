//! Futex wait queues across nodes, as a state machine with no I/O and no clock.
//!
//! Each address has a *home* node that keeps its queue. The home never reads the futex word. Instead a waiter
//! enqueues first, then reads the word through coherent memory, then sleeps or withdraws. A waker that changed the
//! word before that read is noticed by the read; one that changed it later finds the waiter in the queue.
//!
//! Messages must arrive exactly once, in any order. The protocol keeps these invariants:
//!
//! - A waiter is in one queue or in one message. Whoever takes it out decides how its wait ends, so a withdrawal
//!   that crosses a wake ends as [`Outcome::Woken`] and no wake is spent on a waiter that ignores it.
//! - Nobody hears of a requeue until its waiters are in their new queue. Otherwise a thread that it woke could
//!   unlock the target and find nobody there to wake.
//!
//! ```
//! use dex_comm::NodeId;
//! use dex_futex::{Action, FutexAddr, MATCH_ANY, Machine, Outcome};
//!
//! let mut machine = Machine::new(NodeId::new(0), 1);
//! let wait = machine.wait(FutexAddr(0x1000), MATCH_ANY);
//! assert_eq!(machine.poll_action(), Some(Action::Notify(wait, Outcome::Queued)));
//! machine.wake(FutexAddr(0x1000), MATCH_ANY, 1);
//! assert_eq!(machine.poll_action(), Some(Action::Notify(wait, Outcome::Woken)));
//! ```

#![forbid(unsafe_code)]

mod home;
mod machine;
mod message;
mod outbox;
mod wake_op;

pub use machine::Machine;
pub use message::{FutexAddr, MATCH_ANY, Message, Ticket, Waiter};
pub use outbox::{Action, Outcome};
pub use wake_op::WakeOp;

/// How many of the first nodes are homes. In a small job it is the origin alone, so threads that have been gathered there
/// wait and wake without a message. More cores call for no more homes: a futex word's page costs far more than its queue.
pub fn homes_among(nodes: usize) -> usize {
    nodes.div_ceil(8)
}
