//! Threads that spin. They were told that each has a CPU, but may share a core with the thread that they wait for.
//!
//! Each node's [`sampler`] interrupts its threads now and then, and [`crate::arch::Code`] tells from the code whether
//! one spins. That share of its time is not counted as work. Where threads queue for cores, the loop also gets a
//! breakpoint ([`points`]), so that from then on a thread gives way at its first failed look: it is parked in the
//! [`run_queue`], and one whose [`watch`] shows a change gets the core. Where nodes fight over pages it gets one too, so
//! that a spinner handles their messages between its looks.

use crate::node::{NodeCores, Stubs};

mod looks;
mod points;
mod run_queue;
mod sampler;
mod watch;

pub use looks::Looks;
pub use points::{Passage, SpinPoints};
pub use run_queue::{Rider, RunQueue, Seat, Turn};
pub use sampler::Sampler;
pub use watch::Watch;

/// One node's part. A job of one node has none, and leaves spinners to the kernel as a native run does.
pub struct Spinning {
    pub sampler: Sampler,
    pub points: SpinPoints,
    pub queue: RunQueue,
}

impl Spinning {
    pub fn new(memory: &'static dex_dsm::Memory, stubs: &'static Stubs, cores: NodeCores, may_patch: bool) -> Self {
        Self {
            sampler: Sampler::default(),
            points: SpinPoints::new(memory, stubs, may_patch),
            queue: RunQueue::new(cores.count, cores.are_shared),
        }
    }
}
