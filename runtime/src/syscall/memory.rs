//! The mmap family: checks the arguments as Linux does, chooses addresses, and has the DSM make the change.

use dex_dsm::space::{AddressSpace, Inheritance, Protection, Region, Sharing};
use dex_dsm::{FileView, GUEST_PAGES, GuestAddr, PAGE_BYTES, PageNumber, PageRange, byte_len, overlap};

use super::locking;
use crate::arch::Syscall;
use crate::host::{
    EAGAIN, EBUSY, EEXIST, EFAULT, EINVAL, ENODEV, ENOMEM, EOPNOTSUPP, EOVERFLOW, EPERM, SysError, SysResult, require,
};
use crate::origin::Shadow;

const ACCESS_BITS: i32 = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
/// Where Linux puts `MAP_32BIT` mappings.
const SECOND_GIGABYTE: PageRange = GuestAddr(1 << 30).page()..GuestAddr(2 << 30).page();
const DEV_ZERO: u64 = libc::makedev(1, 5);

/// The pages from an aligned address on.
pub(super) fn aligned_range(addr: GuestAddr, len: u64, on_overflow: SysError) -> SysResult<PageRange> {
    require(addr.page_offset() == 0, EINVAL)?;
    require(addr.0.checked_add(len).is_some_and(|end| end < 1 << 47), on_overflow)?;
    Ok(addr.pages(len))
}

fn is_mapped(shadow: &Shadow, range: &PageRange) -> bool {
    range.is_empty() || shadow.node.memory.mappings.with_space(|space| space.holes(range).is_empty())
}

fn mapped_pages(shadow: &Shadow, range: &PageRange, counts: impl Fn(&Region) -> bool) -> u64 {
    let regions = if range.is_empty() {
        Vec::new()
    } else {
        shadow.node.memory.mappings.with_space(|space| space.regions(range))
    };
    regions.iter().filter(|(_, region)| counts(region)).map(|(part, _)| part.end - part.start).sum()
}

fn is_any_locked(shadow: &Shadow, range: &PageRange) -> bool {
    mapped_pages(shadow, range, |region| region.is_locked) > 0
}

pub fn mmap(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (len, protection, flags) = (call.args[1], Protection(call.int(2) & ACCESS_BITS), call.int(3));
    require(len != 0 && call.addr(5).page_offset() == 0, EINVAL)?;
    let count = aligned_range(GuestAddr(0), len, ENOMEM)?.end.0;
    let shared = match flags & libc::MAP_TYPE {
        libc::MAP_PRIVATE => false,
        libc::MAP_SHARED_VALIDATE if flags & libc::MAP_SYNC != 0 => return Err(EOPNOTSUPP),
        libc::MAP_SHARED | libc::MAP_SHARED_VALIDATE => true,
        _ => return Err(EINVAL),
    };
    // What a machine with no huge pages set aside says.
    require(flags & libc::MAP_HUGETLB == 0, ENOMEM)?;
    let view = open_view(shadow, &call, count, shared)?;
    let shared_file = view.as_ref().and_then(FileView::shared_file);
    if flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE) != 0 {
        warn_if_beyond_guest_range(shadow, &(call.addr(0).page()..call.addr(0).page() + count))?;
    }
    let is_committed =
        protection.0 & libc::PROT_WRITE != 0 && flags & libc::MAP_NORESERVE == 0 && flags & libc::MAP_ANONYMOUS != 0;
    let is_data = !shared && protection.0 & libc::PROT_WRITE != 0;
    let replaced =
        if flags & libc::MAP_FIXED == 0 { 0 } else { mapped_pages(shadow, &call.addr(0).pages(len), |_| true) };
    let is_reservation = protection.0 == libc::PROT_NONE && shadow.process.limits.is_reserving(call.addr(0).page());
    shadow.process.limits.check_growth(
        if is_reservation { 0 } else { count - replaced.min(count) },
        is_committed,
        is_data,
    )?;
    if flags & libc::MAP_LOCKED != 0 {
        locking::check_limit(shadow, len, EAGAIN)?;
    }
    let mut change = shadow.node.memory.mappings.change();
    let range = change.with_space(|space| choose_address(space, call.addr(0), count, flags))?;
    change.map(range.clone(), protection, view)?;
    if flags & libc::MAP_LOCKED != 0 || shadow.process.limits.locks_new_mappings() {
        change.set_locked(&range, true)?;
    }
    drop(change);
    if let Some((file, may_write)) = shared_file {
        shadow.process.share_mapped_file(file, may_write)?;
    }
    Ok(range.start.addr().0)
}

