//! The start and end of threads, and what a thread keeps about itself.

use dex_lifecycle::Ending;
use dex_migrate::{MigrationReason, ThreadState, Tid};

use super::clone_request::CloneRequest;
use super::shape::Arg::{Int, Out};
use super::shape::Len::Bytes;
use super::{fork, futex, vfork};
use crate::arch::{ARCH_REQ_XCOMP_PERM, Syscall};
use crate::host::{EINVAL, EPERM, SysError, SysResult, require};
use crate::node::{Ask, Migration};
use crate::origin::Shadow;
use crate::thread::{Departure, Thread};

const ARCH_SET_FS: i32 = 0x1002;
const ARCH_GET_FS: i32 = 0x1003;
const ARCH_SET_GS: i32 = 0x1001;
const ARCH_GET_GS: i32 = 0x1004;
const ARCH_GET_XCOMP_SUPP: i32 = 0x1021;
const ARCH_GET_XCOMP_PERM: i32 = 0x1022;
/// What a thread shares with the others. Its shadow shares the same, so it cannot do without any of them.
const THREAD_FLAGS: i32 =
    libc::CLONE_VM | libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SIGHAND | libc::CLONE_THREAD;

/// `clone`, `fork` and `vfork`.
pub fn clone(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let args = match call.number {
        libc::SYS_fork => Syscall::new(call.number, &[libc::SIGCHLD as u64]),
        libc::SYS_vfork => Syscall::new(call.number, &[(libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD) as u64]),
        _ => call,
    };
    let request = CloneRequest {
        flags: args.int(0),
        stack: args.args[1],
        parent_tid: args.addr(2),
        child_tid: args.addr(3),
        tls: args.args[4],
    };
    if request.has(THREAD_FLAGS) {
        return start_thread(thread, &request);
    }
    let shares = request.flags & (libc::CLONE_THREAD | libc::CLONE_SIGHAND | libc::CLONE_FILES) != 0;
    if shares || request.has(libc::CLONE_VM) && !request.has(libc::CLONE_VFORK) {
        return thread.call_origin(call);
    }
    thread.require_origin_briefly()?;
    let _shared = thread.shadow.as_ref().and_then(|shadow| shadow.share_all_offsets());
    if request.has(libc::CLONE_VM) { vfork::vfork(thread, &request) } else { fork::fork(thread, &request) }
}

/// The origin's part of `clone` is only to say what cannot be done.
pub fn refuse_clone(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let flags = call.int(0);
    Err(shadow.lack(
        EINVAL,
        format!("clone with flags {flags:#x} is neither a thread, a fork nor a vfork, and fails with EINVAL"),
    ))
}

fn start_thread(thread: &mut Thread<'_>, request: &CloneRequest) -> SysResult {
    let tid = Tid(thread.ask(Ask::Spawn).result? as i32);
    for (flag, addr) in [(libc::CLONE_PARENT_SETTID, request.parent_tid), (libc::CLONE_CHILD_SETTID, request.child_tid)]
    {
        if request.has(flag) {
            // Linux too starts the thread even if this fails.
            let _ = thread.memory.put(addr, &tid.0);
        }
    }
    let mut state = ThreadState::new(tid, thread.state.placement);
    if request.has(libc::CLONE_CHILD_CLEARTID) {
        state.clear_child_tid = request.child_tid;
    }
    let context = request.child_context(thread);
    thread.start(Migration::new(MigrationReason::Placed, state, context));
    Ok(tid.0 as u64)
}

pub fn exit(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    futex::release_robust_list(thread)?;
    let joiners = thread.state.clear_child_tid;
    // Past the next step the thread can no longer go to the origin, so find out now whether it must.
    if !joiners.is_null() && thread.memory.load_word(joiners) == Err(SysError::NeedsOrigin) {
        return Err(SysError::NeedsOrigin);
    }
    thread.ask(Ask::Exit(call.int(0))).result?;
    if !joiners.is_null() && thread.memory.update_word(joiners, |_| Some(0)).is_ok() {
        futex::wake_after_exit(thread, joiners);
    }
    thread.departure = Some(Departure::Exited);
    Ok(0)
}

pub fn exit_group(shadow: &mut Shadow, call: Syscall) -> SysResult {
    shadow.end(Ending::Exit(call.int(0)))
}

pub fn getpid(thread: &mut Thread<'_>, _: Syscall) -> SysResult {
    Ok(if thread.is_vfork_child() { thread.state.tid.0 } else { thread.node.pid } as u64)
}

pub fn gettid(thread: &mut Thread<'_>, _: Syscall) -> SysResult {
    Ok(thread.state.tid.0 as u64)
}

pub fn set_tid_address(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    thread.state.clear_child_tid = call.addr(0);
    gettid(thread, call)
}

pub fn arch_prctl(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    match call.int(0) {
        ARCH_SET_FS => require(call.args[1] < 1 << 47, EPERM).map(|()| thread.cpu.set_fs_base(call.args[1]))?,
        ARCH_GET_FS => thread.memory.put(call.addr(1), &thread.cpu.fs_base())?,
        ARCH_SET_GS => require(call.args[1] < 1 << 47, EPERM).map(|()| thread.cpu.set_gs_base(call.args[1]))?,
        ARCH_GET_GS => thread.memory.put(call.addr(1), &thread.cpu.gs_base())?,
        ARCH_GET_XCOMP_SUPP | ARCH_GET_XCOMP_PERM | ARCH_REQ_XCOMP_PERM => return thread.call_origin(call),
        // Shadow stacks, which libraries probe for.
        _ => return Err(EINVAL),
    }
    Ok(0)
}

/// The origin's kernel keeps the program's permission to use AMX. The other nodes have theirs from the start.
pub fn ask_about_components(shadow: &mut Shadow, call: Syscall) -> SysResult {
    shadow.forward(call, if call.int(0) == ARCH_REQ_XCOMP_PERM { &[] } else { &[Int, Out(Bytes(8))] })
}
