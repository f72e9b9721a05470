//! Calls on descriptors whose shape depends on an argument, or that must step around the runtime's own.

use super::shape::Arg::{Fd, In, InOut, Int, Out};
use super::shape::Len::{Bits, Bytes};
use crate::arch::Syscall;
use crate::host::{EBADF, EINVAL, SigSet, SysResult, require};
use crate::origin::Shadow;

const F_SETOWN_EX: i32 = 15;
const F_GETOWN_EX: i32 = 16;
const F_GETOWNER_UIDS: i32 = 17;
const F_GET_RW_HINT: i32 = 1035;
const F_SET_RW_HINT: i32 = 1036;
const FLOCK_BYTES: usize = 32;

/// `dup2` and `dup3`.
pub fn duplicate(shadow: &mut Shadow, call: Syscall) -> SysResult {
    if shadow.process.descriptors.is_runtime(call.int(1)) {
        let lowest = shadow.process.descriptors.of_runtime()[0];
        return Err(
            shadow.lack(EBADF, format!("descriptors from {lowest} up are dexrun's, so dup2 to them fails with EBADF"))
        );
    }
    shadow.forward_as_listed(call)
}

pub fn seek(shadow: &mut Shadow, call: Syscall) -> SysResult {
    if [libc::SEEK_DATA, libc::SEEK_HOLE].contains(&call.int(2)) {
        shadow.process.descriptors.reveal_stores_to(call.int(0))?;
    }
    super::procfs::seek_in_folder(shadow.process, &call).unwrap_or_else(|| shadow.forward_as_listed(call))
}

pub fn close_range(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (mut first, last) = (call.args[0] as u32, call.args[1] as u32);
    require(first <= last, EINVAL)?;
    let _shared = shadow.share_all_offsets();
    let ours = shadow.process.descriptors.of_runtime().iter().map(|descriptor| *descriptor as u32);
    for stop in ours.filter(|ours| *ours <= last).map(u64::from).chain([u64::from(last) + 1]) {
        if u64::from(first) < stop {
            shadow.forward(call.with(0, first.into()).with(1, stop - 1), &[])?;
        }
        first = first.max((stop + 1).min(u32::MAX.into()) as u32);
    }
    Ok(0)
}

pub fn memfd_create(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let descriptor = shadow.forward_as_listed(call)?;
    if shadow.vfork_child.is_none() {
        shadow.process.descriptors.note_own_file(descriptor as i32);
    }
    Ok(descriptor)
}

pub fn fcntl(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let argument = match call.int(1) {
        libc::F_GETLK | libc::F_OFD_GETLK => {
            shadow.forward(call, &[Fd, Int, InOut(Bytes(FLOCK_BYTES))])?;
            if i32::from(shadow.memory.get::<i16>(call.addr(2))?) != libc::F_UNLCK {
                super::relatives::rename_at(shadow, call.addr(2) + std::mem::offset_of!(libc::flock, l_pid) as u64)?;
            }
            return Ok(0);
        }
        libc::F_SETLK | libc::F_SETLKW | libc::F_OFD_SETLK | libc::F_OFD_SETLKW => {
            // A program that locks a file expects other processes to use it.
            shadow.process.descriptors.anchor_mappings_of(call.int(0))?;
            In(Bytes(FLOCK_BYTES))
        }
        libc::F_SETOWN => super::shape::Arg::Id,
        libc::F_GETOWN => return shadow.forward(call, &[]).map(|real| shadow.process.guest_id(real as i32) as u64),
        F_SETOWN_EX if !shadow.process.aliases().is_empty() => {
            let [kind, id] = shadow.memory.get::<[i32; 2]>(call.addr(2))?;
            let owner = [kind, shadow.process.real_id(id)];
            return shadow.forward(call.with(2, &raw const owner as u64), &[]);
        }
        F_GETOWN_EX if !shadow.process.aliases().is_empty() => {
            let mut owner = [0i32; 2];
            shadow.forward(call.with(2, &raw mut owner as u64), &[])?;
            return shadow.memory.put(call.addr(2), &[owner[0], shadow.process.guest_id(owner[1])]).map(|()| 0);
        }
        F_SETOWN_EX | F_SET_RW_HINT => In(Bytes(8)),
        F_GETOWN_EX | F_GETOWNER_UIDS | F_GET_RW_HINT => Out(Bytes(8)),
        _ => Int,
    };
    shadow.forward(call, &[Fd, Int, argument])
}

/// `select` and `pselect6`. The last argument of the latter points to a mask and its size.
pub fn select(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let shapes = [Int, InOut(Bits), InOut(Bits), InOut(Bits), InOut(Bytes(16))];
    // Linux looks no further than its table is long, which programs that pass their descriptor limit rely on. Ours
    // is longer than theirs would be, so stop at the sets' usual size unless the program has a higher descriptor.
    let call = match call.int(0) {
        count if count > libc::FD_SETSIZE as i32 => {
            call.with(0, shadow.process.descriptors.end().clamp(libc::FD_SETSIZE as i32, count) as u64)
        }
        _ => call,
    };
    let described =
        if call.number == libc::SYS_pselect6 { shadow.memory.get_optional::<[u64; 2]>(call.addr(5))? } else { None };
    let Some([mask, size]) = described.filter(|[mask, _]| *mask != 0) else {
        return shadow.forward(call.with(5, 0), &shapes);
    };
    require(size == 8, EINVAL)?;
    let mask: SigSet = shadow.memory.get(dex_dsm::GuestAddr(mask))?;
    shadow.with_temporary_mask(mask, |shadow, mask| {
        let described = [&raw const mask as u64, 8];
        shadow.forward(call.with(5, &raw const described as u64), &shapes)
    })
}

/// `fsync` and its kin.
pub fn sync_file(shadow: &mut Shadow, call: Syscall) -> SysResult {
    match call.number {
        libc::SYS_sync | libc::SYS_syncfs => shadow.node.memory.mappings.change().write_back(&dex_dsm::GUEST_PAGES)?,
        _ => shadow
            .process
            .descriptors
            .mapped_file(call.int(0))
            .map_or(Ok(()), |file| shadow.node.memory.mappings.change().write_back_file(file))?,
    }
    shadow.forward_as_listed(call)
}
