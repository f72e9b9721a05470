//! Calls that wait for other processes, or give their ids.

use dex_dsm::GuestAddr;

use super::shape::Arg::{Id, InOut, Int};
use super::shape::Len::Bytes;
use crate::arch::Syscall;
use crate::host::{SigInfo, SysResult};
use crate::origin::Shadow;

/// A process 1 has the supervisor as a clone child, and must not be able to wait for it.
fn without_helpers(call: Syscall, options: usize, is_for_one: bool) -> Syscall {
    let hidden = if is_for_one || std::process::id() != 1 { 0 } else { libc::__WALL | libc::__WCLONE };
    call.with(options, (call.int(options) & !hidden) as u64)
}

pub fn wait4(shadow: &mut Shadow, call: Syscall) -> SysResult {
    related_id(shadow, without_helpers(call, 2, call.int(0) > 0))
}

pub fn waitid(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let kind = call.args[0] as u32;
    let call = without_helpers(call, 3, [libc::P_PID, libc::P_PIDFD].contains(&kind));
    let id = if kind == libc::P_PIDFD { Int } else { Id };
    let result = shadow.forward(call, &[Int, id, InOut(Bytes(128)), Int, InOut(Bytes(144))])?;
    if let Some(info) = shadow.memory.get_optional::<SigInfo>(call.addr(2))?.filter(|info| info.signal != 0) {
        shadow.memory.put(call.addr(2), &shadow.process.guest_info(info))?;
    }
    Ok(result)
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
