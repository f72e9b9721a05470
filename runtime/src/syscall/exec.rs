//! `execve`. The program's own stays distributed. That of a vfork child is native, unless the job keeps its children.

use std::ffi::CString;

use dex_dsm::{GuestAddr, PAGE_BYTES, byte_len};
use nix::errno::Errno;

use super::file_effects::note_going_native;
use crate::arch::{Syscall, catch_reserved_signals};
use crate::host::{
    E2BIG, EINVAL, ENAMETOOLONG, ENOENT, LAST_SIGNAL, SigAction, SigSet, SysResult, host_action, require,
    set_host_mask, unpin,
};
use crate::node::{GuestMemory, PATH_MAX};
use crate::origin::{
    DescriptorTable, Inherited, MOST_ARGUMENT_BYTES, Process, ProcessState, Program, Shadow, Standing, stack_pages,
};

/// Linux's limit on one string, which is also the least that it allows for all.
const LONGEST_STRING: usize = 32 * PAGE_BYTES;

/// `execve` and `execveat`.
pub fn execve(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let call = match call.number {
        libc::SYS_execve => {
            Syscall::new(libc::SYS_execveat, &[libc::AT_FDCWD as u64, call.args[0], call.args[1], call.args[2]])
        }
        _ => call,
    };
    let name = shadow.memory.read_string(call.addr(1), PATH_MAX)?;
    let mut room = (byte_len(&stack_pages()) as u64 / 4).clamp(LONGEST_STRING as u64, MOST_ARGUMENT_BYTES) as usize;
    let arguments = read_strings(&mut shadow.memory, call.addr(2), &mut room)?;
    let environment = read_strings(&mut shadow.memory, call.addr(3), &mut room)?;
    let (process, is_vfork_child) = (shadow.process, shadow.vfork_child.is_some());
    let _shared = shadow.share_all_offsets();
    if is_vfork_child && !process.keeps_children() {
        return exec_natively(shadow, call, process.redirect(name), arguments, environment);
    }
    let (is_child, path) = (is_vfork_child || process.role.is_child(), process.redirect(name.clone()));
    let opened = open_program(process, &call, name, arguments.clone());
    let needs_the_kernel = is_child
        && match &opened {
            Ok(_) if shadow.vfork_child.as_ref().is_some_and(|child| child.must_exec_natively) => true,
            Ok(program) => !process.keeps_children() || program.must_run_natively(&environment),
            Err(_) => Program::may_run_natively(&path),
        };
    if needs_the_kernel && is_vfork_child {
        drop(opened);
        note_going_native(process, path.as_bytes());
        process.enrol(std::process::id() as i32, Standing::Native);
        return exec_natively(shadow, call, path, arguments, environment);
    } else if needs_the_kernel && opened.is_ok() {
        drop(opened);
        return replace_natively(shadow, call, path, &arguments, &environment);
    } else if needs_the_kernel {
        // The exec may still fail, and the process must then go on.
        shadow.leave_if_child()?;
    }
    let program = opened?;
    let mask = shadow.mask();
    // A signal that has been caught is handled first, and the exec starts over. Later ones stay pending.
    shadow.set_mask(SigSet::ALL)?;
    let inherited =
        Inherited { state: own_state(shadow).after_exec(), environment, mask, binding: shadow.record.binding() };
    if is_vfork_child {
        // What is still allocated at the exec stays so in the parent.
        drop((path, arguments));
        set_host_mask(SigSet::ALL);
        shadow.die_with_parent(false);
        process.job.exec_in_child(program, inherited)
    }
    process.threads.end_all();
    process.job.exec(program, inherited)
}

/// Of the process that the thread belongs to, once it is the only one.
fn own_state(shadow: &Shadow) -> ProcessState {
    let mut state = shadow.process.state();
    if shadow.vfork_child.is_some() {
        let (actions, mapping_limits) = (shadow.actions().table(), shadow.mapping_limits());
        return ProcessState { actions, mapping_limits, ..state.after_fork() };
    }
    state.pending_signals.extend(shadow.process.reserved_signals.queued_for(Some(shadow.tid())));
    state
}

fn open_program(process: &Process, call: &Syscall, name: CString, mut arguments: Vec<CString>) -> SysResult<Program> {
    if arguments.is_empty() {
        arguments.push(CString::default());
    }
    let name = full_name(&process.descriptors, call, name)?;
    let path = process.redirect(name.clone());
    if call.int(4) & (libc::AT_SYMLINK_NOFOLLOW | libc::AT_EMPTY_PATH) == libc::AT_SYMLINK_NOFOLLOW {
        require(nix::fcntl::readlink(path.as_c_str()).is_err(), Errno::ELOOP.into())?;
    }
    Ok(Program::open(&path, &name, arguments).map_err(|error| error.errno)?)
}

