//! Looking into the program from outside it: when it has crashed, and for `--status`. docs/debugging.md is the user's
//! view.
//!
//! All of it runs at the origin, on a thread that has [descriptors of its own](aside), since it opens files. It takes
//! a [`census`] of the nodes, and for stacks and cores it pauses the threads and freezes the memory.

mod backtrace;
mod census;
mod core_file;
mod core_name;
mod crash;
mod modules;
mod screen;
mod socket;
mod status;

pub use census::{StopTheWorld, register};
pub use crash::explain_death;
pub use socket::{Query, ask, listen, open_socket, serve};

use crate::host::set_thread_aside;
use crate::origin::Process;

/// Gives the calling thread a table of descriptors with only the runtime's in it. What it opens then cannot take a
/// number from the program, and it keeps none of the program's open.
fn aside(process: &Process) -> nix::Result<()> {
    set_thread_aside(process.descriptors.of_runtime().to_vec())
}
