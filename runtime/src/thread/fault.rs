//! Faults of the guest's own instructions: most are the DSM's business, the rest are the program's signals.

use std::hash::{DefaultHasher, Hash, Hasher};

use dex_dsm::space::Touch;
use dex_dsm::{Attempt, Delegated, Fault, FaultKind, GuestAddr, Resolved};

use super::Thread;
use super::stepping::{Step, ends_a_step};
use crate::arch::{LONGEST_INSTRUCTION, Register, Store};
use crate::host::{SigInfo, Wait};
use crate::node::Ask;

/// Bits of the processor's page-fault error code.
const WAS_WRITE: u64 = 1 << 1;
const WAS_FETCH: u64 = 1 << 4;
const SEGV_MAPERR: i32 = 1;
const SEGV_ACCERR: i32 = 2;
/// The program has no protection keys, so this is a read of code that has a breakpoint.
const SEGV_PKUERR: i32 = 4;

impl Thread<'_> {
    pub(super) fn on_fault(&mut self, info: SigInfo, step: Option<Step>) {
        if let Some(step) = step.filter(|_| ends_a_step(&info)) {
            return self.finish_step(step);
        }
        match (info.signal, info.code) {
            // A protection fault may have raced with a mapping change, so the map has the last word on it too.
            (libc::SIGBUS, libc::BUS_ADRERR) | (libc::SIGSEGV, SEGV_MAPERR | SEGV_ACCERR) => self.on_page_fault(info),
            (libc::SIGSEGV, SEGV_PKUERR) if info.fields[2] as u32 != 0 => self.on_page_fault(info),
            _ if info.is_from_int3() && self.on_breakpoint() => {}
            _ => self.raise(info),
        }
    }

    fn on_page_fault(&mut self, info: SigInfo) {
        let frame = self.cpu.frame();
        let touch = match frame[Register::ErrorCode] {
            code if code & WAS_WRITE != 0 => Touch::Write,
            code if code & WAS_FETCH != 0 => Touch::Execute,
            _ => Touch::Read,
        };
        let mut fingerprint = DefaultHasher::new();
        frame.registers[..=Register::Rip as usize].hash(&mut fingerprint);
        let instruction = GuestAddr(frame[Register::Rip]);
        let attempt =
            Attempt { addr: info.addr(), touch, instruction: Some(instruction), fingerprint: fingerprint.finish() };
        let started = std::time::Instant::now();
        let outcome = match self.delegate(attempt) {
            true => Ok(Resolved { single_step: false, kind: FaultKind::Return }),
            false => self.node.memory.faults.resolve(&mut self.faulter, attempt),
        };
        let (signal, code) = match outcome {
            Ok(resolved) => {
                let (meter, time) = (&self.cpu.block.meter, started.elapsed());
                match resolved.kind {
                    FaultKind::Local => meter.was_in_kernel(time),
                    FaultKind::Load => meter.waited(Wait::Loading, time),
                    FaultKind::FirstNeed => meter.waited(Wait::Warming, time),
                    FaultKind::Return => {
                        meter.waited(Wait::Stalled, time);
                        meter.stalled_on(info.addr().page(), time);
                    }
                }
                self.record_fault(instruction, info.addr(), touch == Touch::Write, started);
                if resolved.single_step {
                    self.start_stepping();
                }
                return;
            }
            Err(Fault::Anchored) => return self.reach_anchored(info.addr(), touch),
            Err(Fault::Unmapped) => (libc::SIGSEGV, SEGV_MAPERR),
            Err(Fault::Forbidden) => (libc::SIGSEGV, SEGV_ACCERR),
            Err(Fault::Unbacked) => (libc::SIGBUS, libc::BUS_ADRERR),
        };
        self.raise(SigInfo::fault(signal, code, info.addr()));
    }

    fn reach_anchored(&mut self, addr: GuestAddr, touch: Touch) {
        self.node.memory.faults.pause(&mut self.faulter);
        let can_retry = self.node.memory.mappings.anchor_here(addr.page())
            || touch != Touch::Write && self.ask(Ask::Mirror(addr)).result == Ok(1);
        if !can_retry {
            self.visit_origin();
        }
    }

    /// Says whether the access has been dealt with, with its page left on another node.
    fn delegate(&mut self, attempt: Attempt) -> bool {
        let (memory, cpu, mut store) = (self.node.memory, &mut *self.cpu, None);
        let delegated = memory.hot_words.delegate(&mut self.faulter, attempt, || {
            let code = memory.breakpoints.read_code(attempt.instruction?, LONGEST_INSTRUCTION);
            store = Store::decode(&code, cpu.frame(), cpu.fs_base(), attempt.addr);
            Some(store?.update)
        });
        if let (Some(Delegated::Updated(old)), Some(store)) = (delegated, store) {
            store.complete(cpu.frame_mut(), old);
        }
        delegated.is_some()
    }

    pub(super) fn raise(&mut self, info: SigInfo) {
        self.node.memory.faults.pause(&mut self.faulter);
        if let Some(delivery) = self.ask(Ask::Fault(info)).delivery {
            self.enter_handler(&delivery);
        }
    }
}
