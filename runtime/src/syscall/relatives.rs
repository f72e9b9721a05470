//! Calls that wait for other processes, or give their ids.

use std::mem::offset_of;

use dex_dsm::GuestAddr;

use super::shape::Arg::{Id, InOut, Int};
use super::shape::Len::Bytes;
use crate::arch::Syscall;
use crate::host::{SigInfo, SysResult};
use crate::origin::{Process, Shadow};

/// A process 1 has the supervisor as a clone child, and must not be able to wait for it.
fn without_helpers(call: Syscall, options: usize, is_for_one: bool) -> Syscall {
    let hidden = if is_for_one || std::process::id() != 1 { 0 } else { libc::__WALL | libc::__WCLONE };
    call.with(options, (call.int(options) & !hidden) as u64)
}

pub fn wait4(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let real = shadow.forward_as_listed(without_helpers(call, 2, call.int(0) > 0))? as i32;
    add_other_nodes(shadow, real, call.addr(3))?;
    Ok(shadow.process.guest_id(real) as u64)
}

pub fn waitid(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let kind = call.args[0] as u32;
    let call = without_helpers(call, 3, [libc::P_PID, libc::P_PIDFD].contains(&kind));
    let id = if kind == libc::P_PIDFD { Int } else { Id };
    let mut info: SigInfo = shadow.memory.get_optional(call.addr(2))?.unwrap_or_else(bytemuck::Zeroable::zeroed);
    let result = shadow.forward(call.with(2, &raw mut info as u64), &[Int, id, Int, Int, InOut(Bytes(144))])?;
    shadow.memory.put_optional(call.addr(2), &shadow.process.guest_info(info))?;
    add_other_nodes(shadow, info.fields[0] as i32, call.addr(4)).map(|()| result)
}

/// A wait has told of the `child`, unless that is zero, and has written its `struct rusage` if asked.
fn add_other_nodes(shadow: &mut Shadow, child: i32, usage_at: GuestAddr) -> SysResult<()> {
    let account = (child > 0 && shadow.vfork_child.is_none()).then(|| shadow.process.note_wait(child)).flatten();
    let Some(account) = account.filter(|_| !usage_at.is_null()) else { return Ok(()) };
    let mut usage: [i64; 5] = shadow.memory.get(usage_at)?;
    let micros = usage[0] * 1_000_000 + usage[1] + (account.cpu + account.cpu_of_children).as_micros() as i64;
    (usage[0], usage[1], usage[4]) =
        (micros / 1_000_000, micros % 1_000_000, usage[4].max(account.peak_bytes as i64 / 1024));
    shadow.memory.put(usage_at, &usage)
}

/// For a call whose result is the id of a process, a group or a session.
pub fn related_id(shadow: &mut Shadow, call: Syscall) -> SysResult {
    shadow.forward_as_listed(call).map(|real| shadow.process.guest_id(real as i32) as u64)
}

/// For a call that reads such an id at the address in this argument, or writes it there.
pub fn with_id_at(shadow: &mut Shadow, call: Syscall, index: usize, is_output: bool) -> SysResult {
    let addr: GuestAddr = call.addr(index);
    let mut real = if is_output { 0 } else { shadow.process.real_id(shadow.memory.get(addr)?) };
    let result = shadow.forward(call.with(index, &raw mut real as u64), &[])?;
    if is_output {
        shadow.memory.put(addr, &shadow.process.guest_id(real))?;
    }
    Ok(result)
}

/// For a real id that the kernel has written into a structure of the program's.
pub fn rename_at(shadow: &mut Shadow, addr: GuestAddr) -> SysResult<()> {
    if shadow.process.aliases().is_empty() {
        return Ok(());
    }
    let real = shadow.memory.get(addr)?;
    shadow.memory.put(addr, &shadow.process.guest_id(real))
}

/// The same for the senders in the `data` that has been read from `descriptor`, if that is a signalfd.
pub fn rename_senders(process: &Process, descriptor: i32, data: &mut [u8]) {
    const RECORD_BYTES: usize = size_of::<libc::signalfd_siginfo>();
    let may_be_records = data.len().is_multiple_of(RECORD_BYTES) && matches!(data, [1..=64, 0, 0, 0, ..]);
    let is_signalfd =
        || process.descriptors.identify(descriptor).is_ok_and(|it| it.path.as_os_str() == "anon_inode:[signalfd]");
    if may_be_records && !process.aliases().is_empty() && is_signalfd() {
        for record in data.chunks_exact_mut(RECORD_BYTES) {
            convert_id(&mut record[offset_of!(libc::signalfd_siginfo, ssi_pid)..], |real| process.guest_id(real));
        }
    }
}

/// The id is at the start of `bytes`.
pub fn convert_id(bytes: &mut [u8], convert: impl FnOnce(i32) -> i32) {
    if let Some(id) = bytes.first_chunk_mut() {
        *id = convert(i32::from_ne_bytes(*id)).to_ne_bytes();
    }
}
