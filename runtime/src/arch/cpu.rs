//! A host thread's means of running guest code. Between traps, the guest's registers are the signal frame.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use bytemuck::Zeroable;
use dex_comm::NodeId;
use dex_dsm::{GUEST_PAGES, GuestAddr};
use dex_migrate::Context;
use nix::errno::Errno;

use super::block::HostBlock;
use super::context::{Register, SignalContext, read_gs_base};
use super::frame_stack::{FrameStack, header_around};
use super::{SYSCALL_INSTRUCTION_BYTES, TRAP_FLAG, gate, switch, tiles};
use crate::arch::vdso;
use crate::host::{KICK, SigInfo, SigSet};

const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
const HWCAP2_FSGSBASE: u64 = 2;

/// Places in the XSAVE area of a signal frame.
const MXCSR: usize = 24;
const KERNEL_NOTES: std::ops::Range<usize> = 464..512;
/// Among those: the length with the end marker, the components, and the length without.
const WHOLE_LEN: usize = KERNEL_NOTES.start + 4;
const COMPONENTS: usize = KERNEL_NOTES.start + 8;
const STATE_LEN: usize = KERNEL_NOTES.start + 16;
const END_MARKER: [u8; 4] = *b"EXPF";
const COMPONENTS_IN_USE: usize = 512;
const PROTECTION_KEYS_COMPONENT: u64 = 1 << 9;

/// What has ended a run of guest code.
pub enum Trap {
    /// The thread's attention is wanted.
    Attention,
    /// A system call that has come through the gate.
    Gate,
    /// A `pause` that has come through the gate counts as an `int3`.
    Signal(SigInfo),
}

/// Whether execute-only pages cannot be read.
pub fn has_protection_keys() -> bool {
    const OSPKE: u32 = 1 << 4;
    // SAFETY: every processor with FSGSBASE has this leaf.
    #[allow(unused_unsafe, reason = "older compilers need it")]
    let features = unsafe { std::arch::x86_64::__cpuid_count(7, 0) };
    features.ecx & OSPKE != 0
}

/// Checks that this machine can trap a program, and says what to do if not.
pub fn probe_traps() -> Result<(), String> {
    // SAFETY: the call only reads the auxiliary vector.
    if unsafe { libc::getauxval(libc::AT_HWCAP2) } & HWCAP2_FSGSBASE == 0 {
        return Err(
            "the FSGSBASE instructions are off; use a processor from 2013 or later, booted without nofsgsbase".into()
        );
    }
    // SAFETY: turning dispatch off takes no pointer.
    let result = Errno::result(unsafe { libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, 0u64, 0u64, 0u64, 0u64) });
    result
        .map(drop)
        .map_err(|errno| format!("Syscall User Dispatch is not available ({errno}); use Linux 5.14 or later"))
}

/// Zero in an area that is empty.
fn word_at(area: &[u8], offset: usize) -> u64 {
    area.get(offset..offset + 8).map_or(0, bytemuck::pod_read_unaligned)
}

fn write_gs_base(base: u64) {
    // SAFETY: in the runtime only this module uses GS, and `probe_traps` has checked that the instruction is allowed.
    unsafe { std::arch::asm!("wrgsbase {}", in(reg) base, options(nostack)) };
}

/// Gives the thread its own GS back when it is dropped.
pub struct GsLoan(u64);

impl Drop for GsLoan {
    fn drop(&mut self) {
        write_gs_base(self.0);
    }
}

pub struct Cpu {
    frame_stack: FrameStack,
    pub block: Arc<HostBlock>,
    /// Where in `frame_stack` the guest's registers are.
    frame: usize,
}

impl Cpu {
    pub fn new(block: Arc<HostBlock>) -> io::Result<Self> {
        Ok(Self { frame_stack: FrameStack::new(&block)?, block, frame: 0 })
    }

    /// Points the calling thread's GS here for a while, so that a thread that it starts is born with that. Its signals
    /// are blocked.
    pub fn lend_gs(&self) -> GsLoan {
        let loan = GsLoan(read_gs_base());
        write_gs_base(self.frame_stack.header_address());
        loan
    }

    /// The guest thread has moved away or ended. Its vDSO must not take this header for its own, should it restore an old GS base.
    pub fn vacate(&mut self) {
        self.leave_gate();
        self.block.frame.store(0, Release);
        self.set_fs_base(u64::MAX);
    }

