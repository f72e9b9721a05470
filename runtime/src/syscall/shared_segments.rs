//! System V shared memory. A segment is attached for real, as an anchored mapping, so other processes share it.

use dex_dsm::space::Protection;
use dex_dsm::{FileView, GUEST_PAGES, GuestAddr};

use super::memory::choose_address;
use crate::arch::Syscall;
use crate::host::{EINVAL, SysResult, require};
use crate::origin::Shadow;

pub fn attach(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (addr, flags) = (call.addr(1), call.int(2));
    require(addr.page_offset() == 0 || flags & libc::SHM_RND != 0, EINVAL)?;
    require(flags & libc::SHM_REMAP == 0 || addr.page().0 != 0, EINVAL)?;
    let view = FileView::attach(call.int(0), flags & (libc::SHM_RDONLY | libc::SHM_EXEC))?;
    let write = if flags & libc::SHM_RDONLY == 0 { libc::PROT_WRITE } else { 0 };
    let execute = if flags & libc::SHM_EXEC == 0 { 0 } else { libc::PROT_EXEC };
    shadow.process.limits.check_growth(view.pages(), false, false)?;
    let placement = match flags & libc::SHM_REMAP {
        _ if addr.is_null() => 0,
        0 => libc::MAP_FIXED_NOREPLACE,
        _ => libc::MAP_FIXED,
    };
    let mut change = shadow.node.memory.mappings.change();
    let range = change.with_space(|space| choose_address(space, addr.page().addr(), view.pages(), placement));
    let range = range.map_err(|failure| if placement == 0 { failure } else { EINVAL })?;
    change.map_segment(range.clone(), Protection(libc::PROT_READ | write | execute), view)?;
    Ok(range.start.addr().0)
}

/// As in Linux, it unmaps whatever is left of a segment whose start is, or was, at the address.
pub fn detach(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (start, memory): (GuestAddr, _) = (call.addr(0), shadow.node.memory);
    require(start.page_offset() == 0 && GUEST_PAGES.contains(&start.page()), EINVAL)?;
    let mut change = memory.mappings.change();
    let mut parts = change.with_space(|space| space.regions(&(start.page()..GUEST_PAGES.end)));
    parts.retain(|(_, region)| {
        let backing = region.backing.filter(|backing| backing.file_page(start.page()) == 0);
        backing.and_then(|backing| memory.mappings.identity(backing.file)).is_some_and(|identity| identity.is_segment())
    });
    require(!parts.is_empty(), EINVAL)?;
    parts.into_iter().try_for_each(|(part, _)| change.unmap(part))?;
    Ok(0)
}
