//! The calls about resource limits and free memory.

use dex_dsm::Memory;
use dex_dsm::space::Protection;

use crate::arch::Syscall;
use crate::host::{EINVAL, EPERM, SysResult, require};
use crate::origin::{Shadow, stack_pages};

/// The memory that it shows is the pool's.
pub fn sysinfo(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let mut words = [0u64; 14];
    // SAFETY: the buffer is a `struct sysinfo`.
    unsafe { shadow.syscall(call.number, call.with(0, &raw mut words as u64).args) }?;
    // Total, free, shared and buffer memory, in bytes on a 64-bit machine.
    let pool = shadow.process.limits.pool();
    words[4..8].copy_from_slice(&[pool.total, pool.free, 0, 0]);
    shadow.memory.put(call.addr(0), &words).map(|()| 0)
}

/// `getrlimit`, `setrlimit` and `prlimit64`.
pub fn prlimit(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let call = match call.number {
        libc::SYS_getrlimit => Syscall::new(libc::SYS_prlimit64, &[0, call.args[0], 0, call.args[1]]),
        libc::SYS_setrlimit => Syscall::new(libc::SYS_prlimit64, &[0, call.args[0], call.args[1], 0]),
        _ => call,
    };
    let is_own = shadow.vfork_child.is_none() && [0, shadow.node.pid].contains(&call.int(0));
    match call.args[1] as u32 {
        libc::RLIMIT_AS if is_own => address_space_limit(shadow, call),
        libc::RLIMIT_STACK if is_own && !call.addr(2).is_null() => {
            shadow.forward_as_listed(call).inspect(|_| grow_stack(shadow.node.memory))
        }
        _ => shadow.forward_as_listed(call),
    }
}

fn address_space_limit(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let old = shadow.process.limits.address_space();
    if let Some([soft, hard]) = shadow.memory.get_optional::<[u64; 2]>(call.addr(2))? {
        require(soft <= hard, EINVAL)?;
        require(hard <= old[1], EPERM)?;
        shadow.process.limits.set_address_space([soft, hard]);
    }
    shadow.memory.put_optional(call.addr(3), &old).map(|()| 0)
}

/// A program that raises its stack limit expects its first thread to be able to use it.
fn grow_stack(memory: &Memory) {
    let mut change = memory.change();
    if let Some(below) = change.with_space(|space| space.holes(&stack_pages()).pop()) {
        // If this fails the stack stays as it was, as it would natively with something in the way.
        let _ = change.map_labelled(below, Protection::READ_WRITE, "stack");
    }
}
