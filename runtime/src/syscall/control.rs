//! Calls with a command argument that decides what the others mean: `prctl` and System V IPC.

use std::mem::offset_of;

use super::relatives::{related_id, rename_at};
use super::shape::Arg::{self, Id, In, InOut, Int, Out};
use super::shape::Len::Bytes;
use crate::arch::Syscall;
use crate::host::{EINVAL, SysResult};
use crate::origin::Shadow;
use crate::thread::Thread;

const PR_SET_VMA: i32 = 0x5356_4d41;
const PR_GET_AUXV: i32 = 0x4155_5856;
const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
const PR_SET_MDWE: i32 = 65;
const NAME_BYTES: usize = 16;

/// The part of `prctl` that concerns the thread itself.
pub fn prctl_here(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    match call.int(0) {
        super::api::PRCTL_OPTION => super::api::request_here(thread, call),
        libc::PR_GET_TID_ADDRESS => thread.memory.put(call.addr(1), &thread.state.clear_child_tid.0).map(|()| 0),
        _ => thread.call_origin(call),
    }
}

pub fn prctl(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let argument = match call.int(0) {
        super::api::PRCTL_OPTION => return super::api::request_at_origin(shadow, call),
        // The kernel stops at a terminator, so the name may end just before an unmapped page.
        libc::PR_SET_NAME => In(Bytes(
            shadow.memory.read_string(call.addr(1), NAME_BYTES).map_or(NAME_BYTES - 1, |name| name.count_bytes() + 1),
        )),
        libc::PR_SET_PDEATHSIG => {
            shadow.die_with_parent(false);
            shadow.vfork_child.iter_mut().for_each(|child| child.parent = None);
            Int
        }
        libc::PR_GET_NAME => Out(Bytes(NAME_BYTES)),
        libc::PR_GET_PDEATHSIG | libc::PR_GET_CHILD_SUBREAPER | libc::PR_GET_TSC => Out(Bytes(4)),
        // Libraries use these only if the kernel happens to have them.
        PR_SET_VMA | PR_GET_AUXV => return Err(EINVAL),
        option @ (libc::PR_SET_SECCOMP
        | libc::PR_SET_MM
        | libc::PR_SET_TSC
        | PR_SET_SYSCALL_USER_DISPATCH
        | PR_SET_MDWE) => {
            let warning = format!("prctl option {option} would apply to dexrun itself, so it fails with EINVAL");
            return Err(shadow.lack(EINVAL, warning));
        }
        _ => Int,
    };
    shadow.forward(call, &[Int, argument])
}

/// The calls that get and set priorities. The first argument says whether the second is a user's id.
pub fn priority(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let for_user = if [libc::SYS_getpriority, libc::SYS_setpriority].contains(&call.number) { 2 } else { 3 };
    shadow.forward(call, &[Int, if call.int(0) == for_user { Int } else { Id }])
}

/// `capget` and `capset`: the header's version says how long the data is.
pub fn capabilities(shadow: &mut Shadow, call: Syscall) -> SysResult {
    const VERSION_1: u32 = 0x1998_0330;
    let len = Bytes(if shadow.memory.get::<u32>(call.addr(0))? == VERSION_1 { 12 } else { 24 });
    let [version, id] = shadow.memory.get::<[i32; 2]>(call.addr(0))?;
    match [version, shadow.process.real_id(id)] {
        mut header if header[1] != id => shadow.forward(call.with(0, &raw mut header as u64), &[Int, InOut(len)]),
        _ => shadow.forward(call, &[InOut(Bytes(8)), InOut(len)]),
    }
}

/// To start a thread, the C library has the kernel send it a cookie that the event's value points to.
pub fn mq_notify(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let event = shadow.memory.get_optional::<[u64; 8]>(call.addr(1))?;
    let Some(mut event) = event.filter(|event| (event[1] >> 32) as i32 == libc::SIGEV_THREAD) else {
        return shadow.forward_as_listed(call);
    };
    let cookie: [u64; 4] = shadow.memory.get(dex_dsm::GuestAddr(event[0]))?;
    event[0] = &raw const cookie as u64;
    shadow.forward(call.with(1, &raw const event as u64), &[])
}

