//! Signal calls. The kernel does the work for ordinary signals; these handlers add the reserved ones.

use dex_migrate::Tid;

use super::shape::Arg::{Int, Timeout};
use crate::arch::{Attention, Syscall};
use crate::host::{
    Disposition, EAGAIN, EINVAL, ESRCH, KICK, LAST_SIGNAL, Restart, SigAction, SigInfo, SigSet, SysError, SysResult,
    require,
};
use crate::origin::Shadow;
use crate::thread::Thread;

const SET_BYTES: u64 = 8;
/// Linux drops the flags that it does not know, so that programs can probe for them.
const KNOWN_FLAGS: u64 = 0xdc00_0807;

pub fn sigaction(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let signal = call.int(0);
    require(call.args[3] == SET_BYTES, EINVAL)?;
    let new = shadow.memory.get_optional::<SigAction>(call.addr(1))?;
    require((1..=LAST_SIGNAL).contains(&signal) && !(new.is_some() && SigSet::UNBLOCKABLE.contains(signal)), EINVAL)?;
    let old = match new {
        Some(new) => {
            if new.disposition(signal) == Disposition::Ignore && shadow.vfork_child.is_none() {
                shadow.process.reserved_signals.discard(|_, pending| pending == signal);
            }
            if signal == libc::SIGSEGV && new.disposition(signal) == Disposition::Handle {
                shadow.node.memory.mappings.stop_recycling();
            }
            shadow.actions().replace(
                signal,
                SigAction { flags: new.flags & KNOWN_FLAGS, mask: new.mask.without(SigSet::UNBLOCKABLE), ..new },
            )
        }
        None => shadow.actions().get(signal),
    };
    shadow.memory.put_optional(call.addr(2), &old).map(|()| 0)
}

pub fn sigreturn(thread: &mut Thread<'_>, _: Syscall) -> SysResult {
    thread.return_from_handler()
}

pub fn sigaltstack(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    thread.exchange_alt_stack(call.addr(0), call.addr(1))
}

pub fn sigprocmask(shadow: &mut Shadow, call: Syscall) -> SysResult {
    require(call.args[3] == SET_BYTES, EINVAL)?;
    let old = shadow.mask();
    if let Some(set) = shadow.memory.get_optional(call.addr(1))? {
        shadow.set_mask(match call.int(0) {
            libc::SIG_BLOCK => old.with(set),
            libc::SIG_UNBLOCK => old.without(set),
            libc::SIG_SETMASK => set,
            _ => return Err(EINVAL),
        })?;
    }
    shadow.memory.put_optional(call.addr(2), &old).map(|()| 0)
}

fn really_pending(shadow: &Shadow) -> SysResult<SigSet> {
    let mut real = SigSet(0);
    // SAFETY: the kernel writes only `real`.
    unsafe { shadow.syscall(libc::SYS_rt_sigpending, [&raw mut real as u64, SET_BYTES, 0, 0, 0, 0]) }.map(|_| real)
}

pub fn sigpending(shadow: &mut Shadow, call: Syscall) -> SysResult {
    require(call.args[1] == SET_BYTES, EINVAL)?;
    let pending = really_pending(shadow)?.with(shadow.pending_reserved());
    shadow.memory.put(call.addr(0), &SigSet(pending.0 & shadow.mask().0)).map(|()| 0)
}

