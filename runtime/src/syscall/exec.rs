//! `execve`. The program's own stays distributed; that of a vfork child is native.

use std::ffi::CString;

use dex_dsm::{GuestAddr, PAGE_BYTES, byte_len};
use nix::errno::Errno;

use crate::arch::{Syscall, catch_reserved_signals};
use crate::host::{
    E2BIG, EINVAL, ENAMETOOLONG, ENOENT, LAST_SIGNAL, SigAction, SigSet, SysResult, host_action, require, set_host_mask,
};
use crate::node::{GuestMemory, PATH_MAX};
use crate::origin::{DescriptorTable, Inherited, MOST_ARGUMENT_BYTES, Program, Shadow, stack_pages};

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
    let mut arguments = read_strings(&mut shadow.memory, call.addr(2), &mut room)?;
    let environment = read_strings(&mut shadow.memory, call.addr(3), &mut room)?;
    if shadow.vfork_child.is_some() {
        return exec_natively(shadow, call, shadow.process.redirect(name), arguments, environment);
    }
    if arguments.is_empty() {
        arguments.push(CString::default());
    }
    let name = full_name(&shadow.process.descriptors, &call, name)?;
    let path = shadow.process.redirect(name.clone());
    if call.int(4) & (libc::AT_SYMLINK_NOFOLLOW | libc::AT_EMPTY_PATH) == libc::AT_SYMLINK_NOFOLLOW {
        require(nix::fcntl::readlink(path.as_c_str()).is_err(), Errno::ELOOP.into())?;
    }
    let program = Program::open(&path, &name, arguments).map_err(|error| error.errno)?;
    let (mask, ignored) = (shadow.mask(), shadow.actions().signals_with(|handler| handler == libc::SIG_IGN));
    // A signal that has been caught is handled first, and the exec starts over. Later ones stay pending.
    shadow.set_mask(SigSet::ALL)?;
    shadow.process.threads.end_all();
    let (binding, mapping_limits) = (shadow.record.binding(), shadow.mapping_limits());
    let unclocked_cpu = *shadow.process.unclocked_cpu.lock();
    let inherited = Inherited { environment, mask, ignored, binding, mapping_limits, unclocked_cpu };
    shadow.process.lifecycle.exec(program, inherited)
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
    let pointers =
        |strings: &[CString]| strings.iter().map(|string| string.as_ptr() as u64).chain([0]).collect::<Vec<_>>();
    let arrays = [pointers(&arguments), pointers(&environment)].concat();
    let real = call
        .with(1, path.as_ptr() as u64)
        .with(2, arrays.as_ptr() as u64)
        .with(3, arrays[arguments.len() + 1..].as_ptr() as u64);
    let strings = arguments.into_iter().chain(environment).chain([path]).collect();
    shadow.vfork_child.iter_mut().zip([(strings, arrays)]).for_each(|(child, kept)| child.exec_strings = kept);

    // From here on guest memory is not touched, so the reserved signals can be as the guest has them.
    let ignored =
        SigSet(shadow.actions().signals_with(|handler| handler == libc::SIG_IGN).0 & shadow.actions().always_caught.0);
    for signal in (1..=LAST_SIGNAL).filter(|signal| ignored.contains(*signal)) {
        host_action(signal, Some(&SigAction::IGNORE));
    }
    shadow.mapping_limits().make_real();
    let blocked = shadow.mask();
    // SAFETY: the first call only reads the set, and the pointers of the second are to strings that the parent keeps.
    let failure = unsafe {
        libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_BLOCK, &raw const blocked, 0, 8);
        shadow.syscall(real.number, real.args)
    };
    catch_reserved_signals();
    set_host_mask(set_host_mask(SigSet::ALL).without(SigSet::RESERVED));
    failure
}