fn open_view(shadow: &Shadow, call: &Syscall, count: u64, shared: bool) -> SysResult<Option<FileView>> {
    if call.int(3) & libc::MAP_ANONYMOUS == 0 {
        let (descriptors, descriptor, first_page) = (&shadow.process.descriptors, call.int(4), call.addr(5).page().0);
        require(
            (first_page + count).checked_mul(PAGE_BYTES as u64).is_some_and(|end| end <= i64::MAX as u64),
            EOVERFLOW,
        )?;
        let status = descriptors.status(descriptor)?;
        let open = || {
            FileView::open(
                descriptor,
                descriptors.identify(descriptor)?,
                first_page,
                count,
                call.int(2) & ACCESS_BITS,
                shared,
            )
            .map_err(Into::into)
        };
        match status.st_mode & libc::S_IFMT {
            libc::S_IFCHR if status.st_rdev == DEV_ZERO => {
                let judged: FileView = open()?;
                return Ok(shared
                    .then(|| FileView::shared_anonymous(count).map(|view| view.with_rights_of(&judged)))
                    .transpose()?);
            }
            libc::S_IFREG | libc::S_IFBLK => return open().map(Some),
            _ => {
                // Most fail natively too, with an error of their own.
                open()?;
                return Err(shadow.lack(ENODEV, "devices cannot be mapped, so mmap of one fails with ENODEV".into()));
            }
        }
    }
    Ok(shared.then(|| FileView::shared_anonymous(count)).transpose()?)
}

pub(super) fn choose_address(space: &AddressSpace, hint: GuestAddr, count: u64, flags: i32) -> SysResult<PageRange> {
    let wanted = hint.page()..hint.page() + count;
    if flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE) != 0 {
        require(hint.page_offset() == 0, EINVAL)?;
        check_in_guest_range(&wanted)?;
        return require(flags & libc::MAP_FIXED_NOREPLACE == 0 || space.is_free(&wanted), EEXIST).map(|()| wanted);
    }
    let within = (flags & libc::MAP_32BIT != 0).then_some(SECOND_GIGABYTE);
    let hinted = Some(wanted)
        .filter(|wanted| space.is_free(wanted) && within.as_ref().is_none_or(|within| wanted.end <= within.end));
    hinted.or_else(|| space.find_free(count, within)).ok_or(ENOMEM)
}

fn check_in_guest_range(range: &PageRange) -> SysResult<()> {
    require(range.start >= GUEST_PAGES.start, EPERM)?;
    require(range.end <= GUEST_PAGES.end, ENOMEM)
}

fn warn_if_beyond_guest_range(shadow: &Shadow, range: &PageRange) -> SysResult<()> {
    if range.end <= GUEST_PAGES.end || range.end >= GuestAddr(1 << 47).page() {
        return Ok(());
    }
    let first = GUEST_PAGES.end.addr();
    Err(shadow
        .lack(ENOMEM, format!("addresses from {first:?} up are dexrun's, so a fixed mapping there fails with ENOMEM")))
}

pub fn munmap(shadow: &mut Shadow, call: Syscall) -> SysResult {
    require(call.args[1] != 0, EINVAL)?;
    let range = overlap(&aligned_range(call.addr(0), call.args[1], EINVAL)?, &GUEST_PAGES);
    if !range.is_empty() {
        shadow.node.memory.mappings.change().unmap(range)?;
    }
    Ok(0)
}

