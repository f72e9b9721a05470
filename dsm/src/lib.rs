//! One address space over several nodes.
//!
//! [`space`] says what is mapped, [`coherence`] who has each page, and the [`planner`] what to fetch; all three are pure. The
//! parts of a [`Memory`] drive them with page faults and messages, and carry out their decisions through userfaultfd.
//!
//! Each module imports only those before it in this list, which a test checks: `tuning`, `backoff`, `address`, `error`,
//! `time_base`, `policy`, `coherence`, `space`, `planner`, `tracing`, `link`, `frames`, `map`, `pool`, `pager`, `faults`,
//! `breakpoints`, `hot_words`, `mapping`, `evictor`, `memory`. docs/architecture.md has the order of the locks.

mod address;
mod backoff;
mod breakpoints;
pub mod coherence;
mod error;
mod evictor;
mod faults;
mod frames;
mod hot_words;
mod link;
mod map;
mod mapping;
mod memory;
mod pager;
pub mod planner;
mod policy;
mod pool;
pub mod space;
mod time_base;
mod tracing;
mod tuning;

pub use address::{
    CHUNK_PAGES, Chunk, GUEST_PAGES, GuestAddr, PAGE_BYTES, PageMask, PageNumber, PageRange, Pages, byte_len, overlap,
};
pub use backoff::Backoff;
pub use coherence::{Access, ORIGIN};
pub use error::Error;
pub use evictor::Share;
pub use faults::{Attempt, Fault, Faulter, Resolved};
pub use frames::chunk_cache::ChunkCache;
pub use frames::file_view::{FileIdentity, FileView, Inode};
pub use frames::reservation::is_address_space_limited;
pub use frames::{Frames, SetupError};
pub use hot_words::{Delegated, Operation, Update};
pub use link::Link;
pub use mapping::fork::Snapshot;
pub use mapping::forked_memory::ForkedMemory;
pub use mapping::frozen::{Frozen, Presence};
pub use mapping::{Change, Mappings};
pub use memory::{Memory, Usage};
pub use pager::Sharding;
pub use planner::FaultKind;
pub use time_base::{Stamp, TIME_BASE, TimeBase, host_clock};
