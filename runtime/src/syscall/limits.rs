//! The calls about resource limits and free memory.

use std::sync::atomic::Ordering::Relaxed;

use dex_dsm::Memory;

use crate::arch::Syscall;
use crate::host::{Capability, EINVAL, EPERM, SysResult, require};
use crate::origin::{Shadow, stack_pages};

/// The memory that it shows is the pool's.
pub fn sysinfo(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let mut words = [0u64; 14];
    // SAFETY: the buffer is a `struct sysinfo`.
    unsafe { shadow.syscall(call.number, call.with(0, &raw mut words as u64).args) }?;
    // Total, free, shared and buffer memory, and total and free swap space, in bytes on a 64-bit machine.
    if !shadow.process.is_confined() {
        let pool = shadow.process.limits.pool();
        words[4..10].copy_from_slice(&[pool.total, pool.free, 0, 0, 0, 0]);
    }
    shadow.memory.put(call.addr(0), &words).map(|()| 0)
}

/// `getrlimit`, `setrlimit` and `prlimit64`.
pub fn prlimit(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let call = match call.number {
        libc::SYS_getrlimit => Syscall::new(libc::SYS_prlimit64, &[0, call.args[0], 0, call.args[1]]),
        libc::SYS_setrlimit => Syscall::new(libc::SYS_prlimit64, &[0, call.args[0], call.args[1], 0]),
        _ => call,
    };
    let own_pid = if shadow.vfork_child.is_some() { shadow.tid().0 } else { shadow.node.pid };
    let resource = call.args[1] as u32;
    if ![0, own_pid].contains(&call.int(0)) {
        return shadow.forward_as_listed(call);
    }
    if !call.addr(2).is_null() && shadow.vfork_child.is_none() {
        shadow.process.limits.set_by_program.fetch_or(1u32.checked_shl(resource).unwrap_or(0), Relaxed);
    }
    if [libc::RLIMIT_AS, libc::RLIMIT_DATA].contains(&resource) {
        return mapping_limit(shadow, call);
    } else if shadow.mapping_limits().hard_limit(resource).is_some() {
        return borrowed_limit(shadow, call);
    }
    shadow.forward_as_listed(call)?;
    match resource {
        _ if call.addr(2).is_null() || shadow.vfork_child.is_some() => {}
        libc::RLIMIT_STACK => grow_stack(shadow.node.memory),
        libc::RLIMIT_CPU => shadow.process.enforce_cpu_limit(),
        _ => {}
    }
    Ok(0)
}

fn mapping_limit(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let new = shadow.memory.get_optional::<[u64; 2]>(call.addr(2))?;
    let old = shadow.edit_mapping_limits(|limits| {
        let limit = if call.args[1] as u32 == libc::RLIMIT_AS { &mut limits.address_space } else { &mut limits.data };
        let [soft, hard] = new.unwrap_or(*limit);
        require(soft <= hard, EINVAL)?;
        require(hard <= limit[1] || Capability::SysResource.is_held(), EPERM)?;
        SysResult::Ok(std::mem::replace(limit, [soft, hard]))
    })?;
    shadow.memory.put_optional(call.addr(3), &old).map(|()| 0)
}

/// The soft limit is real. The hard one only seems lower, since the runtime needs room when it forks or joins the nodes.
fn borrowed_limit(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (resource, new) = (call.args[1] as u32, shadow.memory.get_optional::<[u64; 2]>(call.addr(2))?);
    let real_limit = |shadow: &mut Shadow, new: *const [u64; 2]| {
        let mut old = [0u64; 2];
        shadow.forward(call.with(0, 0).with(2, new as u64).with(3, &raw mut old as u64), &[]).map(|_| old)
    };
    let [old_soft, real_hard] = real_limit(shadow, std::ptr::null())?;
    let old_hard = shadow.mapping_limits().hard_limit(resource).map_or(real_hard, |hard| real_hard.min(*hard));
    if let Some([soft, hard]) = new {
        require(soft <= hard, EINVAL)?;
        require(hard <= old_hard || Capability::SysResource.is_held(), EPERM)?;
        real_limit(shadow, &[soft, hard.max(real_hard)])?;
        shadow.edit_mapping_limits(|limits| limits.hard_limit(resource).map(|limit| *limit = hard));
    }
    shadow.memory.put_optional(call.addr(3), &[old_soft, old_hard]).map(|()| 0)
}

/// A program that raises its stack limit expects its first thread to be able to use it.
fn grow_stack(memory: &Memory) {
    let mut change = memory.mappings.change();
    let Some(below) = change.with_space(|space| space.holes(&stack_pages()).pop()) else { return };
    if let Some((_, stack)) = change.with_space(|space| space.find(below.end)) {
        // If this fails the stack stays as it was, as it would natively with something in the way.
        let _ = change.map_labelled(below, stack.protection, "stack");
    }
}