/// `mprotect`, and `pkey_mprotect` without a key.
pub fn mprotect(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let mut range = aligned_range(call.addr(0), call.args[1], ENOMEM)?;
    require(call.int(2) & !(ACCESS_BITS | libc::PROT_GROWSDOWN | 8) == 0, EINVAL)?;
    require(call.number == libc::SYS_mprotect || call.int(3) == -1, EINVAL)?;
    if range.is_empty() {
        return Ok(0);
    }
    if call.int(2) & libc::PROT_WRITE != 0 {
        let becomes_data = |region: &Region| region.sharing() == Sharing::Private && !region.is_data();
        shadow.process.limits.check_growth(shadow.process.limits.reserved_pages(&range), false, false)?;
        shadow.process.limits.check_data_growth(mapped_pages(shadow, &range, becomes_data))?;
    }
    let mut change = shadow.node.memory.mappings.change();
    if call.int(2) & libc::PROT_GROWSDOWN != 0 {
        range.start = change.with_space(|space| space.find(range.start)).ok_or(ENOMEM)?.0.start;
    }
    change.protect(&range, Protection(call.int(2) & ACCESS_BITS))?;
    Ok(0)
}

pub fn madvise(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let range = aligned_range(call.addr(0), call.args[1], EINVAL)?;
    let change = || shadow.node.memory.mappings.change();
    let is_anonymous = || {
        shadow
            .node
            .memory
            .mappings
            .with_space(|space| space.regions(&range))
            .iter()
            .all(|(_, region)| region.backing.is_none())
    };
    match call.int(2) {
        libc::MADV_NORMAL
        | libc::MADV_RANDOM
        | libc::MADV_SEQUENTIAL
        | libc::MADV_WILLNEED
        | libc::MADV_MERGEABLE
        | libc::MADV_UNMERGEABLE
        | libc::MADV_HUGEPAGE
        | libc::MADV_NOHUGEPAGE
        | libc::MADV_COLD
        | libc::MADV_PAGEOUT
        | libc::MADV_POPULATE_READ
        | libc::MADV_POPULATE_WRITE => {}
        libc::MADV_DONTNEED
        | libc::MADV_DONTNEED_LOCKED
        | libc::MADV_FREE
        | libc::MADV_REMOVE
        | libc::MADV_DONTFORK
        | libc::MADV_DOFORK
        | libc::MADV_WIPEONFORK
        | libc::MADV_KEEPONFORK
        | libc::MADV_DONTDUMP
        | libc::MADV_DODUMP
            if range.is_empty() => {}
        libc::MADV_DONTNEED | libc::MADV_FREE | libc::MADV_REMOVE if is_any_locked(shadow, &range) => {
            return Err(EINVAL);
        }
        libc::MADV_FREE | libc::MADV_WIPEONFORK if !is_anonymous() => return Err(EINVAL),
        libc::MADV_DONTNEED | libc::MADV_DONTNEED_LOCKED | libc::MADV_FREE => change().discard(&range)?,
        libc::MADV_REMOVE if is_mapped(shadow, &range) => change().punch(&range)?,
        libc::MADV_REMOVE => {}
        libc::MADV_DONTDUMP | libc::MADV_DODUMP => change().set_secret(&range, call.int(2) == libc::MADV_DONTDUMP)?,
        libc::MADV_DONTFORK => change().set_inheritance(&range, Inheritance::Nothing)?,
        libc::MADV_WIPEONFORK => change().set_inheritance(&range, Inheritance::Zeros)?,
        libc::MADV_DOFORK | libc::MADV_KEEPONFORK => change().set_inheritance(&range, Inheritance::Copy)?,
        _ => return Err(EINVAL),
    }
    require(is_mapped(shadow, &range), ENOMEM).map(|()| 0)
}

