//! The undo log. **A resumption undoes exactly what the job did since the checkpoint, all of it, or it refuses and
//! changes nothing. Whatever it takes out of a file or folder, it keeps.**
//!
//! The log knows *objects*, which are files, folders and links, and the *names* that folders give them. For each name it
//! has what that held at the checkpoint and what it holds now, and for each object the bytes and attributes that it had.
//! It also knows how the job left each, which is what tells somebody else's changes from the job's.
//!
//! | Module | Job |
//! |---|---|
//! | `record`, `log`, `stamps` | The format, and its files. |
//! | `history` | Pure: the sum of a log's records. |
//! | `recorder` | Writes the log, before each change is made. |
//! | `verify`, `plan` | Pure: from a history and a view of the disk to a refusal or to steps. |
//! | `set_back` | Takes the steps. **It alone changes users' files**, and a lint holds the other modules to that. |
//!
//! Setting back writes its own steps to the log. After a kill the log is thus only longer, and is undone in the same way.

mod disk;
mod former;
mod history;
mod log;
mod plan;
mod record;
mod recorder;
mod removed;
mod resumption;
mod set_back;
mod stamps;
mod verify;

pub use disk::data_in;
pub use former::FormerFile;
pub use record::{Id, Inode, Kind, Stamp};
pub use recorder::{Alteration, Leave, NameChange, Permit, Recorder, Target, Ticket, Trouble};
pub use resumption::{Leniency, Undo};
pub use set_back::{SetBack, open_despite_mode};
pub use stamps::{Cell, Header, MOST_OBJECTS, Stamps, Writing};
pub use verify::Conflict;
pub(crate) use {log::make_room_for_cell, set_back::remove_tree};
