//! What only node 0 has. All of it hangs from one [`Process`], which no other node makes.

mod accounting;
mod actions;
mod checkpointing;
mod cpu_limit;
mod cpu_timers;
mod descriptors;
mod ids;
mod known_files;
mod limits;
mod loader;
mod offsets;
mod placement;
mod posix_timers;
mod process;
mod process_table;
mod record;
mod relay;
mod reserved;
mod shadow;
mod shared_files;
mod signals;
mod state;
mod threads;
mod undo;
mod usage;
mod visits;

pub use actions::{ActionTable, Actions};
pub use checkpointing::{
    Aliases, Board, Checkpointing, CutShell, Home, Leaving, MOST_INPUTS, Membership, Sequel, StoppedThread, Stream,
    StreamMeter, Streams, Triggers,
};
pub use cpu_timers::CpuTimers;
pub use descriptors::{DescriptorTable, DescriptorWindow, inherited_descriptors};
pub use limits::{MemoryLimits, Resident};
pub use loader::{
    Allocator, Image, LoadError, MOST_ARGUMENT_BYTES, Preload, Program, StackLayout, exec_program_if_meant,
    load_program, map_marker, stack_pages,
};
pub use offsets::{OffsetInUse, Offsets};
pub use placement::start_placer;
pub use posix_timers::PosixTimers;
pub use process::{JobControl, JobHandles, Process, is_own_executable, is_shown_as_deleted, own_proc_entry};
pub use process_table::{Account, ProcessTable};
pub use record::{Binding, Record, Work};
pub use reserved::ReservedSignals;
pub use shadow::{Shadow, VforkChild};
pub use shared_files::has_children;
pub use state::{Inherited, MemoryState, ProcessState};
pub use threads::ThreadTable;
pub use undo::{Clearance, Hello, Note, Reply, Request, Standing, Topic, UndoAccess, UndoLink};
pub use usage::{Spans, Usage};
