//! Futexes in shared mappings, which the origin's kernel queues on.
//!
//! Robust and priority-inheritance locks hold their owner's id. The kernel does not know the ids of a resumed job, so there
//! the runtime keeps the ownership, and those who wait look now and then whether the owner still lives.

use std::time::Duration;

use dex_dsm::GuestAddr;
use dex_dsm::space::Sharing;
use libc::FUTEX_TID_MASK;

use super::inheritance::{self, Contender};
use super::{command, deadline_clock, has_second_word, has_timeout, robust};
use crate::arch::Syscall;
use crate::host::{EFAULT, EINVAL, ETIMEDOUT, SysResult, has_stopped_for_good, require};
use crate::node::GuestMemory;
use crate::origin::Shadow;
use crate::syscall::shape::Arg::{Int, Timeout};
use crate::syscall::time::{Deadline, duration, on_host_clock, timespec};

const BETWEEN_LOOKS_AT_OWNER: Duration = Duration::from_millis(100);

/// The words are first made real memory.
pub fn futex_in_shared_mapping(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let words = [Some(call.addr(0)), has_second_word(command(&call)).then(|| call.addr(4))];
    for word in words.into_iter().flatten() {
        let sharing =
            shadow.node.memory.mappings.with_space(|space| space.find(word.page())).ok_or(EFAULT)?.1.sharing();
        require(sharing != Sharing::Private, EINVAL)?;
        if sharing != Sharing::Anchored || shadow.node.memory.mappings.may_mirror(word.page()) {
            shadow.node.memory.mappings.change().anchor(&word.pages(4))?;
        }
    }
    if shadow.process.aliases().is_empty() { in_kernel(shadow, call) } else { in_resumed_job(shadow, call) }
}

fn in_kernel(shadow: &mut Shadow, call: Syscall) -> SysResult {
    match command(&call) {
        libc::FUTEX_WAIT => shadow.forward(call, &[Int, Int, Int, Timeout]),
        command if has_timeout(command) && !call.addr(3).is_null() => {
            let deadline = on_host_clock(deadline_clock(&call), shadow.memory.get(call.addr(3))?);
            shadow.forward(call.with(3, &raw const deadline as u64), &[])
        }
        _ => shadow.forward(call, &[]),
    }
}

fn in_resumed_job(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (word, value, command) = (call.addr(0), call.args[2] as u32, command(&call));
    let time = if has_timeout(command) { shadow.memory.get_optional(call.addr(3))? } else { None };
    let time = time.map(duration).transpose()?;
    let deadline = time.map(|time| Deadline::at(deadline_clock(&call), time));
    match command {
        libc::FUTEX_WAIT if robust::is_being_taken(shadow, word) => wait_for_owner(shadow, word, value, time),
        libc::FUTEX_WAIT_BITSET if robust::is_being_taken(shadow, word) => shadow.wait(word, value, deadline),
        libc::FUTEX_LOCK_PI | libc::FUTEX_LOCK_PI2 => inheritance::lock(shadow, word, deadline),
        libc::FUTEX_TRYLOCK_PI => take_from_dead_owner(shadow, word).and_then(|()| inheritance::try_lock(shadow, word)),
        libc::FUTEX_UNLOCK_PI => inheritance::unlock(shadow, word),
        _ => in_kernel(shadow, call),
    }
}

/// It may return early as if woken, as any futex wait may.
fn wait_for_owner(shadow: &mut Shadow, word: GuestAddr, held: u32, left: Option<Duration>) -> SysResult {
    take_from_dead_owner(shadow, word)?;
    let last_nap = left.filter(|left| *left <= BETWEEN_LOOKS_AT_OWNER);
    let nap = timespec(last_nap.unwrap_or(BETWEEN_LOOKS_AT_OWNER));
    let arguments = [word.0, libc::FUTEX_WAIT as u64, held.into(), &raw const nap as u64];
    match shadow.forward(Syscall::new(libc::SYS_futex, &arguments), &[]) {
        Err(ETIMEDOUT) if last_nap.is_none() => Ok(0),
        result => result,
    }
}

/// The kernel does this for an owner whose real id is in the word.
fn take_from_dead_owner(shadow: &mut Shadow, word: GuestAddr) -> SysResult<()> {
    let owner = shadow.memory.load_word(word)? & FUTEX_TID_MASK;
    let real = shadow.process.real_id(owner as i32);
    if real != owner as i32 && has_stopped_for_good(real) {
        robust::mark_owner_dead(&mut shadow.memory, word, owner)?;
    }
    Ok(())
}

impl Contender for Shadow {
    fn id(&self) -> u32 {
        self.tid().0 as u32
    }

    fn memory(&mut self) -> &mut GuestMemory {
        &mut self.memory
    }

    fn wait(&mut self, word: GuestAddr, held: u32, deadline: Option<Deadline>) -> SysResult {
        wait_for_owner(self, word, held, deadline.map(Deadline::remaining))
    }

    fn wake_one(&mut self, word: GuestAddr) {
        wake_in_kernel(word);
    }
}

pub(super) fn wake_in_kernel(word: GuestAddr) {
    // SAFETY: a wake does not touch the word.
    unsafe { libc::syscall(libc::SYS_futex, word.0, libc::FUTEX_WAKE, 1) };
}
