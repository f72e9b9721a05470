//! Taking a consistent cut: a state machine with no I/O and no clock, which runs at the origin.
//!
//! 1. Every thread is interrupted. It leaves whatever call or futex queue it is in, and **stops**.
//! 2. Only when all have stopped does each **report** its pending signals, since a running thread could send it more.
//! 3. The program is saved, and the threads go on.
//!
//! Invariants, which `tests/` checks by simulation and by exhaustive search:
//! - In [`Phase::Complete`] no thread can have any effect, and the reports are true.
//! - A thread counts from before its first effect until after its last, so births and exits cannot slip through.
//! - Every thread goes on again, also if the cut is given up halfway.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Phase {
    #[default]
    Idle,
    Stopping,
    Stopped,
    Reporting,
    Complete,
}

/// What a thread that has stopped is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Order {
    Wait,
    Report,
    Go,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum State {
    Running,
    Stopped,
    Reported,
}

/// `T` names a thread.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cut<T> {
    phase: Phase,
    threads: BTreeMap<T, State>,
    /// The threads that the phase still waits for.
    awaited: usize,
}

impl<T> Default for Cut<T> {
    fn default() -> Self {
        Self { phase: Phase::Idle, threads: BTreeMap::new(), awaited: 0 }
    }
}

impl<T: Copy + Ord> Cut<T> {
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// Its parent has made the thread, and has not stopped since. A new thread looks at the phase before it runs.
    pub fn handle_birth(&mut self, thread: T) {
        self.threads.insert(thread, State::Running);
        self.awaited += usize::from(self.phase == Phase::Stopping);
    }

    /// The thread has had its last effect, which is to wake those that join it.
    pub fn handle_exit(&mut self, thread: T) {
        if self.threads.remove(&thread).is_some() && self.phase == Phase::Stopping {
            self.count_down(Phase::Stopped);
        }
    }

    /// Gives the threads to interrupt.
    pub fn begin(&mut self) -> Vec<T> {
        if self.phase != Phase::Idle {
            return Vec::new();
        }
        (self.phase, self.awaited) = (Phase::Stopping, self.threads.len());
        self.running().collect()
    }

    /// The thread may have been interrupted for a cut that has been given up since.
    pub fn handle_stop(&mut self, thread: T) {
        if self.phase == Phase::Stopping && self.advance(thread, State::Running, State::Stopped) {
            self.count_down(Phase::Stopped);
        }
    }

    pub fn ask_for_reports(&mut self) {
        if self.phase == Phase::Stopped {
            (self.phase, self.awaited) = (Phase::Reporting, self.threads.len());
        }
    }

    pub fn handle_report(&mut self, thread: T) {
        if self.phase == Phase::Reporting && self.advance(thread, State::Stopped, State::Reported) {
            self.count_down(Phase::Complete);
        }
    }

    /// In any phase.
    pub fn end(&mut self) {
        self.phase = Phase::Idle;
        self.threads.values_mut().for_each(|state| *state = State::Running);
    }

    pub fn poll_order(&self, thread: T) -> Order {
        match (self.threads.get(&thread), self.phase) {
            (None | Some(State::Running), _) => Order::Go,
            (Some(State::Stopped), Phase::Reporting) => Order::Report,
            _ => Order::Wait,
        }
    }

    /// Those that have not stopped.
    pub fn running(&self) -> impl Iterator<Item = T> {
        self.threads.iter().filter(|(_, state)| **state == State::Running).map(|(thread, _)| *thread)
    }

    fn advance(&mut self, thread: T, from: State, to: State) -> bool {
        self.threads.get_mut(&thread).filter(|state| **state == from).map(|state| *state = to).is_some()
    }

    fn count_down(&mut self, next: Phase) {
        self.awaited -= 1;
        if self.awaited == 0 {
            self.phase = next;
        }
    }
}
