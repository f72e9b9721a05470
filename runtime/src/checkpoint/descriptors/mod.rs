//! The program's descriptors.

mod channels;
mod events;
mod locks;
mod open;
mod options;
mod restoring;
mod saving;

pub(super) use restoring::{lifter, option_restorer, restore};
pub(super) use saving::{require_no_connection, save};
