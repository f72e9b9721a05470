//! Priority-inheritance locks: ownership as Linux keeps it in the word, without any boosting.
//!
//! An unlock frees the word and wakes one waiter, which then competes for it. Whoever has slept takes the lock with
//! the waiters bit set, so that its own unlock wakes the next.

use dex_dsm::GuestAddr;
use dex_futex::MATCH_ANY;
use libc::{FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS};

use super::{wait, wake};
use crate::host::{EAGAIN, EDEADLK, EINVAL, EPERM, Restart, SysError, SysResult, require};
use crate::node::GuestMemory;
use crate::syscall::time::Deadline;
use crate::thread::Thread;

/// A thread, with the queues that it sleeps on.
pub(super) trait Contender {
    fn id(&self) -> u32;
    fn memory(&mut self) -> &mut GuestMemory;
    fn wait(&mut self, word: GuestAddr, held: u32, deadline: Option<Deadline>) -> SysResult;
    fn wake_one(&mut self, word: GuestAddr);
}

impl Contender for Thread<'_> {
    fn id(&self) -> u32 {
        self.state.tid.0 as u32
    }

    fn memory(&mut self) -> &mut GuestMemory {
        &mut self.memory
    }

    fn wait(&mut self, word: GuestAddr, held: u32, deadline: Option<Deadline>) -> SysResult {
        wait(self, word, held, MATCH_ANY, deadline)
    }

    fn wake_one(&mut self, word: GuestAddr) {
        wake(self, word, MATCH_ANY, 1);
    }
}

/// Takes the lock if it is free; if not, `mark` is added to the word. Gives the word if the lock is another's.
fn attempt(thread: &mut impl Contender, word: GuestAddr, mark: u32) -> SysResult<Option<u32>> {
    let own = thread.id();
    let old = thread.memory().update_word(word, |old| match old & FUTEX_TID_MASK {
        0 => Some(old & (FUTEX_OWNER_DIED | FUTEX_WAITERS) | own | mark),
        owner => (owner != own && old & mark != mark).then_some(old | mark),
    })?;
    require(old & FUTEX_TID_MASK != own, EDEADLK)?;
    Ok((old & FUTEX_TID_MASK != 0).then_some(old | mark))
}

pub(super) fn try_lock(thread: &mut impl Contender, word: GuestAddr) -> SysResult {
    attempt(thread, word, 0)?.map_or(Ok(0), |_| Err(EAGAIN))
}

pub(super) fn lock(thread: &mut impl Contender, word: GuestAddr, deadline: Option<Deadline>) -> SysResult {
    if attempt(thread, word, 0)?.is_none() {
        return Ok(0);
    }
    while let Some(held) = attempt(thread, word, FUTEX_WAITERS)? {
        match thread.wait(word, held, deadline) {
            Ok(_) | Err(EAGAIN) => {}
            Err(SysError::Interrupted(_)) => return Err(SysError::Interrupted(Restart::Always)),
            Err(failure) => return Err(failure),
        }
    }
    Ok(0)
}

pub(super) fn unlock(thread: &mut impl Contender, word: GuestAddr) -> SysResult {
    let own = thread.id();
    let old = thread.memory().update_word(word, |old| (old & FUTEX_TID_MASK == own).then_some(0))?;
    require(old & FUTEX_TID_MASK == own, EPERM)?;
    thread.wake_one(word);
    Ok(0)
}

/// `FUTEX_WAIT_REQUEUE_PI`.
pub(super) fn wait_then_lock(
    thread: &mut Thread<'_>,
    word: GuestAddr,
    expected: u32,
    mutex: GuestAddr,
    deadline: Option<Deadline>,
) -> SysResult {
    require(word != mutex, EINVAL)?;
    match wait(thread, word, expected, MATCH_ANY, deadline) {
        Err(SysError::Interrupted(_)) => Err(SysError::Interrupted(Restart::Always)),
        Err(failure) => Err(failure),
        // The wake has been used up, so the wait cannot start over. Linux says the same here.
        Ok(_) => lock(thread, mutex, deadline)
            .map_err(|failure| if matches!(failure, SysError::Interrupted(_)) { EAGAIN } else { failure }),
    }
}
