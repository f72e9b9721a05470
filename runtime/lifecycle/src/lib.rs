//! The life of one of a job's processes: a state machine with no I/O and no clock.
//!
//! Any thread may ask for the end or report a failure. The [`Lifecycle`] gives one of them a [`Turn`], and that thread
//! takes one [`Step`] after another. Every other thread that comes here must halt. Until the nodes are told to end, a
//! failure can still take the turn away, since the thread that has it may be waiting for a node that is gone.
//!
//! Invariants, which `tests/` checks by simulation and by exhaustive search:
//! - Every job ends, once. It has the program's status only if all that the program wrote has reached its files.
//! - Shared mappings are written back before the nodes end.
//! - A checkpoint is removed only after status 0, and set aside only after a failure that is the program's own.
//! - A job that has been told to end does not roll back, and none does so more often than it may.
#![forbid(unsafe_code)]

mod failure;
mod fate;
mod machine;
mod step;

pub use failure::{Failure, OWN_FAILURE, Witness};
pub use fate::{Aftermath, Ending, Fate, Keeping};
pub use machine::{Checkpoints, Lifecycle, Role, Setup, Turn};
pub use step::{GivingUp, Goal, Outcome, SUSPENDED, Sequel, Step};
