//! The `dexrun` command. Nothing here is a stable interface; docs/architecture.md gives the design.
//!
//! Each folder imports only those below it in this list, which a test checks:
//!
//! - [`job`]: the command line, and starting, wiring together and ending the nodes.
//! - [`checkpoint`]: saving a stopped program, and building it again.
//! - [`cluster`]: the job's settings, and the processes that start nodes here and on other hosts.
//! - [`inspect`]: backtraces, cores and `--status`.
//! - [`syscall`]: the table of system calls, and their handlers.
//! - [`thread`]: the loop that runs a guest thread, and the loop of its shadow.
//! - [`origin`]: what only node 0 has: the process, shadows, descriptors and the loader.
//! - [`tracing`]: `--trace` and `DEX_LOG`.
//! - [`node`]: what every node has, and the messages between nodes.
//! - [`arch`]: x86-64 traps, frames and instructions.
//! - [`host`]: thin wrappers of the host's kernel.
//! - [`durations`]: every timeout and pause.
//!
//! Three calls go upward, each through something that `job` hands down: [`thread::SystemCalls`],
//! [`origin::JobControl`] and [`host::on_failure`].
//!
//! Two rules hold for all code that runs on behalf of a guest thread. It holds no lock of this crate while it touches
//! guest memory, and a signal that lands in it only sets a flag.
//!
//! docs/architecture.md has the order of the locks.

mod arch;
mod checkpoint;
mod cluster;
mod durations;
mod host;
mod inspect;
mod job;
mod node;
mod origin;
mod syscall;
mod thread;
mod tracing;

pub use job::run;
pub use syscall::compatibility_page;
