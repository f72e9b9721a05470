//! What a guest thread is doing, as another thread can see it.

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use bincode::{Decode, Encode};
use dex_migrate::{Context, REGISTER_COUNT};

use super::block::HostBlock;
use super::context::{Register, SignalContext};
use super::frame_stack::header_around;
use super::syscall::{Syscall, syscall_name};

/// The part of an XSAVE area that has the x87 and SSE registers.
pub const LEGACY_AREA_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub enum Occupation {
    Computing,
    /// Stopped at a breakpoint in a spin loop.
    Spinning,
    Page(u64),
    Call(Syscall),
}

impl fmt::Display for Occupation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Computing => out.write_str("computing"),
            Self::Spinning => out.write_str("spinning"),
            Self::Page(addr) => write!(out, "waiting for the page of {addr:#x}"),
            Self::Call(call) => write!(out, "waiting in {}({:#x}, ...)", syscall_name(call.number), call.args[0]),
        }
    }
}

impl HostBlock {
    pub fn occupation(&self) -> Occupation {
        let [signal, number, addr] = self.last_trap.each_ref().map(|word| word.load(Relaxed));
        match (signal as i32, self.stopped_frame()) {
            _ if self.is_parked.load(SeqCst) && !self.meter.is_running() => Occupation::Spinning,
            (_, None) => Occupation::Computing,
            (libc::SIGSYS, Some((frame, _))) => Occupation::Call(Syscall { number: number as i64, ..frame.syscall() }),
            (libc::SIGBUS | libc::SIGSEGV, _) => Occupation::Page(addr),
            (libc::SIGTRAP, _) => Occupation::Spinning,
            _ => Occupation::Computing,
        }
    }

    /// The guest's registers, unless it is running or has left. They are of one instant only if it has been paused.
    pub fn registers(&self) -> Option<Context> {
        let (frame, addr) = self.stopped_frame()?;
        let header = header_around(addr)?;
        let has_area = header_around(frame.extended) == Some(header)
            && header_around(frame.extended + LEGACY_AREA_BYTES as u64) == Some(header);
        // SAFETY: both lie in the arena of frame stacks, which is always readable, and any bytes are valid.
        let (header, extended) = unsafe {
            (&*header, has_area.then(|| (frame.extended as *const [u8; LEGACY_AREA_BYTES]).read_volatile().to_vec()))
        };
        let gs_base = Some(header.guest_gs.load(Relaxed)).filter(|base| header_around(*base).is_none()).unwrap_or(0);
        let (registers, fs_base): ([u64; REGISTER_COUNT], _) = (frame.registers, header.guest_fs.load(Relaxed));
        Some(Context { registers, extended: extended.unwrap_or_default(), fs_base, gs_base })
    }

    fn stopped_frame(&self) -> Option<(SignalContext, u64)> {
        let is_stopped = !self.in_guest.load(SeqCst) && !self.is_parked.load(SeqCst);
        let addr = is_stopped.then(|| self.frame.load(Acquire)).filter(|addr| *addr != 0)?;
        // SAFETY: the arena of frame stacks is always readable, and any bytes are a valid frame.
        Some((unsafe { (addr as *const SignalContext).read_volatile() }, addr))
    }
}

impl SignalContext {
    /// The call that the registers ask for.
    pub fn syscall(&self) -> Syscall {
        let args = [Register::Rdi, Register::Rsi, Register::Rdx, Register::R10, Register::R8, Register::R9];
        Syscall { number: (self[Register::Rax] as i32).into(), args: args.map(|register| self[register]) }
    }
}
