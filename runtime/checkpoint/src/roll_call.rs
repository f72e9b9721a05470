//! Finding and stopping all processes of a job while they fork, exec and exit: a state machine with no I/O and no clock.
//!
//! The job has a register. A parent enrols its child before it does anything else, and a process that has just been
//! forked or has exec'd looks whether a cut has been called before it runs. The saver calls the cut, and then:
//!
//! 1. It asks for the list. The register forgets those that have ended, and only then takes in the latest entries.
//! 2. It waits until each on the list has stopped or ended.
//! 3. It starts again, until a list has nobody new.
//!
//! Invariant, which `tests/` checks by simulation and by exhaustive search: once nothing is needed, every process has
//! either ended or is known to have stopped.

use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Need {
    List,
    /// A stop or an end of each of [`RollCall::awaited`].
    Answers,
    Nothing,
}

/// `P` names a process.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RollCall<P> {
    awaited: BTreeSet<P>,
    answered: BTreeSet<P>,
    is_complete: bool,
}

impl<P> Default for RollCall<P> {
    fn default() -> Self {
        Self { awaited: BTreeSet::new(), answered: BTreeSet::new(), is_complete: false }
    }
}

impl<P: Copy + Ord> RollCall<P> {
    pub fn poll_need(&self) -> Need {
        match self.awaited.is_empty() {
            _ if self.is_complete => Need::Nothing,
            true => Need::List,
            false => Need::Answers,
        }
    }

    pub fn awaited(&self) -> impl Iterator<Item = P> {
        self.awaited.iter().copied()
    }

    /// No answer has been handled since the list was asked for.
    pub fn handle_list(&mut self, listed: impl IntoIterator<Item = P>) {
        self.awaited.extend(listed.into_iter().filter(|process| !self.answered.contains(process)));
        self.is_complete = self.awaited.is_empty();
    }

    /// The process has stopped or ended. It need not have been on a list yet.
    pub fn handle_answer(&mut self, process: P) {
        self.awaited.remove(&process);
        self.answered.insert(process);
    }
}
