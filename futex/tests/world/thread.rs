//! Model threads that use a mutex and a condition variable the way C libraries build them on futexes.

/// The two futex words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Word {
    /// 0 when free, 1 when held, 2 when held and perhaps waited for.
    Mutex,
    /// Counts announcements.
    Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Takes and releases the mutex.
    Locker,
    /// Waits for one more announcement each round.
    Listener,
    /// Announces by waking every listener.
    Broadcaster,
    /// Announces by waking one listener and moving the rest to the mutex.
    Requeuer,
}

/// A futex call that a thread wants to make.
pub enum Call {
    Wait { word: Word, expected: u32 },
    Wake { word: Word, count: u32 },
    RequeueToMutex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Next {
    Lock,
    LockContended,
    WorkAndUnlock,
    Listen { seen: u32 },
    Announce,
    Finished,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Program {
    role: Role,
    round: u32,
    rounds: u32,
    next: Next,
}

impl Program {
    pub fn new(role: Role, rounds: u32) -> Self {
        Self { role, round: 0, rounds, next: Next::Lock }
    }

    pub fn is_finished(&self) -> bool {
        self.next == Next::Finished
    }

    /// Makes one atomic step on the words.
    pub fn step(&mut self, [mutex, condition]: &mut [u32; 2]) -> Option<Call> {
        match self.next {
            Next::Lock if *mutex == 0 => {
                *mutex = 1;
                self.next = Next::WorkAndUnlock;
                None
            }
            Next::Lock | Next::LockContended => {
                let was_held = std::mem::replace(mutex, 2) != 0;
                self.next = if was_held { Next::LockContended } else { Next::WorkAndUnlock };
                was_held.then_some(Call::Wait { word: Word::Mutex, expected: 2 })
            }
            Next::WorkAndUnlock => {
                self.next = self.work(condition);
                (std::mem::take(mutex) == 2).then_some(Call::Wake { word: Word::Mutex, count: 1 })
            }
            Next::Listen { seen } => {
                // Others may have been moved to the mutex, so its next unlock has to wake one.
                self.next = Next::LockContended;
                Some(Call::Wait { word: Word::Condition, expected: seen })
            }
            Next::Announce => {
                self.next = self.end_round();
                Some(match self.role {
                    Role::Requeuer => Call::RequeueToMutex,
                    _ => Call::Wake { word: Word::Condition, count: u32::MAX },
                })
            }
            Next::Finished => unreachable!("a finished thread takes no step"),
        }
    }

    fn work(&mut self, condition: &mut u32) -> Next {
        match self.role {
            Role::Listener if *condition <= self.round => Next::Listen { seen: *condition },
            Role::Listener | Role::Locker => self.end_round(),
            Role::Broadcaster | Role::Requeuer => {
                *condition += 1;
                Next::Announce
            }
        }
    }

    fn end_round(&mut self) -> Next {
        self.round += 1;
        if self.round == self.rounds { Next::Finished } else { Next::Lock }
    }
}
