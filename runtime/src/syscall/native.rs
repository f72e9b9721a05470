//! Going on without dexrun: in a forked child that is to run natively, and in a child that needs the real kernel.
//!
//! Such a child asks for a cut, and makes its call again when it is native. Each thread stops in its shadow. The first to
//! do so gives up the nodes, ends the runtime's own threads and turns the memory into ordinary memory, and then each
//! shadow becomes its thread. Locks that the ended threads held stay held, so from then on nothing locks or allocates.

use std::convert::Infallible;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use dex_dsm::{Snapshot, TIME_BASE};
use dex_migrate::{Context, ThreadState};

use super::file_effects::note_going_native;
use super::shape::Arg::{self, Int, Text};
use crate::arch::{Cpu, HostBlock, Register, SYSCALL_INSTRUCTION_BYTES, Syscall, syscall_name};
use crate::durations::THREAD_END_PAUSE;
use crate::host::{
    ENOSYS, KICK, Layout, MappingLimits, Restart, SigSet, SysError, SysResult, abandon_child, await_signal,
    end_other_threads, fail, set_host_mask, unpin, warn_once,
};
use crate::origin::{Actions, Image, Process, Shadow, Standing};
use crate::thread::{ROBUST_LIST_HEAD_BYTES, prepare_native_frame};

/// The numbers that Linux uses on x86-64, or will use next. Programs try others to see how a call fails.
const LINUX_CALLS: [std::ops::Range<i64>; 2] = [0..337, 424..512];
/// Kernels that dexrun supports may lack the calls from this one on, so programs can do without them.
const FIRST_OPTIONAL_CALL: i64 = libc::SYS_landlock_create_ruleset;

/// What the kernel must be told of a process that leaves the runtime.
pub(super) struct NativeProcess<'a> {
    process: &'a Process,
    actions: Actions,
    layout: Layout,
    mapping_limits: MappingLimits,
}

impl<'a> NativeProcess<'a> {
    pub fn new(process: &'a Process, actions: Actions, program_break: u64) -> Self {
        let mapping_limits = *process.limits.mapping.lock();
        Self { process, actions, layout: layout(&process.image, program_break), mapping_limits }
    }

    /// It takes no lock that another thread could hold, and allocates nothing.
    pub fn take_effect(&self, snapshot: &Snapshot<'_>) {
        if snapshot.become_ordinary_memory().and_then(|()| self.layout.set()).is_err() {
            abandon_child("dexrun: cannot give a native child its memory; raise vm.max_map_count\n");
        }
        self.process.descriptors.close_those_of_runtime();
        self.mapping_limits.make_real();
        // Its deadlines go straight to the kernel, so it must read the kernel's clocks.
        TIME_BASE.offsets.iter().for_each(|offset| offset.store(0, Relaxed));
        self.actions.make_real();
    }
}

/// A native process's `brk` is the kernel's, which must therefore be told where the guest's heap is.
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
    Layout::new(bounds, &stack.auxiliary)
}

impl Shadow {
    /// For a call that only the real kernel can make, and that has done nothing yet. It fails in a child, which then makes
    /// the call natively.
    pub(super) fn leave_if_child(&self) -> SysResult<()> {
        match self.process.leaving.as_ref().filter(|_| self.vfork_child.is_none() && Layout::can_be_set()) {
            Some(leaving) => {
                self.process.enrol(std::process::id() as i32, Standing::Native);
                leaving.cut.begin(&self.process.threads);
            }
            None => return Ok(()),
        }
        Err(SysError::Interrupted(Restart::Always))
    }

    /// The same, where the program itself gets a `warning` and this `failure`.
    pub(super) fn lack(&self, failure: SysError, warning: String) -> SysError {
        self.leave_if_child().err().unwrap_or_else(|| {
            warn_once(warning);
            failure
        })
    }
}