pub fn mremap(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let flags = call.int(3);
    let [may_move, fixed, keep_old] =
        [libc::MREMAP_MAYMOVE, libc::MREMAP_FIXED, libc::MREMAP_DONTUNMAP].map(|flag| flags & flag != 0);
    let mut old = aligned_range(call.addr(0), call.args[1], EINVAL)?;
    let (count, old_count) = (aligned_range(GuestAddr(0), call.args[2], EINVAL)?.end.0, old.end - old.start);
    require(
        flags & !7 == 0 && count != 0 && (may_move || !fixed && !keep_old) && (!keep_old || count == old_count),
        EINVAL,
    )?;
    let target = fixed.then(|| aligned_range(call.addr(4), call.args[2], EINVAL)).transpose()?;
    if let Some(target) = &target {
        require(overlap(target, &old).is_empty(), EINVAL)?;
        warn_if_beyond_guest_range(shadow, target)?;
        check_in_guest_range(target)?;
    }
    let is_data = mapped_pages(shadow, &old, Region::is_data) > 0;
    shadow.process.limits.check_growth(count.saturating_sub(old_count), false, is_data)?;

    let mut change = shadow.node.memory.mappings.change();
    let (extent, region) = change.with_space(|space| space.find(old.start)).ok_or(EFAULT)?;
    if count < old_count {
        change.unmap(overlap(&(old.start + count..old.end), &GUEST_PAGES))?;
        old.end = old.start + count;
    }
    let growth = old.end..old.start + count;
    if !fixed && !keep_old && growth.is_empty() {
        return Ok(old.start.addr().0);
    }
    require(old.end <= extent.end, EFAULT)?;
    if !fixed && !keep_old && !old.is_empty() && change.with_space(|space| space.is_free(&growth)) {
        change.map_like(region, old.end, growth)?;
        return Ok(old.start.addr().0);
    }
    require(!old.is_empty() || region.sharing() != Sharing::Private, EINVAL)?;
    let target = target
        .or_else(|| change.with_space(|space| space.find_free(count, None)).filter(|_| may_move))
        .ok_or(ENOMEM)?;
    if region.sharing() != Sharing::Private && (old.is_empty() || keep_old) {
        // Two mappings of the same pages must be real ones.
        change.anchor(&extent)?;
        let (_, anchored) = change.with_space(|space| space.find(old.start)).ok_or(EFAULT)?;
        change.map_like(anchored, old.start, target.clone())?;
    } else {
        change.relocate(region, old.clone(), target.clone())?;
        if keep_old {
            change.map_like(region, old.start, old)?;
        }
    }
    Ok(target.start.addr().0)
}

/// Like Linux's, it gives the break as it now stands and never an error.
pub fn brk(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (mut current, wanted) = (shadow.process.program_break.lock(), call.addr(0));
    let (end, new_end): (PageNumber, PageNumber) = (current.page_up(), wanted.page_up());
    let moved = wanted >= shadow.process.image.heap_start
        && match new_end.cmp(&end) {
            std::cmp::Ordering::Equal => true,
            std::cmp::Ordering::Less => shadow.node.memory.mappings.change().unmap(new_end..end).is_ok(),
            std::cmp::Ordering::Greater => {
                shadow.process.limits.check_growth(new_end - end, true, true).is_ok() && {
                    let mut change = shadow.node.memory.mappings.change();
                    change.with_space(|space| space.is_free(&(end..new_end + 1)))
                        && change.map_labelled(end..new_end, Protection::READ_WRITE, "heap").is_ok()
                }
            }
        };
    if moved {
        *current = wanted;
    }
    Ok(current.0)
}

pub fn msync(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (range, flags) = (aligned_range(call.addr(0), call.args[1], ENOMEM)?, call.int(2));
    require(flags & !7 == 0 && flags & (libc::MS_SYNC | libc::MS_ASYNC) != libc::MS_SYNC | libc::MS_ASYNC, EINVAL)?;
    require(flags & libc::MS_INVALIDATE == 0 || !is_any_locked(shadow, &range), EBUSY)?;
    if !range.is_empty() {
        let mut change = shadow.node.memory.mappings.change();
        change.write_back(&range)?;
        if flags & libc::MS_SYNC != 0 {
            change.sync(&range)?;
        }
    }
    require(is_mapped(shadow, &range), ENOMEM).map(|()| 0)
}

pub fn mincore(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let range = aligned_range(call.addr(0), call.args[1], ENOMEM)?;
    require(is_mapped(shadow, &range), ENOMEM)?;
    let count = byte_len(&range) / PAGE_BYTES;
    require(shadow.memory.accessible(call.addr(2), count, dex_dsm::space::Touch::Write) == count, EFAULT)?;
    shadow.memory.write(call.addr(2), &shadow.node.memory.mappings.residency(&range)).map(|()| 0)
}