pub fn msgctl(shadow: &mut Shadow, call: Syscall) -> SysResult {
    control_object(shadow, call, size_of::<libc::msqid_ds>(), offset_of!(libc::msqid_ds, msg_lspid))
}

pub fn shmctl(shadow: &mut Shadow, call: Syscall) -> SysResult {
    control_object(shadow, call, size_of::<libc::shmid_ds>(), offset_of!(libc::shmid_ds, shm_cpid))
}

/// The object's description has the ids of two processes, one after the other.
fn control_object(shadow: &mut Shadow, call: Syscall, description_bytes: usize, ids_at: usize) -> SysResult {
    let argument = ipc_argument(&call, call.int(1), description_bytes)?;
    let result = shadow.forward(call, &[Int, Int, argument])?;
    if matches!(argument, Out(Bytes(len)) if len == description_bytes) {
        [0, 4].into_iter().try_for_each(|id| rename_at(shadow, call.addr(2) + (ids_at + id) as u64))?;
    }
    Ok(result)
}

/// `semop` and `semtimedop`.
pub fn semop(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let result = shadow.forward_as_listed(call)?;
    if let Some(membership) = shadow.process.membership.as_ref().filter(|_| shadow.vfork_child.is_none()) {
        for index in 0..u64::from(call.args[2] as u32) {
            let [number, amount, flags] = shadow.memory.get::<[i16; 3]>(call.addr(1) + 6 * index)?;
            if i32::from(flags) & libc::SEM_UNDO != 0 {
                membership.note_undoable((call.int(0), number as u16), amount);
            }
        }
    }
    Ok(result)
}

pub fn semctl(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let argument = match call.int(2) {
        libc::GETALL | libc::SETALL => {
            // SAFETY: all zeros are a valid `semid_ds`.
            let mut set: libc::semid_ds = unsafe { std::mem::zeroed() };
            // SAFETY: the kernel writes only `set`.
            unsafe {
                shadow.syscall(call.number, [call.args[0], 0, libc::IPC_STAT as u64, &raw mut set as u64, 0, 0])
            }?;
            InOut(Bytes(set.sem_nsems as usize * 2))
        }
        libc::GETPID => return related_id(shadow, call),
        libc::GETVAL | libc::GETNCNT | libc::GETZCNT | libc::SETVAL => Int,
        command => ipc_argument(&call, command, size_of::<libc::semid_ds>())?,
    };
    shadow.forward(call, &[Int, Int, Int, argument])
}

/// Each kind of object has its own numbers for the commands that list all objects.
fn ipc_argument(call: &Syscall, command: i32, description_bytes: usize) -> SysResult<Arg> {
    // Status by index, with and without a check of rights; totals; and the bytes of the totals and of the limits.
    let (by_index, totals, totals_bytes, limits_bytes) = match call.number {
        libc::SYS_msgctl => ([11, 13], 12, 32, 32),
        libc::SYS_shmctl => ([13, 15], 14, 48, 72),
        _ => ([18, 20], 19, 40, 40),
    };
    match command {
        libc::IPC_RMID => Ok(Int),
        libc::IPC_SET => Ok(In(Bytes(description_bytes))),
        libc::IPC_INFO => Ok(Out(Bytes(limits_bytes))),
        _ if command == totals => Ok(Out(Bytes(totals_bytes))),
        _ if command == libc::IPC_STAT || by_index.contains(&command) => Ok(Out(Bytes(description_bytes))),
        libc::SHM_LOCK | libc::SHM_UNLOCK if call.number == libc::SYS_shmctl => Ok(Int),
        _ => Err(EINVAL),
    }
}