/// A call that the table does not list.
pub(super) fn unlisted(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let is_child = shadow.process.role.is_child();
    if let Some((child, shapes)) = shadow.vfork_child.as_mut().zip(preparing_an_exec(&call)).filter(|_| is_child) {
        child.must_exec_natively = true;
        return shadow.forward(call, shapes);
    } else if is_child && call.number >= FIRST_OPTIONAL_CALL
        || !LINUX_CALLS.iter().any(|used| used.contains(&call.number))
    {
        return Err(ENOSYS);
    }
    Err(shadow
        .lack(ENOSYS, format!("system call {} is not supported, and fails with ENOSYS", syscall_name(call.number))))
}

/// The shapes of the calls by which a vfork child gets into a container or under a debugger.
fn preparing_an_exec(call: &Syscall) -> Option<&'static [Arg]> {
    match call.number {
        libc::SYS_unshare | libc::SYS_setns => Some(&[]),
        libc::SYS_ptrace if call.args[0] == u64::from(libc::PTRACE_TRACEME) => Some(&[]),
        libc::SYS_chroot | libc::SYS_umount2 => Some(&[Text]),
        libc::SYS_pivot_root => Some(&[Text, Text]),
        libc::SYS_mount => Some(&[Text, Text, Text, Int, Text]),
        _ => None,
    }
}

/// The calling shadow's thread has stopped for [`Shadow::leave_if_child`].
pub(super) fn become_thread(shadow: &mut Shadow, state: ThreadState, context: Context) -> ! {
    let (process, leaving) = (shadow.process, shadow.process.leaving.as_ref().expect("only a child leaves"));
    set_host_mask(SigSet::ALL);
    shadow.give_signals_back();
    let mut cpu = Cpu::new(HostBlock::new()).unwrap_or_else(|error| fail(format_args!("cannot map a stack: {error}")));
    cpu.load(&context);
    match state.unfinished_call {
        Some(call) if call.bytes_done > 0 => cpu.frame_mut()[Register::Rax] = call.bytes_done,
        Some(_) => cpu.frame_mut()[Register::Rip] -= SYSCALL_INSTRUCTION_BYTES,
        None => {}
    }
    prepare_native_frame(&mut cpu, state.alt_stack, shadow.mask());
    let is_first = !leaving.has_leader.swap(true, SeqCst);
    leaving.cut.note_stop(shadow.tid());
    let mut go_on = || -> Infallible {
        while await_signal(SigSet::of(&[KICK]), Some(libc::timespec { tv_sec: 0, tv_nsec: 0 })).is_some() {}
        unpin();
        // SAFETY: the kernel uses both addresses only when the thread ends, as the program has asked.
        unsafe {
            libc::syscall(libc::SYS_set_tid_address, state.clear_child_tid.0);
            libc::syscall(libc::SYS_set_robust_list, state.robust_list.0, ROBUST_LIST_HEAD_BYTES);
        }
        cpu.leave_runtime()
    };
    if is_first {
        while leaving.cut.await_stop(Duration::MAX).is_err() {}
        leave_runtime(process, || {
            leaving.is_done.store(true, SeqCst);
            go_on()
        })
    }
    while !leaving.is_done.load(SeqCst) {
        std::thread::sleep(THREAD_END_PAUSE);
    }
    match go_on() {}
}

/// All threads have stopped. `go_on` is called while the memory's locks are held, since letting go of them could block.
fn leave_runtime(process: &Process, go_on: impl FnOnce() -> Infallible) -> ! {
    note_going_native(process, process.image.executable.as_os_str().as_encoded_bytes());
    process.job.give_up_nodes();
    process.reserved_signals.queued_for(None).iter().for_each(|info| _ = info.queue_for_process());
    let native = NativeProcess::new(process, process.actions.copy(), process.program_break.lock().0);
    // The first thread stays even when the program's has ended.
    let shadows =
        process.threads.count() + usize::from(process.threads.with_host_tid(std::process::id() as i32).is_none());
    let Err(errno) = process.node.memory.mappings.change().with_snapshot(|snapshot| {
        end_other_threads(shadows);
        native.take_effect(snapshot);
        go_on()
    });
    fail(format_args!("cannot let a child run natively: {}", errno.desc()))
}
