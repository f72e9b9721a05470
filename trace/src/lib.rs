//! The events of a job. Each node [`record`]s its own; docs/tracing.md tells how to read them.
#![forbid(unsafe_code)]

mod category;
mod event;
pub mod recorder;

pub use category::{Categories, Category};
pub use event::{Change, Event, Name, Reason, Record, Right};
pub use recorder::{is_on, now, record};
