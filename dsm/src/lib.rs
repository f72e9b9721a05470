//! One address space over several nodes.
//!
//! [`space`] says what is mapped and [`coherence`] who has each page; both are pure. [`Memory`] is the shell that
//! drives them with page faults and messages, and carries out their decisions through userfaultfd.
//!
//! Locks are taken in this order: `Memory::changing`, `Pool::permit`, `Memory::map`, a shard, then the timer, the stale
//! copy or the eviction order. Message handlers take all from the map on, so nothing waits for a message while it holds one of those.

mod address;
mod breakpoints;
pub mod coherence;
mod effects;
mod error;
mod fault;
mod frames;
mod hot_words;
mod huge_pages;
mod link;
mod map_lock;
mod mapping;
mod memory;
mod pins;
mod placing;
pub mod planner;
mod policy;
mod pool;
mod saved;
mod shards;
pub mod space;
mod spinners;
mod time_base;
mod timer;
mod tracing;
mod tuning;
mod wire;

pub use address::{
    CHUNK_PAGES, Chunk, GUEST_PAGES, GuestAddr, PAGE_BYTES, PageMask, PageNumber, PageRange, Pages, byte_len, overlap,
};
pub use coherence::{Access, ORIGIN};
pub use error::Error;
pub use fault::{Attempt, Fault, Faulter, Resolved};
pub use frames::{Frames, SetupError};
pub use hot_words::{Delegated, Operation, Update};
pub use link::Link;
pub use mapping::Change;
pub use mapping::file_view::{FileIdentity, FileView, Inode};
pub use mapping::fork::Snapshot;
pub use mapping::forked_memory::ForkedMemory;
pub use mapping::frozen::{Frozen, Presence};
pub use memory::{Memory, Usage};
pub use planner::FaultKind;
pub use pool::Share;
pub use shards::Sharding;
pub use time_base::{Stamp, TIME_BASE, TimeBase, host_clock};
