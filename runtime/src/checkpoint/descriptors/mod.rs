//! The descriptors of the job's processes.

mod channels;
mod epoll;
mod events;
mod locks;
mod open;
mod options;
mod restoring;
mod saving;

pub(super) use open::{Held, Open, held_numbers};
pub(super) use restoring::{Descriptions, finish, install, lifter, require_room};
pub(super) use saving::{require_no_connection, save};
