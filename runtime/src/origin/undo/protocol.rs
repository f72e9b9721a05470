//! What a process and the recorder say to each other.

use std::path::PathBuf;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_checkpoint::undo::{Alteration, Id, Leave, NameChange, Target, Ticket};
use dex_dsm::{Inode, host_clock};

/// It comes through the control socket with the recorder's end of a new connection. Anything that comes without one is a line for
/// the user.
#[derive(Encode, Decode)]
pub struct Hello {
    pub pid: i32,
    pub enrolment: Note,
    /// See [`super::UndoAccess::epoch`].
    pub epoch: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Standing {
    /// All that its parent knows.
    Born,
    UnderDexrun,
    Native,
}

/// What the job's register keeps, since the kernel does not show it.
#[derive(Encode, Decode)]
pub enum Note {
    /// A real id, as it was used at this time on `CLOCK_BOOTTIME`.
    Process(i32, Duration, Standing),
    Input(Vec<u8>),
    /// The inodes of its ends.
    SocketPair([u64; 2]),
}

impl Note {
    pub fn process(pid: i32, standing: Standing) -> Self {
        Self::Process(pid, Duration::from_nanos(host_clock(libc::CLOCK_BOOTTIME).unwrap_or(0) as u64), standing)
    }
}

#[derive(Clone, Copy, Encode, Decode)]
pub enum Topic {
    Processes,
    Inputs,
    /// The register forgets those that it lists.
    SocketPairs,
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
    IsMember(i32),
    /// Asks for another name of an open file.
    FindName(Target),

    /// These four have no reply. The first is the outcome of a ticket.
    Conclude(u64, bool),
    NoteAttributes(Id),
    Release(Inode),
    Note(Note),

    /// The rest come only from the program itself. This starts a list, which comes in parts until one is empty.
    List(Topic),
    ListMore,
    /// This daemon is no longer part of the job.
    LetGo(i32),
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
    Is(bool),
    Notes(Vec<Note>),
}
