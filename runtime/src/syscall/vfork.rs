//! `vfork` and `posix_spawn`: a child that shares the program's memory until it execs or ends.
//!
//! That memory may be anywhere, so the child runs under the runtime too: it is a real vfork child of the shadow, and
//! a shadow itself, with its own descriptors and signal actions. Its exec is a real one, of the program or of a new
//! dexrun. Everything that it allocates belongs to the parent, which frees it afterwards.

use std::ffi::c_void;
use std::sync::Arc;

use dex_comm::NodeSet;
use dex_dsm::ORIGIN;
use dex_migrate::{Placement, ThreadState};
use memmap2::MmapMut;
use nix::errno::Errno;

use super::clone_request::CloneRequest;
use crate::arch::{Attention, Cpu, HostBlock};
use crate::host::{SigSet, SysError, SysResult, set_host_mask};
use crate::origin::{Record, Shadow, Standing, VforkChild};
use crate::thread::{HOST_STACK_BYTES, Thread};

pub fn vfork(thread: &mut Thread<'_>, request: &CloneRequest) -> SysResult {
    thread.node.memory.mappings.change().anchor_for_child(false)?;
    let context = request.child_context(thread);
    let parent = thread.shadow.as_deref_mut().ok_or(SysError::NeedsOrigin)?;
    // A signal that has been caught is handled first, and the vfork starts over.
    parent.set_mask(parent.mask())?;

    let (mut cpu, mut stack) = (Cpu::new(HostBlock::new())?, MmapMut::map_anon(HOST_STACK_BYTES)?);
    cpu.load(&context);
    let placement = Placement { node: ORIGIN, allowed: NodeSet::only(ORIGIN), ..thread.state.placement };
    let mut shadow = Shadow::new(
        parent.process,
        Record::new(thread.node, None, Arc::clone(&cpu.block), placement, parent.record.binding()),
        parent.mask(),
    );
    let (process, mapping_limits) = (parent.process, parent.mapping_limits());
    shadow.vfork_child = Some(Box::new(VforkChild {
        actions: parent.actions().copy(),
        mapping_limits,
        must_exec_natively: false,
        exec_strings: Default::default(),
        parent: (request.flags & (libc::CLONE_PARENT | libc::CLONE_NEWPID) == 0).then(|| std::process::id() as i32),
    }));
    let state = ThreadState { alt_stack: thread.state.alt_stack, ..ThreadState::new(thread.state.tid, placement) };
    let mut child = Thread::new(thread.node, thread.calls, &mut cpu, Some(&mut shadow), state);

    let flags = request.flags & !(libc::CLONE_SETTLS | libc::CLONE_CHILD_SETTID | libc::CLONE_CHILD_CLEARTID);
    let mut for_parent = 0i32;
    let mask = set_host_mask(SigSet::ALL);
    // SAFETY: this thread sleeps until the child has exec'd or ended, so the child has the use of its thread-local
    // storage and of everything above.
    let pid = Errno::result(unsafe {
        libc::clone(run_child, stack.as_mut_ptr_range().end.cast(), flags, (&raw mut child).cast(), &raw mut for_parent)
    });
    process.job.check_vfork_child();
    set_host_mask(mask);
    process.enrol(pid?, Standing::Born);
    Ok(request.tell_parent(thread, process.guest_id(pid?), for_parent))
}

extern "C" fn run_child(child: *mut c_void) -> i32 {
    // SAFETY: `vfork` passes its thread, and does not touch it while the child lives.
    let child = unsafe { &mut *child.cast::<Thread<'_>>() };
    child.cpu.occupy();
    if let Some(shadow) = &child.shadow {
        shadow.die_with_parent(true);
        child.state.tid = shadow.tid();
    }
    set_host_mask(SigSet::ORDINARY);
    // The first review unblocks the guest's signals.
    child.cpu.block.note(Attention::Signal);
    child.run();
    unreachable!("a vfork child never moves, and its exit ends its process")
}
