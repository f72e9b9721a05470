//! What a process and the recorder say to each other.

use std::path::PathBuf;

use bincode::{Decode, Encode};
use dex_checkpoint::undo::{Alteration, Id, Leave, NameChange, Target, Ticket};
use dex_dsm::Inode;

/// It comes through the control socket with the recorder's end of a new connection. Anything that comes without one is a line for
/// the user.
#[derive(Encode, Decode)]
pub struct Hello {
    pub pid: i32,
    /// See [`super::UndoAccess::epoch`].
    pub epoch: Option<u64>,
}

#[derive(Encode, Decode)]
pub enum Request {
    Prepare(NameChange),
    Alter(Target, Alteration),
    /// The same for a file that may then change without a call, until it is released or the process ends.
    Hold(Target, Alteration),
    /// A process of this name leaves dexrun, with these files open for writing.
    GoNative(String, Vec<Target>),
    /// A change has been made that the log lacks, for this reason.
    Gap(String),
    SyncSavedBytes,

    /// These three have no reply. The first is the outcome of a ticket.
    Conclude(u64, bool),
    NoteAttributes(Id),
    Release(Inode),

    /// The rest come only from the program itself. This asks for another name of an open file.
    FindName(Target),
    SyncChanges,
    /// Starts the log that follows the checkpoint with this number.
    Begin(u64),
    /// The program is ending, and its checkpoint stays.
    Farewell,
    /// The job has ended, and the recorder is to end too.
    Stop,
}

#[derive(Encode, Decode)]
pub enum Reply {
    Done,
    Ticket(Ticket),
    Leave(Leave),
    /// The file is standard error, or an output that no path leads to.
    NeverSetBack,
    /// With whether the log has kept a link to the file.
    Name(Option<PathBuf>, bool),
    Failed(String),
}
