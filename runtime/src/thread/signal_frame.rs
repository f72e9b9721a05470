//! The frame that a handler finds on the guest's stack. It is the kernel's, byte for byte, so unwinders can walk it,
//! edits to it take effect, and a forked child can return from it natively.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use dex_dsm::GuestAddr;
use dex_migrate::AltStack;

use super::Thread;
use crate::arch::{Cpu, Register, SignalContext};
use crate::host::{EFAULT, EINVAL, ENOMEM, EPERM, SA_RESTORER, SigInfo, SigSet, SysResult, require};
use crate::node::{Ask, Delivery};

const RED_ZONE_BYTES: u64 = 128;
const SMALLEST_ALT_STACK: u64 = 2048;
/// The direction, resume and trap flags, which a handler starts without.
const FLAGS_CLEARED: u64 = 1 << 10 | 1 << 16 | 1 << 8;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Frame {
    return_address: u64,
    context: SignalContext,
    info: SigInfo,
}

/// `stack_t`: base, flags and size.
type StackDescription = [u64; 3];

impl Thread<'_> {
    pub(super) fn enter_handler(&mut self, delivery: &Delivery) {
        let (tid, SigInfo { signal, code, .. }) = (self.state.tid.0, delivery.info);
        dex_trace::record(dex_trace::Category::Signals, || dex_trace::Event::Signal { tid, signal, code });
        if self.push_frame(delivery).is_ok() {
            return;
        }
        // As in Linux, no room for a frame is a fault of its own, and a fatal one if it was SIGSEGV's frame.
        let info = SigInfo::fault(libc::SIGSEGV, libc::SI_KERNEL, GuestAddr(0));
        if delivery.info.signal == libc::SIGSEGV {
            self.ask(Ask::Abort(libc::SIGSEGV));
        }
        self.raise(info);
    }

    fn push_frame(&mut self, Delivery { info, action, old_mask }: &Delivery) -> SysResult<()> {
        require(action.flags & SA_RESTORER != 0, EFAULT)?;
        self.cpu.leave_clock();
        let mut context = *self.cpu.frame();
        let alt = self.state.alt_stack;
        let was_on_alt_stack = self.is_on_alt_stack();
        let switches = action.has(libc::SA_ONSTACK) && alt.size != 0 && !was_on_alt_stack;
        let top = if switches {
            alt.base.0.wrapping_add(alt.size)
        } else {
            context[Register::Rsp].wrapping_sub(RED_ZONE_BYTES)
        };
        let extended = self.cpu.extended();
        let extended_at = top.wrapping_sub(extended.len() as u64) & !63;
        // Aligned as if the handler had just been called.
        let frame_at = (extended_at.wrapping_sub(size_of::<Frame>() as u64) & !15).wrapping_sub(8);
        require(!(switches || was_on_alt_stack) || frame_at > alt.base.0, EFAULT)?;

        context.extended = if extended.is_empty() { 0 } else { extended_at };
        self.memory.write(GuestAddr(extended_at), extended)?;
        (context.mask, context[Register::OldMask]) = (*old_mask, old_mask.0);
        describe_alt_stack(alt, &mut context);
        self.memory.put(GuestAddr(frame_at), &Frame { return_address: action.restorer, context, info: *info })?;
        if alt.auto_disarm {
            self.state.alt_stack = AltStack::default();
        }

        self.cpu.reset_extended();
        let frame = self.cpu.frame_mut();
        (frame[Register::Rip], frame[Register::Rsp], frame[Register::Rax]) = (action.handler, frame_at, 0);
        frame[Register::Rdi] = info.signal as u64;
        frame[Register::Rsi] = frame_at + offset_of!(Frame, info) as u64;
        frame[Register::Rdx] = frame_at + offset_of!(Frame, context) as u64;
        frame[Register::Flags] &= !FLAGS_CLEARED;
        Ok(())
    }

    /// `rt_sigreturn`. The handler's `ret` has left the stack pointer at the context.
    pub fn return_from_handler(&mut self) -> SysResult {
        let Ok((context, extended)) = self.read_frame() else {
            self.raise(SigInfo::fault(libc::SIGSEGV, libc::SI_KERNEL, GuestAddr(0)));
            return Ok(0);
        };
        self.ask(Ask::RestoreMask(context.mask)).result?;
        match extended {
            Some(saved) => self.cpu.restore_extended(&saved),
            None => self.cpu.reset_extended(),
        }
        self.cpu.frame_mut().registers = context.registers;
        // Linux too ignores a description that it cannot use.
        let _ = self.set_alt_stack([context.stack_base, context.stack_flags, context.stack_size]);
        Ok(context[Register::Rax])
    }

    fn read_frame(&mut self) -> SysResult<(SignalContext, Option<Vec<u8>>)> {
        let context: SignalContext = self.memory.get(GuestAddr(self.cpu.frame()[Register::Rsp]))?;
        let len = self.cpu.extended().len();
        let extended = (context.extended != 0).then(|| self.memory.read_bytes(GuestAddr(context.extended), len));
        Ok((context, extended.transpose()?))
    }

    /// `sigaltstack`.
    pub fn exchange_alt_stack(&mut self, new_at: GuestAddr, old_at: GuestAddr) -> SysResult {
        let alt = self.state.alt_stack;
        let in_use = if self.is_on_alt_stack() { libc::SS_ONSTACK as u64 } else { 0 };
        let old: StackDescription = [alt.base.0, alt_stack_flags(alt) | in_use, alt.size];
        if let Some(new) = self.memory.get_optional(new_at)? {
            self.set_alt_stack(new)?;
        }
        self.memory.put_optional(old_at, &old).map(|()| 0)
    }

    fn set_alt_stack(&mut self, [base, flags, size]: StackDescription) -> SysResult<()> {
        require(!self.is_on_alt_stack(), EPERM)?;
        let auto_disarm = flags as u32 & SignalContext::SS_AUTODISARM != 0;
        self.state.alt_stack = match (flags as u32 & !SignalContext::SS_AUTODISARM) as i32 {
            libc::SS_DISABLE => AltStack::default(),
            0 | libc::SS_ONSTACK if size < SMALLEST_ALT_STACK => return Err(ENOMEM),
            0 | libc::SS_ONSTACK => AltStack { base: GuestAddr(base), size, auto_disarm },
            _ => return Err(EINVAL),
        };
        Ok(())
    }

    fn is_on_alt_stack(&self) -> bool {
        let (alt, stack_pointer) = (self.state.alt_stack, self.cpu.frame()[Register::Rsp]);
        !alt.auto_disarm && stack_pointer > alt.base.0 && stack_pointer - alt.base.0 <= alt.size
    }
}

/// Makes the frame restore the guest's own mask and alternate stack, for a thread that goes on natively.
pub fn prepare_native_frame(cpu: &mut Cpu, alt: AltStack, mask: SigSet) {
    describe_alt_stack(alt, cpu.frame_mut());
    cpu.frame_mut().mask = mask;
}

fn alt_stack_flags(alt: AltStack) -> u64 {
    let disabled = if alt.size == 0 { libc::SS_DISABLE as u32 } else { 0 };
    (disabled | if alt.auto_disarm { SignalContext::SS_AUTODISARM } else { 0 }).into()
}

fn describe_alt_stack(alt: AltStack, context: &mut SignalContext) {
    (context.stack_base, context.stack_flags, context.stack_size) = (alt.base.0, alt_stack_flags(alt), alt.size);
}
