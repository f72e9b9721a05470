//! What a thread is while it moves between nodes, the protocol that moves it, and the policies that say where it goes.
//! Nothing here does I/O.
//!
//! Starting a thread on another node and migrating one are the same step: send its [`Context`] and [`ThreadState`],
//! and return from a trap there. Its stack follows by faults.
#![forbid(unsafe_code)]

mod adaptive;
mod context;
mod job_placer;
mod placement;
mod protocol;
mod topology;

pub use adaptive::{Activity, Balancer, Cause, PageWait, Sample};
pub use context::{AltStack, CallProgress, Context, REGISTER_COUNT, Restart, ThreadState, Tid};
pub use job_placer::{JobPlacer, Offer, Order, Report};
pub use placement::{Chaos, Placement, Placer, Policy};
pub use protocol::{Dispatch, MigrationReason, Notices, Residents, Tracker};
pub use topology::{CpuSet, MAX_CPUS, Topology};