    /// What `getcpu` is to say.
    pub fn tell_vdso(&self, cpu: u32, node: NodeId) {
        self.frame_stack.header().cpu.store(cpu as i32, Relaxed);
        self.frame_stack.header().node.store(node.index() as u32, Relaxed);
    }

    /// Makes the calling thread the one that runs guest code here. Its signals are still blocked.
    pub fn occupy(&mut self) {
        write_gs_base(self.frame_stack.header_address());
        let fs_base: u64;
        let runtime = GUEST_PAGES.end.addr().0;
        // SAFETY: reading FS is harmless. All of the runtime's code lies above the guest range, so none of it traps.
        unsafe {
            std::arch::asm!("rdfsbase {}", out(reg) fs_base, options(nostack, nomem));
            self.block.host_tid.store(libc::gettid(), Relaxed);
            let result = libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, 1u64, runtime, i64::MAX as u64, 0u64);
            assert_eq!(result, 0, "`probe_traps` has found Syscall User Dispatch");
        }
        self.frame_stack.header().host_fs.store(fs_base, Relaxed);
    }

    /// Runs guest code with this real signal mask, which a thread that is still in the gate has already.
    pub fn run(&mut self, mask: SigSet) -> Trap {
        let (base, size) = (self.frame_stack.as_ptr() as u64, self.frame_stack.len() as u64);
        self.set_gs_base(self.gs_base());
        let frame = self.frame();
        if frame[Register::Flags] & TRAP_FLAG != 0 || self.gs_base() != 0 {
            self.leave_gate();
        }
        let frame = self.frame_mut();
        (frame.stack_base, frame.stack_size) = (base, size);
        (frame.stack_flags, frame.mask) = (SignalContext::SS_AUTODISARM.into(), mask);
        let (frame, is_in_gate) = (&raw mut *frame, self.is_in_gate());
        self.block.in_guest.store(true, SeqCst);
        // SAFETY: the frame is complete, and `occupy` has prepared this thread. Guest code has no Rust object in reach.
        let exit = unsafe { if is_in_gate { gate::dex_leave_by_gate() } else { switch::dex_enter_guest(frame) } };
        self.move_frame(exit.frame as usize - base as usize);
        if exit.info as usize == gate::THROUGH_THE_GATE {
            let trap = self.finish_gate();
            self.block.in_guest.store(false, SeqCst);
            return trap;
        }
        let gate_rip = self.frame_stack.header().gate_rip.load(Relaxed);
        gate::return_to_guest_code(self.frame_mut(), gate_rip);
        // SAFETY: the kernel has put the signal's information beside the frame.
        let info = unsafe { exit.info.as_ref() }.copied();
        let trap = info.filter(SigInfo::is_synchronous);
        self.note_trap(trap);
        self.block.in_guest.store(false, SeqCst);
        if let Some(info) = trap {
            return Trap::Signal(info);
        }
        if info.is_some_and(|info| !self.block.receive(&info)) {
            // The kernel blocked the kick for its handler, which has not returned.
            // SAFETY: the pointer is to a set of the stated size.
            unsafe { libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_UNBLOCK, &SigSet::of(&[KICK]), 0, 8) };
        }
        Trap::Attention
    }

    /// Leaves in the frame what an `int3` in place of the `pause` would have, or the `syscall`.
    fn finish_gate(&mut self) -> Trap {
        self.add_tiles_to_gate();
        if self.frame_stack.header().in_gate.load(Relaxed) == gate::FOR_PAUSE {
            self.frame_mut()[Register::Rip] += 1;
            self.note_trap(None);
            return Trap::Signal(SigInfo::fault(libc::SIGTRAP, libc::SI_KERNEL, GuestAddr(0)));
        }
        let frame = self.frame_mut();
        frame[Register::Rip] += SYSCALL_INSTRUCTION_BYTES;
        (frame[Register::Rcx], frame[Register::R11]) = (frame[Register::Rip], frame[Register::Flags]);
        self.note_call();
        Trap::Gate
    }

    pub fn is_in_gate(&self) -> bool {
        self.frame_stack.header().in_gate.load(Relaxed) != gate::OUTSIDE
    }

    /// Just after a trap: lets this host thread's later calls and pauses through the gate, whose frame is modelled on the trap's.
    pub fn open_gate(&mut self) {
        if self.frame_stack.header().gate_frame.load(Relaxed) != 0 {
            return;
        }
        let (base, extended) = (self.frame_stack.as_ptr() as u64, self.extended().to_vec());
        let frame = SignalContext { extended: base + gate::EXTENDED_OFFSET as u64, ..*self.frame() };
        self.frame_stack[gate::FRAME_OFFSET..][..size_of_val(&frame)].copy_from_slice(bytemuck::bytes_of(&frame));
        self.frame_stack[gate::EXTENDED_OFFSET..][..extended.len()].copy_from_slice(&extended);
        let header = self.frame_stack.header();
        header.gate_features.store(word_at(&extended, COMPONENTS), Relaxed);
        header.gate_frame.store(base + gate::FRAME_OFFSET as u64, Relaxed);
    }

    /// The gate's frame may be modelled on a trap from before the thread used tiles. They are still in their registers.
    fn add_tiles_to_gate(&mut self) {
        let area = &mut self.frame_stack[gate::EXTENDED_OFFSET..];
        let components = word_at(area, COMPONENTS);
        if components & tiles::DATA != 0 || word_at(area, COMPONENTS_IN_USE) & tiles::CONFIGURATION == 0 {
            return;
        }
        // SAFETY: the guest has configured tiles, and the gate's area is aligned.
        let end = unsafe {
            if !tiles::are_in_use() {
                return;
            }
            tiles::save_into(area)
        };
        area[end..][..END_MARKER.len()].copy_from_slice(&END_MARKER);
        area[WHOLE_LEN..][..4].copy_from_slice(&((end + END_MARKER.len()) as u32).to_ne_bytes());
        area[STATE_LEN..][..4].copy_from_slice(&(end as u32).to_ne_bytes());
        area[COMPONENTS..][..8].copy_from_slice(&(components | tiles::DATA).to_ne_bytes());
        self.frame_stack.header().gate_features.store(components | tiles::DATA, Relaxed);
    }

    /// From here on it is as if the call had trapped: the signal mask may change, and the kernel enters the guest again.
    pub fn leave_gate(&mut self) {
        if self.is_in_gate() {
            let none = libc::stack_t { ss_sp: std::ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
            // SAFETY: the call only reads the description.
            unsafe { libc::sigaltstack(&none, std::ptr::null_mut()) };
            self.frame_stack.header().in_gate.store(gate::OUTSIDE, SeqCst);
        }
    }

    pub fn note_trap(&self, trap: Option<SigInfo>) {
        let last_trap = trap.map_or([0; 3], |info| [info.signal as u64, self.frame()[Register::Rax], info.addr().0]);
        self.block.last_trap.iter().zip(last_trap).for_each(|(word, value)| word.store(value, Relaxed));
    }

    /// The thread goes on with a call without having trapped here.
    pub fn note_call(&self) {
        self.block.last_trap[0].store(libc::SIGSYS as u64, Relaxed);
        self.block.last_trap[1].store(self.frame()[Register::Rax], Relaxed);
    }

    fn move_frame(&mut self, offset: usize) {
        self.frame = offset;
        self.block.frame.store(self.frame_stack.as_ptr() as u64 + offset as u64, Release);
    }

    /// For a forked child, which has no other thread.
    pub fn unmap_other_stacks(&self) {
        self.frame_stack.unmap_all_others();
    }

    /// Goes on with the guest natively. The caller has set the frame's mask and alternate stack.
    pub fn leave_runtime(&mut self) -> ! {
        // SAFETY: turning dispatch off takes no pointer.
        unsafe { libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, 0u64, 0u64, 0u64, 0u64) };
        self.frame_stack.header().cpu.store(-1, Relaxed);
        let gs_base = self.frame_stack.header().guest_gs.load(Relaxed);
        // SAFETY: the frame is complete, and nothing of the runtime runs afterwards.
        unsafe { switch::dex_leave_runtime(self.frame_mut(), self.fs_base(), gs_base) }
    }

    pub fn frame(&self) -> &SignalContext {
        bytemuck::from_bytes(&self.frame_stack[self.frame..][..size_of::<SignalContext>()])
    }

    pub fn frame_mut(&mut self) -> &mut SignalContext {
        bytemuck::from_bytes_mut(&mut self.frame_stack[self.frame..][..size_of::<SignalContext>()])
    }

    pub fn fs_base(&self) -> u64 {
        self.frame_stack.header().guest_fs.load(Relaxed)
    }

    pub fn set_fs_base(&mut self, base: u64) {
        self.frame_stack.header().guest_fs.store(base, Relaxed);
    }

    /// Any header stands for zero, since the program may have saved and restored one.
    pub fn gs_base(&self) -> u64 {
        let real = self.frame_stack.header().guest_gs.load(Relaxed);
        if header_around(real).is_some() { 0 } else { real }
    }

    pub fn set_gs_base(&mut self, base: u64) {
        let real = if base == 0 { self.frame_stack.header_address() } else { base };
        self.frame_stack.header().guest_gs.store(real, Relaxed);
    }

    /// The XSAVE area; empty before the guest's first instruction.
    pub fn extended(&mut self) -> &mut [u8] {
        let Some(start) = (self.frame().extended as usize).checked_sub(self.frame_stack.as_ptr() as usize) else {
            return &mut [];
        };
        let area = &mut self.frame_stack[start..];
        let len: u32 = bytemuck::pod_read_unaligned(&area[WHOLE_LEN..][..4]);
        &mut area[..len as usize]
    }

    /// Gives the vector and floating-point registers the state that a signal handler starts with.
    pub fn reset_extended(&mut self) {
        let area = self.extended();
        if !area.is_empty() {
            area[MXCSR..][..4].copy_from_slice(&0x1f80_u32.to_ne_bytes());
            *bytemuck::from_bytes_mut::<u64>(&mut area[COMPONENTS_IN_USE..][..8]) &= PROTECTION_KEYS_COMPONENT;
        }
    }

    /// Takes the registers from an XSAVE area of the guest's, as long as [`Self::extended`], but not its layout notes.
    pub fn restore_extended(&mut self, saved: &[u8]) {
        let area = self.extended();
        let end_marker = area.len() - 4;
        for part in [0..KERNEL_NOTES.start, KERNEL_NOTES.end..end_marker] {
            area[part.clone()].copy_from_slice(&saved[part]);
        }
    }

    /// Gets the thread out of this node's clock code, so that it can move or run a handler.
    pub fn leave_clock(&mut self) {
        let stack_pointer = self.frame_stack.header().clock_sp.swap(0, Relaxed);
        if stack_pointer != 0 {
            self.frame_mut()[Register::Rsp] = stack_pointer;
            self.frame_mut()[Register::Rip] = vdso::CLOCK_RESTART.0;
        }
    }

    pub fn save(&mut self) -> Context {
        self.leave_clock();
        let (fs_base, gs_base) = (self.fs_base(), self.gs_base());
        Context { registers: self.frame().registers, extended: self.extended().to_vec(), fs_base, gs_base }
    }

    /// As [`Self::load`] for a context that this node has saved. A thread that is in the gate stays there, if the context fits.
    pub fn switch_to(&mut self, context: &Context) {
        let segments = Register::Segments as usize;
        let fits = self.is_in_gate()
            && self.frame().registers[segments] == context.registers[segments]
            && word_at(self.extended(), COMPONENTS) == word_at(&context.extended, COMPONENTS)
            && self.extended().len() == context.extended.len();
        if !fits {
            return self.load(context);
        }
        self.extended().copy_from_slice(&context.extended);
        self.frame_mut().registers = context.registers;
        self.set_fs_base(context.fs_base);
        self.set_gs_base(context.gs_base);
        self.note_trap(None);
    }

    pub fn load(&mut self, context: &Context) {
        self.leave_gate();
        if word_at(&context.extended, COMPONENTS) & tiles::DATA != 0 {
            // SAFETY: all nodes have the processor that saved this, and the thread runs no guest yet.
            unsafe { tiles::enlarge_frames() };
        }
        let area = (self.frame_stack.len() - context.extended.len()) & !63;
        self.frame_stack[area..][..context.extended.len()].copy_from_slice(&context.extended);
        // The kernel's frame has the signal's information after the context, and checks that it could be read.
        self.frame = area - size_of::<SignalContext>() - size_of::<SigInfo>();
        let extended = if context.extended.is_empty() { 0 } else { self.frame_stack.as_ptr() as u64 + area as u64 };
        *self.frame_mut() = SignalContext {
            flags: SignalContext::FLAGS,
            registers: context.registers,
            extended,
            ..SignalContext::zeroed()
        };
        self.set_fs_base(context.fs_base);
        self.set_gs_base(context.gs_base);
        self.block.last_trap[0].store(0, Relaxed);
        self.move_frame(self.frame);
    }
}
