//! The CPUs that the program sees. Affinity is placement: a thread runs on the node of one of its CPUs.

use std::sync::Arc;

use dex_migrate::{CpuSet, Tid};
use nix::errno::Errno;

use crate::arch::Syscall;
use crate::host::{EINVAL, SysResult, require};
use crate::origin::{Record, Shadow};
use crate::thread::Thread;

/// The program's thread with this id; `None` for another process's, whose CPUs are the origin's real ones.
fn own_thread(shadow: &Shadow, id: i32) -> Option<Arc<Record>> {
    let tid = if id == 0 { shadow.tid() } else { Tid(id) };
    shadow.process.threads.get(tid)
}

pub fn get_affinity(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let Some(thread) = own_thread(shadow, call.int(0)) else { return shadow.forward_as_listed(call) };
    let (room, needed) = (call.args[1] as u32 as usize, shadow.node.topology.cpus().div_ceil(64) * 8);
    require(room >= needed && room.is_multiple_of(8), EINVAL)?;
    shadow
        .memory
        .write(call.addr(2), &bytemuck::bytes_of(&thread.binding().affinity.0)[..needed])
        .map(|()| needed as u64)
}

/// For a call that may change where the thread belongs.
pub fn rebind_here(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let before = thread.state.placement;
    let result = thread.call_origin(call);
    if thread.state.placement != before {
        thread.end_visit();
    }
    result
}

pub fn set_affinity(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let Some(thread) = own_thread(shadow, call.int(0)) else { return shadow.forward_as_listed(call) };
    let mut asked = CpuSet::default();
    let len = (call.args[1] as u32 as usize).min(size_of::<CpuSet>());
    shadow.memory.read(call.addr(2), &mut bytemuck::bytes_of_mut(&mut asked.0)[..len])?;
    let wanted: CpuSet = (0..shadow.node.topology.cpus()).filter(|cpu| asked.contains(*cpu)).collect();
    require(wanted != CpuSet::default(), EINVAL)?;
    thread.set_affinity(wanted);
    Ok(0)
}

pub fn getcpu(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let cpu = thread.state.placement.cpu;
    thread.memory.put_optional(call.addr(0), &cpu)?;
    thread.memory.put_optional(call.addr(1), &(thread.node.machine.node_of(cpu as usize).index() as u32)).map(|()| 0)
}

pub fn sched_yield(thread: &mut Thread<'_>, _: Syscall) -> SysResult {
    thread.has_yielded = true;
    Ok(0)
}

/// A thread on another node needs no barrier: whatever passes between it and the caller moves a page, and that
/// drains its stores. So a barrier is a real one on the caller's node. Queries and registrations go to the origin.
pub fn membarrier(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let registration = match call.int(0) {
        _ if thread.shadow.is_some() => return thread.call_origin(call),
        libc::MEMBARRIER_CMD_GLOBAL
        | libc::MEMBARRIER_CMD_GLOBAL_EXPEDITED
        | libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED => libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED,
        libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE => libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_SYNC_CORE,
        _ => return thread.call_origin(call),
    };
    // SAFETY: the call takes no pointer.
    let real = |command: i32| Errno::result(unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) });
    // Each barrier's number is half its registration's.
    real(registration / 2).or_else(|_| real(registration).and_then(|_| real(registration / 2)))?;
    Ok(0)
}
