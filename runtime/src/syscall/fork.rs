//! `fork`. Unless the job keeps its children under dexrun, the child is a native process on the origin, with a copy of all
//! of the program's memory.
//!
//! Between the real fork and the return to guest code the child has one thread, and locks that others held stay held
//! for ever. So it takes no lock that could be, and allocates nothing.

use dex_dsm::space::Touch;
use dex_dsm::{GuestAddr, Snapshot};
use dex_migrate::{Context, Placement, ThreadState, Tid};
use nix::errno::Errno;
use nix::sys::prctl;

use super::clone_request::CloneRequest;
use super::file_effects::note_going_native;
use super::native::NativeProcess;
use crate::host::{
    ENOSYS, HeldEndings, Layout, Restart, SigSet, SysError, SysResult, require, set_host_mask, unpin, warn_once,
};
use crate::origin::{Standing, StoppedThread};
use crate::thread::{Thread, prepare_native_frame};

/// With any other, a child is more than a copy.
const ID_FLAGS: i32 = libc::CLONE_CHILD_SETTID | libc::CLONE_CHILD_CLEARTID | libc::CLONE_PARENT_SETTID;

/// What the child needs, made ready by the parent.
struct Inheritance<'a> {
    process: NativeProcess<'a>,
    request: &'a CloneRequest,
    context: Context,
    mask: SigSet,
    stores_own_id: bool,
}

pub fn fork(thread: &mut Thread<'_>, request: &CloneRequest) -> SysResult {
    let context = request.child_context(thread);
    let stores_own_id =
        request.has(libc::CLONE_CHILD_SETTID) && thread.memory.accessible(request.child_tid, 4, Touch::Write) == 4;
    let shadow = thread.shadow.as_deref_mut().ok_or(SysError::NeedsOrigin)?;
    let (process, mask, actions) = (shadow.process, shadow.mask(), shadow.actions().copy());
    // A signal that has been caught is handled first, and the fork starts over.
    shadow.set_mask(mask)?;
    if process.keeps_children() && request.flags & !ID_FLAGS == libc::SIGCHLD {
        let (binding, clears_id) = (shadow.record.binding(), request.has(libc::CLONE_CHILD_CLEARTID));
        let clear_child_tid = if clears_id { request.child_tid } else { GuestAddr(0) };
        let state = ThreadState {
            alt_stack: thread.state.alt_stack,
            clear_child_tid,
            ..ThreadState::new(Tid(0), Placement::UNDECIDED)
        };
        let child = StoppedThread {
            state,
            context,
            name: prctl::get_name()?,
            binding,
            mask,
            pending: Vec::new(),
            settings: Vec::new(),
        };
        let real = process.job.fork(child, stores_own_id.then_some(request.child_tid))? as i32;
        process.enrol(real, Standing::Born);
        let pid = process.guest_id(real);
        if request.has(libc::CLONE_PARENT_SETTID) {
            let _ = thread.memory.put(request.parent_tid, &pid);
        }
        return Ok(pid as u64);
    } else if process.process_table.is_some() {
        warn_once(format!("a child that clone makes with flags {:#x} runs natively on the origin", request.flags));
    }
    if !Layout::can_be_set() {
        warn_once(
            "fork needs a kernel with CONFIG_CHECKPOINT_RESTORE, and fails with ENOSYS; posix_spawn works".into(),
        );
        return Err(ENOSYS);
    }
    note_going_native(process, process.image.executable.as_os_str().as_encoded_bytes());
    let endings = HeldEndings::hold();
    set_host_mask(SigSet::ALL);
    let program_break = process.program_break.lock();
    let native = NativeProcess::new(process, actions, program_break.0);
    let inheritance = Inheritance { process: native, request, context, mask, stores_own_id };
    // The kernel cannot be trusted to reach guest memory, so the ids are stored by hand.
    let flags = request.flags & !(libc::CLONE_SETTLS | libc::CLONE_CHILD_SETTID);
    let mut for_parent = 0i32;
    let forked = thread.node.memory.mappings.change().with_snapshot(|snapshot| {
        require(!endings.has_any(), SysError::Interrupted(Restart::Always))?;
        // SAFETY: without CLONE_VM the child has its own copy of everything, and keeps to the module's rule.
        let pid = unsafe {
            libc::syscall(libc::SYS_clone, flags as u32 as u64, 0, &raw mut for_parent, request.child_tid.0, 0)
        };
        if pid == 0 {
            become_native(thread, snapshot, &inheritance);
        }
        Errno::result(pid).map_err(SysError::from)
    });
    drop(program_break);
    drop(endings);
    let real = forked?? as i32;
    process.enrol(real, Standing::Native);
    Ok(request.tell_parent(thread, process.guest_id(real), for_parent))
}

fn become_native(thread: &mut Thread<'_>, snapshot: &Snapshot<'_>, inheritance: &Inheritance<'_>) -> ! {
    inheritance.process.take_effect(snapshot);
    unpin();
    let request = inheritance.request;
    if inheritance.stores_own_id {
        // SAFETY: guest memory is ordinary memory now, and the word is writable.
        unsafe { (request.child_tid.0 as *mut i32).write_unaligned(libc::gettid()) };
    }
    thread.cpu.load(&inheritance.context);
    prepare_native_frame(thread.cpu, thread.state.alt_stack, inheritance.mask);
    thread.cpu.unmap_other_stacks();
    thread.cpu.leave_runtime()
}
