//! What the user is told and left when a signal kills the program.

use dex_dsm::GuestAddr;
use dex_migrate::{Context, Tid};
use nix::sys::signal::Signal;

use super::backtrace::{MOST_FRAMES, Unwinder};
use super::census::StopTheWorld;
use super::modules::Modules;
use super::{aside, core_file, core_name};
use crate::arch::Register;
use crate::host::{SigInfo, SigSet, say, set_host_mask};
use crate::origin::Process;

const FAULTS: SigSet = SigSet::of(&[libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP]);
const CRASHES: SigSet = FAULTS.with(SigSet::of(&[libc::SIGABRT, libc::SIGSYS]));
const DUMPS_CORE: SigSet = CRASHES.with(SigSet::of(&[libc::SIGQUIT, libc::SIGXCPU, libc::SIGXFSZ]));
/// A fault this near the stack pointer has run off the stack's end.
const OVERFLOW_REACH: u64 = 256;

/// For a job that is closing. `place` describes a node. Afterwards the kernel dumps no core of dexrun itself.
pub fn explain_death(
    process: &Process,
    info: SigInfo,
    tid: Tid,
    is_quiet: bool,
    place: impl Fn(dex_comm::NodeId) -> String + Sync,
) {
    if !DUMPS_CORE.contains(info.signal) {
        return;
    }
    let (tells, core_limit) = (!is_quiet && CRASHES.contains(info.signal), core_file::limit());
    let examine = || {
        if let Err(errno) = aside(process) {
            return say(format_args!("cannot examine the program's death: close_range failed ({errno})"));
        }
        let still = StopTheWorld::begin(process);
        let (memory, victim) = (process.node.memory, still.threads.get(&tid));
        let frozen = memory.mappings.freeze();
        if tells {
            let context = victim.and_then(|victim| victim.context.as_ref());
            let node = victim.map_or("between two nodes".into(), |victim| format!("on {}", place(victim.node)));
            say(format_args!("thread {} {node} died of {}", tid.0, describe(&info, context)));
            let modules = Modules::of(memory);
            let addresses = context.map(|context| Unwinder::new(memory, &frozen, &modules).walk(context));
            print_backtrace(&modules, &addresses.unwrap_or_default());
        }
        if core_limit > 0 {
            let path = core_name::choose(process, info.signal, tid, core_limit);
            match core_file::write(&path, core_limit, process, &frozen, &still.threads, (tid, info)) {
                Err(error) => say(format_args!("cannot write the core {path:?}: {error}")),
                Ok(_) if is_quiet => {}
                Ok(true) => say(format_args!("the core is in {path:?}")),
                Ok(false) => say(format_args!("the core in {path:?} is cut short; raise `ulimit -c` and `ulimit -f`")),
            }
        }
        // The program must not go on.
        std::mem::forget(still);
    };
    if tells || core_limit > 0 {
        set_host_mask(SigSet::ALL);
        std::thread::scope(|scope| {
            if let Err(error) = std::thread::Builder::new().spawn_scoped(scope, examine) {
                say(format_args!("cannot start a thread to examine the program's death ({error}); raise `ulimit -u`"));
            }
        });
    }
    let _ = nix::sys::prctl::set_dumpable(false);
}

fn describe(info: &SigInfo, context: Option<&Context>) -> String {
    let name = Signal::try_from(info.signal).map_or("a signal", Signal::as_str);
    let (GuestAddr(addr), sender) = (info.addr(), info.fields[0] as u32);
    let is_near_stack = |context: &Context| context.registers[Register::Rsp as usize].abs_diff(addr) < OVERFLOW_REACH;
    let cause = match (info.signal, info.code) {
        (_, ..=libc::SI_USER) if sender == std::process::id() => return format!("{name}, which the program raised"),
        (_, ..=libc::SI_USER) => return format!("{name}, which process {sender} sent"),
        (libc::SIGSEGV, libc::SI_KERNEL) => return format!("{name}, at an address that the processor does not allow"),
        (libc::SIGSEGV, _) if context.is_some_and(is_near_stack) => "its stack has overflowed",
        (libc::SIGSEGV, 1) => "nothing is mapped there",
        (libc::SIGSEGV, _) => "its mapping forbids that access",
        (libc::SIGBUS, libc::BUS_ADRERR) => "that is past the end of a mapped file",
        (libc::SIGFPE, 1) => "an integer division by zero, or one that overflows",
        (libc::SIGILL, _) => "an illegal instruction",
        (_, libc::SI_KERNEL) | (libc::SIGABRT | libc::SIGSYS, _) => return name.into(),
        _ => return format!("{name} at address {addr:#x}"),
    };
    format!("{name} at address {addr:#x}: {cause}")
}

fn print_backtrace(modules: &Modules, addresses: &[u64]) {
    for (depth, frame) in addresses.iter().flat_map(|addr| modules.frames(*addr)).enumerate() {
        say(format_args!("  #{depth:<2} {frame}"));
    }
    if addresses.len() == MOST_FRAMES {
        say(format_args!("  and more"));
    }
}
