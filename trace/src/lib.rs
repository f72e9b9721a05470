//! The events of a job. Each node [`record`]s its own, the origin [merges](Merger) them, and a [`file`] holds them.
//! docs/tracing.md has the format and the tools.
#![forbid(unsafe_code)]

mod category;
pub mod children;
mod encoding;
mod event;
mod facts;
pub mod file;
mod merge;
pub mod recorder;
mod text;

pub use category::{Categories, Category};
pub use event::{Change, Decision, Event, Name, Reason, Record, Right};
pub use merge::Merger;
pub use recorder::{is_on, now, record};
pub use text::Seconds;

pub const PAGE_BYTES: u64 = 4096;
