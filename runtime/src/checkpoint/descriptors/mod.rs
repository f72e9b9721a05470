//! The program's descriptors.

mod channels;
mod events;
mod locks;
mod restoring;
mod saving;

pub(super) use restoring::{lifter, restore};
pub(super) use saving::{require_no_connection, save};
