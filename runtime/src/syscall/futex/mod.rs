//! `futex`. The queues are `dex-futex`'s; this module reads the words, keeps the time, and sleeps.

mod inheritance;
mod robust;
mod shared;

use std::time::Instant;

use dex_dsm::GuestAddr;
use dex_dsm::space::Sharing;
use dex_futex::{FutexAddr, MATCH_ANY, Machine, Outcome, Ticket, WakeOp};

pub use robust::{get_robust_list, release_robust_list, set_robust_list};
pub use shared::futex_in_shared_mapping;

use super::time::{Deadline, duration};
use crate::arch::Syscall;
use crate::host::{EAGAIN, EFAULT, EINVAL, ENOSYS, ETIMEDOUT, Restart, SysError, SysResult, require};
use crate::node::Node;
use crate::thread::{Thread, stopwatch};

fn command(call: &Syscall) -> i32 {
    call.int(1) & libc::FUTEX_CMD_MASK
}

fn has_timeout(command: i32) -> bool {
    use libc::{FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAIT_REQUEUE_PI};
    [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_WAIT_REQUEUE_PI].contains(&command)
}

fn has_second_word(command: i32) -> bool {
    use libc::{FUTEX_CMP_REQUEUE, FUTEX_CMP_REQUEUE_PI, FUTEX_REQUEUE, FUTEX_WAIT_REQUEUE_PI, FUTEX_WAKE_OP};
    [FUTEX_REQUEUE, FUTEX_CMP_REQUEUE, FUTEX_WAKE_OP, FUTEX_WAIT_REQUEUE_PI, FUTEX_CMP_REQUEUE_PI].contains(&command)
}

/// Whether other processes could be using the word, in which case only the origin's kernel can queue on it.
fn is_in_shared_mapping(node: &Node, addr: GuestAddr) -> SysResult<bool> {
    let (_, region) = node.memory.mappings.with_space(|space| space.find(addr.page())).ok_or(EFAULT)?;
    Ok(region.sharing() != Sharing::Private)
}

pub fn futex_here(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let (word, second, command) = (call.addr(0), call.addr(4), command(&call));
    let deadline = read_deadline(thread, &call)?;
    require(word.0.is_multiple_of(4) && (!has_second_word(command) || second.0.is_multiple_of(4)), EINVAL)?;
    if call.int(1) & libc::FUTEX_PRIVATE_FLAG == 0 && is_in_shared_mapping(thread.node, word)? {
        return thread.call_origin(call);
    }
    let (value, second_count, last) = (call.args[2] as u32, call.int(3), call.args[5] as u32);
    // Linux wakes one even when asked for none.
    let wake_count = |count: i32| count.max(1) as u32;
    match command {
        libc::FUTEX_WAIT => wait(thread, word, value, MATCH_ANY, deadline),
        libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET if last == 0 => Err(EINVAL),
        libc::FUTEX_WAIT_BITSET => wait(thread, word, value, last, deadline),
        libc::FUTEX_WAKE => Ok(wake(thread, word, MATCH_ANY, wake_count(call.int(2)))),
        libc::FUTEX_WAKE_BITSET => Ok(wake(thread, word, last, wake_count(call.int(2)))),
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE | libc::FUTEX_CMP_REQUEUE_PI => {
            require(call.int(2) >= 0 && second_count >= 0, EINVAL)?;
            require(command != libc::FUTEX_CMP_REQUEUE_PI || value == 1 && word != second, EINVAL)?;
            require(command == libc::FUTEX_REQUEUE || thread.memory.load_word(word)? == last, EAGAIN)?;
            Ok(match command {
                // Each of them then takes the lock for itself.
                libc::FUTEX_CMP_REQUEUE_PI => wake(thread, word, MATCH_ANY, second_count as u32 + 1),
                _ => finish(thread, |machine| {
                    machine.requeue(FutexAddr(word.0), FutexAddr(second.0), value, second_count as u32)
                }),
            })
        }
        libc::FUTEX_WAKE_OP => {
            let operation = WakeOp::decode(last).ok_or(ENOSYS)?;
            let old = thread.memory.update_word(second, |old| Some(operation.apply(old)))?;
            let woken = wake(thread, word, MATCH_ANY, wake_count(call.int(2)));
            Ok(woken
                + if operation.wakes_second(old) {
                    wake(thread, second, MATCH_ANY, wake_count(second_count))
                } else {
                    0
                })
        }
        libc::FUTEX_LOCK_PI | libc::FUTEX_LOCK_PI2 => inheritance::lock(thread, word, deadline),
        libc::FUTEX_TRYLOCK_PI => inheritance::try_lock(thread, word),
        libc::FUTEX_UNLOCK_PI => inheritance::unlock(thread, word),
        libc::FUTEX_WAIT_REQUEUE_PI => inheritance::wait_then_lock(thread, word, value, second, deadline),
        _ => Err(ENOSYS),
    }
}

