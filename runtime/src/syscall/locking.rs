//! `mlock` and its kin. They keep Linux's books and limits, but pin nothing: a locked page could not move.

use dex_dsm::space::Protection;
use dex_dsm::{Access, GUEST_PAGES, PageRange, byte_len};
use nix::sys::resource::{Resource, getrlimit};

use crate::arch::Syscall;
use crate::host::{Capability, EINVAL, ENOMEM, EPERM, SysError, SysResult, require};
use crate::origin::Shadow;

/// `mlock` and `mlock2`.
pub fn lock(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let flags = if call.number == libc::SYS_mlock2 { call.args[2] as u32 } else { 0 };
    require(flags & !libc::MLOCK_ONFAULT == 0, EINVAL)?;
    let range = range_of(&call)?;
    if range.is_empty() {
        return check_total(0, ENOMEM).map(|()| 0);
    }
    let more = byte_len(&range) as u64 - shadow.node.memory.mappings.with_space(|space| space.locked_bytes(&range));
    check_limit(shadow, more, ENOMEM)?;
    shadow.node.memory.mappings.change().set_locked(&range, true)?;
    if flags == 0 {
        let regions = shadow.node.memory.mappings.with_space(|space| space.regions(&range));
        require(regions.iter().all(|(_, region)| region.protection != Protection::NONE), ENOMEM)?;
        shadow.memory.fetch(range.start.addr(), byte_len(&range), Access::Read);
    }
    Ok(0)
}

pub fn unlock(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let range = range_of(&call)?;
    if !range.is_empty() {
        shadow.node.memory.mappings.change().set_locked(&range, false)?;
    }
    Ok(0)
}

/// `mlockall` and `munlockall`.
pub fn lock_all(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (flags, limits) = (if call.number == libc::SYS_mlockall { call.int(0) } else { 0 }, &shadow.process.limits);
    if call.number == libc::SYS_mlockall {
        require(flags & !7 == 0 && flags & (libc::MCL_CURRENT | libc::MCL_FUTURE) != 0, EINVAL)?;
        // Linux counts all that is mapped, but here much of that is reserved by the allocator.
        check_total(if flags & libc::MCL_CURRENT == 0 { 0 } else { limits.resident().now }, ENOMEM)?;
    }
    limits.set_locks_new_mappings(flags & libc::MCL_FUTURE != 0);
    if flags & (libc::MCL_CURRENT | libc::MCL_FUTURE) != libc::MCL_FUTURE {
        let mut change = shadow.node.memory.mappings.change();
        for (range, _) in change.with_space(|space| space.regions(&GUEST_PAGES)) {
            change.set_locked(&range, flags != 0)?;
        }
    }
    Ok(0)
}

fn range_of(call: &Syscall) -> SysResult<PageRange> {
    require(call.args[0].checked_add(call.args[1]).is_some(), EINVAL)?;
    require(call.args[1] == 0 || call.args[0] + call.args[1] <= GUEST_PAGES.end.addr().0, ENOMEM)?;
    Ok(call.addr(0).pages(call.args[1]))
}

/// Whether the program may lock `bytes` more.
pub fn check_limit(shadow: &Shadow, bytes: u64, over_limit: SysError) -> SysResult<()> {
    let locked = shadow.node.memory.mappings.with_space(|space| space.locked_bytes(&GUEST_PAGES));
    check_total(if bytes == 0 { 0 } else { locked.saturating_add(bytes) }, over_limit)
}

fn check_total(bytes: u64, over_limit: SysError) -> SysResult<()> {
    let limit = getrlimit(Resource::RLIMIT_MEMLOCK)?.0;
    require(limit != 0 && bytes <= limit || Capability::IpcLock.is_held(), if limit == 0 { EPERM } else { over_limit })
}
