//! The `dexrun` command. Nothing here is a stable interface; docs/architecture.md gives the design.
//!
//! - [`job`] starts the nodes and ends them, and [`loader`] puts the program into guest memory.
//! - [`thread`] runs one guest thread on whichever node it is on, entering and leaving it through [`trap`].
//! - [`shadow`] is that thread's stand-in at the origin: a real thread, whose id, signals and descriptors are the guest's.
//! - [`syscall`] says, in a table, where each system call runs, and has the handlers.
//! - [`spin`] finds threads that spin, and makes them give way.
//! - [`tracing`] gathers what all nodes record, for `--trace` and `DEX_LOG`.
//!
//! Two rules hold for all code that runs on behalf of a guest thread. It holds no lock of this crate while it touches
//! guest memory, and a signal that lands in it only sets a flag.
//!
//! Locks are taken in this order: the program break, a mapping change, the thread table, a thread's record, the
//! node's residents. The futex queues and the signal actions are leaves.

mod cli;
mod failure;
mod guest_memory;
mod job;
mod loader;
mod messages;
mod node;
mod node_memory;
mod placement;
mod process;
mod shadow;
mod signal;
mod spin;
mod syscall;
mod thread;
mod tracing;
mod trap;

pub use cli::run;
pub use syscall::compatibility_page;