fn deadline_clock(call: &Syscall) -> i32 {
    let is_realtime = call.int(1) & libc::FUTEX_CLOCK_REALTIME != 0 || command(call) == libc::FUTEX_LOCK_PI;
    if is_realtime { libc::CLOCK_REALTIME } else { libc::CLOCK_MONOTONIC }
}

fn read_deadline(thread: &mut Thread<'_>, call: &Syscall) -> SysResult<Option<Deadline>> {
    let (command, realtime) = (command(call), call.int(1) & libc::FUTEX_CLOCK_REALTIME != 0);
    require(
        !realtime || [libc::FUTEX_WAIT_BITSET, libc::FUTEX_WAIT_REQUEUE_PI, libc::FUTEX_LOCK_PI2].contains(&command),
        ENOSYS,
    )?;
    let Some(time) = (if has_timeout(command) { thread.memory.get_optional(call.addr(3))? } else { None }) else {
        return Ok(None);
    };
    Ok(Some(match command {
        libc::FUTEX_WAIT => Deadline::after(thread, duration(time)?),
        _ => Deadline::at(deadline_clock(call), duration(time)?),
    }))
}

fn wait(thread: &mut Thread<'_>, word: GuestAddr, expected: u32, bitset: u32, deadline: Option<Deadline>) -> SysResult {
    // Spares the messages when the value has already changed.
    require(thread.memory.load_word(word)? == expected, EAGAIN)?;
    let start = stopwatch(dex_trace::Category::Futexes);
    let node = thread.node;
    thread.cpu.block.meter.note_meeting();
    let result = match deadline.filter(|_| node.topology.nodes > 1) {
        Some(deadline) => node.futex_load.paced(word, deadline.remaining(), |delay| {
            queue_and_sleep(thread, word, expected, bitset, Some(deadline.later_by(delay)))
        }),
        None => queue_and_sleep(thread, word, expected, bitset, deadline),
    };
    start.inspect(|start| thread.record_futex_wait(word, result, *start));
    result
}

fn queue_and_sleep(
    thread: &mut Thread<'_>,
    word: GuestAddr,
    expected: u32,
    bitset: u32,
    deadline: Option<Deadline>,
) -> SysResult {
    let queues = &thread.node.futexes;
    let ticket = queues.begin(&thread.cpu.block, |machine| machine.wait(FutexAddr(word.0), bitset));
    if queues.await_outcome(&thread.cpu.block, ticket) == Outcome::Woken {
        return Ok(0);
    }
    // Now that the thread is queued, any change after this read is followed by a wake that finds it.
    let mut giving_up = thread.memory.load_word(word).and_then(|value| require(value == expected, EAGAIN)).err();
    while giving_up.is_none() {
        if queues.poll_outcome(ticket).is_some() {
            return Ok(0);
        }
        match deadline.map(Deadline::next_look) {
            Some(None) => giving_up = Some(ETIMEDOUT),
            _ if thread.has_handler_due() => {
                giving_up =
                    Some(SysError::Interrupted(if deadline.is_some() { Restart::Never } else { Restart::IfAsked }));
            }
            look => thread.sleep(look.flatten()),
        }
    }
    queues.withdraw(ticket);
    match queues.await_outcome(&thread.cpu.block, ticket) {
        Outcome::Withdrawn => giving_up.map_or(Ok(0), Err),
        _ => Ok(0),
    }
}

fn wake(thread: &Thread<'_>, word: GuestAddr, bitset: u32, count: u32) -> u64 {
    let woken = finish(thread, |machine| match count == 1 && thread.node.futex_load.note_wake() {
        true => machine.wake_nearby(FutexAddr(word.0), bitset),
        false => machine.wake(FutexAddr(word.0), bitset, count),
    });
    thread.record_futex_wake(word, woken);
    woken
}

/// Runs a wake or a requeue, and gives the number of waiters that it reached.
fn finish(thread: &Thread<'_>, start: impl FnOnce(&mut Machine) -> Ticket) -> u64 {
    let started = Instant::now();
    let ticket = thread.node.futexes.begin(&thread.cpu.block, start);
    // A thread that it has woken may have taken its core.
    thread.cpu.block.meter.queued(started.elapsed());
    match thread.node.futexes.await_outcome(&thread.cpu.block, ticket) {
        Outcome::Done { woken, moved } => u64::from(woken) + u64::from(moved),
        outcome => unreachable!("a wake does not end as {outcome:?}"),
    }
}

/// Wakes one waiter on behalf of a thread that is ending and has just written `word`.
pub fn wake_after_exit(thread: &Thread<'_>, word: GuestAddr) {
    wake(thread, word, MATCH_ANY, 1);
    if thread.shadow.is_some() && is_in_shared_mapping(thread.node, word) == Ok(true) {
        shared::wake_in_kernel(word);
    }
}
