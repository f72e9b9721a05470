//! What becomes of a job's checkpoint when its program has ended.

/// A program that dies of one of these would do so again.
const CRASHES: [i32; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGABRT, libc::SIGSYS];
/// Shells and the JVM exit so after SIGHUP, SIGINT and SIGTERM.
const STATUSES_AFTER_SIGNALS: [i32; 3] = [129, 130, 143];

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ending {
    Exit(i32),
    Signal(i32),
}

impl Ending {
    /// Whether somebody has ended it with a signal.
    pub(crate) fn is_kill(self) -> bool {
        matches!(self, Self::Signal(signal) if !CRASHES.contains(&signal))
    }
}

/// What is known once the nodes have ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Aftermath {
    /// dexrun itself has ended one of the job's processes.
    pub has_ended_a_child: bool,
    /// The program has lately been given a signal from outside that asks it to end.
    pub was_told_to_end: bool,
    /// Number 0 is the job's start.
    pub last_checkpoint: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fate {
    /// The same command resumes it. The user is told why, unless that is plain.
    Keep(Option<Keeping>),
    /// It goes, and so does what earlier resumptions have taken out of the user's files.
    Remove,
    /// There is none but the job's start, which goes.
    Clear,
    /// The same command starts afresh, and the user can still ask for the checkpoint of this number.
    SetAside(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Keeping {
    WasToldToEnd,
    /// It has failed before it took a new checkpoint, so its surroundings may be at fault.
    HasNotAdvanced,
}

impl Fate {
    /// `resumed_from` is the checkpoint that the user's command has found.
    pub(crate) fn after(ending: Ending, aftermath: Aftermath, resumed_from: Option<u64>) -> Self {
        let Aftermath { has_ended_a_child, was_told_to_end, last_checkpoint } = aftermath;
        match ending {
            _ if has_ended_a_child || ending.is_kill() => Self::Keep(None),
            Ending::Exit(status) if was_told_to_end || STATUSES_AFTER_SIGNALS.contains(&status) => {
                Self::Keep(Some(Keeping::WasToldToEnd))
            }
            Ending::Exit(0) => Self::Remove,
            _ if resumed_from == Some(last_checkpoint) => Self::Keep(Some(Keeping::HasNotAdvanced)),
            _ if last_checkpoint == 0 => Self::Clear,
            _ => Self::SetAside(last_checkpoint),
        }
    }
}
