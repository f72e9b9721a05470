//! Robust lists: the locks that a thread holds, which are marked and handed on when it ends.

use dex_dsm::GuestAddr;
use libc::{FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS};

use super::wake_after_exit;
use crate::arch::Syscall;
use crate::host::{EINVAL, EPERM, SysError, SysResult, require};
use crate::node::GuestMemory;
use crate::origin::Shadow;
use crate::thread::{ROBUST_LIST_HEAD_BYTES, Thread};

/// Linux's guard against a list that is a circle.
const LONGEST_LIST: usize = 2048;

pub fn set_robust_list(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    require(call.args[1] == ROBUST_LIST_HEAD_BYTES, EINVAL)?;
    thread.state.robust_list = call.addr(0);
    thread.expose_robust_list();
    Ok(0)
}

pub fn get_robust_list(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    require([0, thread.state.tid.0].contains(&call.int(0)), EPERM)?;
    thread.memory.put(call.addr(1), &thread.state.robust_list.0)?;
    thread.memory.put(call.addr(2), &ROBUST_LIST_HEAD_BYTES).map(|()| 0)
}

/// Fails only if a lock cannot be reached from this node. Doing it all again then does no harm.
pub fn release_robust_list(thread: &mut Thread<'_>) -> SysResult<()> {
    match walk(thread) {
        Err(SysError::NeedsOrigin) => Err(SysError::NeedsOrigin),
        // As in Linux, a damaged list just ends the walk.
        _ => Ok(()),
    }
}

fn walk(thread: &mut Thread<'_>) -> SysResult<()> {
    let head = thread.state.robust_list;
    let Some([first, offset, pending]) = thread.memory.get_optional::<[u64; 3]>(head)? else { return Ok(()) };
    // The lowest bit of a link marks a priority-inheritance lock.
    let (mut entry, pending) = (GuestAddr(first & !1), GuestAddr(pending & !1));
    for _ in 0..LONGEST_LIST {
        if entry == head {
            break;
        }
        // Read first, since the next owner may free the lock.
        let next = GuestAddr(thread.memory.get::<u64>(entry)? & !1);
        if entry != pending {
            release(thread, entry + offset, false)?;
        }
        entry = next;
    }
    if pending.is_null() { Ok(()) } else { release(thread, pending + offset, true) }
}

fn release(thread: &mut Thread<'_>, word: GuestAddr, was_in_mid_operation: bool) -> SysResult<()> {
    let own = thread.state.tid.0 as u32;
    let old = mark_owner_dead(&mut thread.memory, word, own)?;
    // A thread that ends between freeing a lock and waking its waiter owes that wake.
    if old & FUTEX_TID_MASK == own && old & FUTEX_WAITERS != 0 || was_in_mid_operation && old & FUTEX_TID_MASK == 0 {
        wake_after_exit(thread, word);
    }
    Ok(())
}

/// If the lock is `owner`'s. Gives the word as it was.
pub(super) fn mark_owner_dead(memory: &mut GuestMemory, word: GuestAddr, owner: u32) -> SysResult<u32> {
    memory.update_word(word, |old| (old & FUTEX_TID_MASK == owner).then_some(old & FUTEX_WAITERS | FUTEX_OWNER_DIED))
}

/// Whether `word` is a robust lock's. A thread names the lock in its list before it waits for it.
pub(super) fn is_being_taken(shadow: &mut Shadow, word: GuestAddr) -> bool {
    let (mut head, mut bytes) = (0u64, 0usize);
    // SAFETY: the call writes only these two words.
    unsafe { libc::syscall(libc::SYS_get_robust_list, 0, &raw mut head, &raw mut bytes) };
    let list = shadow.memory.get_optional::<[u64; 3]>(GuestAddr(head));
    matches!(list, Ok(Some([_, offset, pending])) if pending != 0 && (pending & !1).wrapping_add(offset) == word.0)
}