/// For a child that is a whole process under dexrun. The program has been checked, so this cannot go back.
fn replace_natively(
    shadow: &mut Shadow,
    call: Syscall,
    path: CString,
    arguments: &[CString],
    environment: &[CString],
) -> SysResult {
    let (process, mask) = (shadow.process, shadow.mask());
    shadow.set_mask(SigSet::ALL)?;
    note_going_native(process, path.as_bytes());
    process.enrol(std::process::id() as i32, Standing::Native);
    process.threads.end_all();
    process.job.exec_natively(&mut || {
        prepare_for_native_program(shadow);
        let is_default = |signal: &i32| shadow.actions().get(*signal).handler != SigAction::IGNORE.handler;
        (1..=LAST_SIGNAL).filter(is_default).for_each(|signal| _ = host_action(signal, Some(&SigAction::default())));
        set_host_mask(mask);
        let arrays = [pointers(arguments), pointers(environment)];
        // SAFETY: the pointers are to C strings, and to arrays of those that end with a null.
        unsafe {
            libc::syscall(
                call.number,
                call.args[0],
                path.as_ptr(),
                arrays[0].as_ptr(),
                arrays[1].as_ptr(),
                call.args[4],
            )
        };
    })
}

fn pointers(strings: &[CString]) -> Vec<u64> {
    strings.iter().map(|string| string.as_ptr() as u64).chain([0]).collect()
}

/// From here on guest memory is not touched, so the reserved signals can be as the guest has them.
fn prepare_for_native_program(shadow: &Shadow) {
    let ignored = shadow.actions().signals_with(|handler| handler == libc::SIG_IGN);
    for signal in (1..=LAST_SIGNAL).filter(|it| ignored.contains(*it) && shadow.actions().always_caught.contains(*it)) {
        host_action(signal, Some(&SigAction::IGNORE));
    }
    shadow.mapping_limits().make_real();
}

fn read_strings(memory: &mut GuestMemory, array: GuestAddr, room: &mut usize) -> SysResult<Vec<CString>> {
    let mut strings = Vec::new();
    while let Some(addr) =
        (!array.is_null()).then(|| memory.get(array + 8 * strings.len() as u64)).transpose()?.filter(|addr| *addr != 0)
    {
        let string = memory
            .read_string(GuestAddr(addr), LONGEST_STRING)
            .map_err(|failure| if failure == ENAMETOOLONG { E2BIG } else { failure })?;
        *room = room.checked_sub(string.count_bytes() + 1 + 8).ok_or(E2BIG)?;
        strings.push(string);
    }
    Ok(strings)
}

/// A path that stands for the directory descriptor and name of `execveat`, as Linux makes it.
fn full_name(descriptors: &DescriptorTable, call: &Syscall, name: CString) -> SysResult<CString> {
    require(call.int(4) & !(libc::AT_EMPTY_PATH | libc::AT_SYMLINK_NOFOLLOW) == 0, EINVAL)?;
    require(!name.is_empty() || call.int(4) & libc::AT_EMPTY_PATH != 0, ENOENT)?;
    if call.int(0) == libc::AT_FDCWD || name.as_bytes().starts_with(b"/") {
        return Ok(name);
    }
    descriptors.identify(call.int(0))?;
    let folder = format!("/dev/fd/{}{}", call.int(0), if name.is_empty() { "" } else { "/" });
    CString::new([folder.as_bytes(), name.as_bytes()].concat()).map_err(|_| EINVAL)
}

fn exec_natively(
    shadow: &mut Shadow,
    call: Syscall,
    path: CString,
    arguments: Vec<CString>,
    environment: Vec<CString>,
) -> SysResult {
    let arrays = [pointers(&arguments), pointers(&environment)].concat();
    let real = call
        .with(1, path.as_ptr() as u64)
        .with(2, arrays.as_ptr() as u64)
        .with(3, arrays[arguments.len() + 1..].as_ptr() as u64);
    let strings = arguments.into_iter().chain(environment).chain([path]).collect();
    shadow.vfork_child.iter_mut().zip([(strings, arrays)]).for_each(|(child, kept)| child.exec_strings = kept);

    prepare_for_native_program(shadow);
    unpin();
    shadow.die_with_parent(false);
    let blocked = shadow.mask();
    // SAFETY: the first call only reads the set, and the pointers of the second are to strings that the parent keeps.
    let failure = unsafe {
        libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_BLOCK, &raw const blocked, 0, 8);
        shadow.syscall(real.number, real.args)
    };
    shadow.die_with_parent(true);
    catch_reserved_signals();
    set_host_mask(set_host_mask(SigSet::ALL).without(SigSet::RESERVED));
    failure
}