/// A reserved signal that comes during the wait interrupts it. No handler runs, so the call starts over and finds it.
pub fn sigtimedwait(shadow: &mut Shadow, call: Syscall) -> SysResult {
    require(call.args[3] == SET_BYTES, EINVAL)?;
    let wanted: SigSet = shadow.memory.get(call.addr(0))?;
    // Linux gives faults' signals first, and the rest in ascending order, so the highest comes after any other.
    let has_ordinary = shadow.pending_reserved().contains(KICK) && really_pending(shadow)?.0 & wanted.0 != 0;
    let due = wanted.without(SigSet::of(&[KICK]));
    let reserved = &shadow.process.reserved_signals;
    if let Some(info) = reserved
        .take(shadow.tid(), due)
        .or_else(|| reserved.take(shadow.tid(), if has_ordinary { due } else { wanted }))
    {
        return shadow.memory.put_optional(call.addr(1), &shadow.process.guest_info(info)).map(|()| info.signal as u64);
    }
    let real = wanted.without(SigSet::RESERVED);
    let mut info: SigInfo = bytemuck::Zeroable::zeroed();
    let signal =
        shadow.forward(call.with(0, &raw const real as u64).with(1, &raw mut info as u64), &[Int, Int, Timeout])?;
    require(
        !shadow.process.intercept_signal(&info, shadow.vfork_child.is_some()),
        SysError::Interrupted(Restart::Never),
    )?;
    let info = shadow.process.hand_over_signal(info);
    shadow.memory.put_optional(call.addr(1), &info).map(|()| signal)
}

/// `signalfd` and `signalfd4`.
pub fn signalfd(shadow: &mut Shadow, call: Syscall) -> SysResult {
    require(call.args[2] == SET_BYTES, EINVAL)?;
    let triggers = shadow.process.board().filter(|_| !shadow.process.role.is_child());
    let triggers = triggers.map_or(SigSet(0), |board| board.triggers().signals());
    let real = shadow.memory.get::<SigSet>(call.addr(1))?.without(SigSet::RESERVED.with(triggers));
    shadow.forward(call.with(1, &raw const real as u64), &[])
}

/// `kill` and `rt_sigqueueinfo`. The kernel would give a reserved signal to any thread, blocking it or not.
pub fn signal_process(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let signal = call.int(1);
    if call.int(0) != shadow.node.pid || !SigSet::RESERVED.contains(signal) || shadow.vfork_child.is_some() {
        return shadow.forward_as_listed(call);
    }
    shadow.forward_as_listed(call.with(1, 0))?;
    let info = match call.number {
        libc::SYS_kill => SigInfo::from_self(signal, libc::SI_USER, 0),
        _ => shadow.memory.get::<SigInfo>(call.addr(2))?.for_signal(signal),
    };
    require(shadow.process.reserved_signals.push(None, info), EAGAIN)?;
    if shadow.mask().contains(signal) {
        shadow.process.threads.all().iter().for_each(|record| record.interrupt());
    } else {
        shadow.record.block.note(Attention::Signal);
    }
    Ok(0)
}

/// `tkill`, `tgkill` and `rt_tgsigqueueinfo`.
///
/// A reserved signal for one of our threads is never really sent: it could merge with a trap, and one would be lost.
pub fn signal_thread(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (group, first) = if call.number == libc::SYS_tkill { (None, 0) } else { (Some(call.int(0)), 1) };
    let (tid, signal) = (Tid(call.int(first)), call.int(first + 1));
    let target = if tid == shadow.tid() { Some(shadow.record.clone()) } else { shadow.process.threads.get(tid) };
    let Some(target) = target else {
        // The runtime's own threads, and the shadow of a first thread that has ended, are not there for the guest.
        require(group != Some(shadow.node.pid) || tid.0 <= 0 || tid.0 == shadow.node.pid, ESRCH)?;
        return shadow.forward_as_listed(call);
    };
    if !SigSet::RESERVED.contains(signal) {
        return shadow.forward_as_listed(call);
    }
    // With no signal, the kernel checks all the rest.
    shadow.forward_as_listed(call.with(first + 1, 0))?;
    let info = match call.number {
        libc::SYS_rt_tgsigqueueinfo => shadow.memory.get::<SigInfo>(call.addr(3))?.for_signal(signal),
        _ => SigInfo::from_self(signal, libc::SI_TKILL, 0),
    };
    require(shadow.process.reserved_signals.push(Some(tid), info), EAGAIN)?;
    if tid == shadow.tid() {
        target.block.note(Attention::Signal);
    } else {
        target.interrupt();
    }
    Ok(0)
}
