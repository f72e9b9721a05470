//! `fork`. Without `--children spread` the child is a native process on the origin, with a copy of all of the program's
//! memory.
//!
//! Between the real fork and the return to guest code the child has one thread, and locks that others held stay held
//! for ever. So it takes no lock that could be, and allocates nothing.

use std::sync::atomic::Ordering::Relaxed;

use dex_dsm::space::Touch;
use dex_dsm::{GuestAddr, Snapshot, TIME_BASE};
use dex_migrate::{Context, Placement, ThreadState, Tid};
use nix::errno::Errno;
use nix::sys::prctl;

use super::file_effects::note_going_native;
use super::threads::CloneRequest;
use crate::host::{ENOSYS, Failure, MappingLimits, SigSet, SysResult, abandon_child, set_host_mask, unpin, warn_once};
use crate::origin::{Actions, Image, Process, StoppedThread};
use crate::thread::Thread;

/// With any other, a child is more than a copy.
const ID_FLAGS: i32 = libc::CLONE_CHILD_SETTID | libc::CLONE_CHILD_CLEARTID | libc::CLONE_PARENT_SETTID;

/// `struct prctl_mm_map`.
#[repr(C)]
struct Layout {
    /// Code, data, heap, stack, arguments and environment.
    bounds: [u64; 11],
    auxiliary: *const u64,
    auxiliary_bytes: u32,
    executable: i32,
}

/// What the child needs, made ready by the parent.
struct Inheritance<'a> {
    process: &'a Process,
    request: &'a CloneRequest,
    context: Context,
    actions: Actions,
    mask: SigSet,
    layout: Layout,
    mapping_limits: MappingLimits,
    stores_own_id: bool,
}

pub fn fork(thread: &mut Thread<'_>, request: &CloneRequest) -> SysResult {
    let context = request.child_context(thread);
    let stores_own_id =
        request.has(libc::CLONE_CHILD_SETTID) && thread.memory.accessible(request.child_tid, 4, Touch::Write) == 4;
    let shadow = thread.shadow.as_deref_mut().ok_or(Failure::NeedsOrigin)?;
    let (process, mask, actions) = (shadow.process, shadow.mask(), shadow.actions().copy());
    // A signal that has been caught is handled first, and the fork starts over.
    shadow.set_mask(mask)?;
    if process.ledger.is_some() && request.flags & !ID_FLAGS == libc::SIGCHLD {
        let (binding, clears_id) = (shadow.record.binding(), request.has(libc::CLONE_CHILD_CLEARTID));
        let clear_child_tid = if clears_id { request.child_tid } else { GuestAddr(0) };
        let state = ThreadState {
            alt_stack: thread.state.alt_stack,
            clear_child_tid,
            ..ThreadState::new(Tid(0), Placement::UNDECIDED)
        };
        let child = StoppedThread { state, context, name: prctl::get_name()?, binding, mask, pending: Vec::new() };
        let pid = process.lifecycle.fork(child, stores_own_id.then_some(request.child_tid))?;
        if request.has(libc::CLONE_PARENT_SETTID) {
            let _ = thread.memory.put(request.parent_tid, &(pid as i32));
        }
        return Ok(pid);
    } else if process.ledger.is_some() {
        warn_once(format!("a child that clone makes with flags {:#x} runs natively on the origin", request.flags));
    }
    check_layout_can_be_set()?;
    note_going_native(process, process.image.executable.as_os_str().as_encoded_bytes());
    let real_mask = set_host_mask(SigSet::ALL);
    let program_break = process.program_break.lock();
    let inheritance = Inheritance {
        process,
        request,
        context,
        actions,
        mask,
        layout: layout(&process.image, program_break.0),
        mapping_limits: *process.limits.mapping.lock(),
        stores_own_id,
    };
    // The kernel cannot be trusted to reach guest memory, so the ids are stored by hand.
    let flags = request.flags & !(libc::CLONE_SETTLS | libc::CLONE_CHILD_SETTID);
    let mut for_parent = 0i32;
    let forked = thread.node.memory.change().with_snapshot(|snapshot| {
        // SAFETY: without CLONE_VM the child has its own copy of everything, and keeps to the module's rule.
        let pid = unsafe {
            libc::syscall(libc::SYS_clone, flags as u32 as u64, 0, &raw mut for_parent, request.child_tid.0, 0)
        };
        if pid == 0 {
            become_native(thread, snapshot, &inheritance);
        }
        Errno::result(pid)
    });
    drop(program_break);
    set_host_mask(real_mask);
    let pid = forked??;
    if request.flags & (libc::CLONE_PARENT_SETTID | libc::CLONE_PIDFD) != 0 {
        let _ = thread.memory.put(request.parent_tid, &for_parent);
    }
    Ok(pid as u64)
}

/// The child's `brk` is the kernel's, which must therefore be told where the guest's heap is.
fn check_layout_can_be_set() -> SysResult<()> {
    let mut size = 0u32;
    // SAFETY: the call writes only `size`.
    if unsafe { libc::prctl(libc::PR_SET_MM, libc::PR_SET_MM_MAP_SIZE as u64, &raw mut size, 0u64, 0u64) } == 0 {
        return Ok(());
    }
    warn_once("fork needs a kernel with CONFIG_CHECKPOINT_RESTORE, and fails with ENOSYS; posix_spawn works".into());
    Err(ENOSYS)
}

fn layout(image: &Image, program_break: u64) -> Layout {
    let (stack, heap) = (&image.stack, image.heap_start.0);
    let (arguments, environment) = (&stack.arguments, &stack.environment);
    let bounds = [
        image.code.start.0,
        image.code.end.0,
        // Linux 5.14 wants the data to end strictly before the heap.
        heap - 1,
        heap - 1,
        heap,
        program_break,
        stack.pointer.0,
        arguments.start.0,
        arguments.end.0,
        environment.start.0,
        environment.end.0,
    ];
    Layout {
        bounds,
        auxiliary: stack.auxiliary.as_ptr(),
        auxiliary_bytes: size_of_val(&stack.auxiliary[..]) as u32,
        executable: -1,
    }
}

fn become_native(thread: &mut Thread<'_>, snapshot: &Snapshot<'_>, inheritance: &Inheritance<'_>) -> ! {
    let set_layout = || {
        // SAFETY: the call only reads the layout and the vector that it points to.
        Errno::result(unsafe {
            libc::prctl(
                libc::PR_SET_MM,
                libc::PR_SET_MM_MAP as u64,
                &raw const inheritance.layout,
                size_of::<Layout>(),
                0u64,
            )
        })
    };
    if snapshot.become_ordinary_memory().and_then(|()| set_layout()).is_err() {
        abandon_child("dexrun: cannot give a forked child its memory; raise vm.max_map_count\n");
    }
    inheritance.process.descriptors.close_those_of_runtime();
    inheritance.mapping_limits.make_real();
    unpin();
    // Its deadlines go straight to the kernel, so it must read the kernel's clocks.
    TIME_BASE.offsets.iter().for_each(|offset| offset.store(0, Relaxed));
    inheritance.actions.make_real();
    let request = inheritance.request;
    if inheritance.stores_own_id {
        // SAFETY: guest memory is ordinary memory now, and the word is writable.
        unsafe { (request.child_tid.0 as *mut i32).write_unaligned(libc::gettid()) };
    }
    thread.cpu.load(&inheritance.context);
    thread.prepare_native_frame(inheritance.mask);
    thread.cpu.leave_runtime()
}
