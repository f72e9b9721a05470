//! Instructions that change a few bytes of memory, so that another node can make the change in a thread's place.

use dex_dsm::{GuestAddr, Operation, Update};
use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register as Name};

use super::{Register, SignalContext};

pub const LONGEST_INSTRUCTION: u64 = 15;

const CARRY: u64 = 1;
const PARITY: u64 = 1 << 2;
const ADJUST: u64 = 1 << 4;
const ZERO: u64 = 1 << 6;
const SIGN: u64 = 1 << 7;
const OVERFLOW: u64 = 1 << 11;
/// With either of these set, the instruction itself may have to raise a signal.
const TRAP_OR_ALIGNMENT_CHECK: u64 = 1 << 8 | 1 << 18;

/// A `mov`, `xchg`, `xadd`, `cmpxchg` or simple arithmetic on an integer in memory, locked or not.
#[derive(Clone, Copy)]
pub struct Store {
    instruction: Instruction,
    pub update: Update,
}

impl Store {
    /// `None` unless `code`, which the frame is about to run, begins with such an instruction on `addr`.
    pub fn decode(code: &[u8], frame: &SignalContext, fs_base: u64, addr: GuestAddr) -> Option<Self> {
        let instruction = Decoder::with_ip(64, code, frame[Register::Rip], DecoderOptions::NONE).decode();
        let value_of = |name, _, _| match name {
            Name::FS => Some(fs_base),
            Name::CS | Name::DS | Name::ES | Name::SS => Some(0),
            _ => read(frame, name),
        };
        if instruction.op0_kind() != OpKind::Memory
            || instruction.virtual_address(0, 0, value_of)? != addr.0
            || frame[Register::Flags] & TRAP_OR_ALIGNMENT_CHECK != 0
            || frame[Register::Segments] as u16 != SignalContext::SEGMENTS as u16
        {
            return None;
        }
        let operation = match instruction.mnemonic() {
            Mnemonic::Mov | Mnemonic::Xchg => Operation::Store,
            Mnemonic::Add | Mnemonic::Xadd | Mnemonic::Inc => Operation::Add,
            Mnemonic::Sub | Mnemonic::Dec => Operation::Subtract,
            Mnemonic::And => Operation::And,
            Mnemonic::Or => Operation::Or,
            Mnemonic::Xor => Operation::Xor,
            Mnemonic::Cmpxchg => Operation::CompareExchange(frame[Register::Rax]),
            _ => return None,
        };
        let operand = match instruction.op1_kind() {
            _ if instruction.op_count() == 1 => 1,
            OpKind::Register => read(frame, instruction.op1_register())?,
            _ => instruction.try_immediate(1).ok()?,
        };
        Some(Self { instruction, update: Update { operation, operand, bytes: instruction.memory_size().size() as u8 } })
    }

    /// Does the rest of the instruction, once the update has been made to bytes that had the value `old`.
    pub fn complete(&self, frame: &mut SignalContext, old: u64) {
        let (mnemonic, update) = (self.instruction.mnemonic(), self.update);
        let flags = match update.operation {
            Operation::Store => None,
            Operation::CompareExchange(expected) => {
                if expected & update.mask() != old {
                    write(frame, Name::RAX, update.bytes, old);
                }
                Some(flags_of(Update { operation: Operation::Subtract, operand: old, ..update }, expected))
            }
            _ => Some(flags_of(update, old)),
        };
        if let Some(flags) = flags {
            let keeps_carry = matches!(mnemonic, Mnemonic::Inc | Mnemonic::Dec);
            let changed = PARITY | ADJUST | ZERO | SIGN | OVERFLOW | if keeps_carry { 0 } else { CARRY };
            frame[Register::Flags] = frame[Register::Flags] & !changed | flags & changed;
        }
        if matches!(mnemonic, Mnemonic::Xchg | Mnemonic::Xadd) {
            write(frame, self.instruction.op1_register(), update.bytes, old);
        }
        frame[Register::Rip] = self.instruction.next_ip();
    }
}

fn flags_of(update: Update, left: u64) -> u64 {
    let (left, right, sign) = (left & update.mask(), update.operand & update.mask(), update.mask() / 2 + 1);
    let result = update.result(left);
    let (carry, overflow, adjust) = match update.operation {
        Operation::Add => (result < left, (left ^ result) & (right ^ result), left ^ right ^ result),
        Operation::Subtract => (left < right, (left ^ right) & (left ^ result), left ^ right ^ result),
        _ => (false, 0, 0),
    };
    let each = [
        (CARRY, carry),
        (PARITY, (result as u8).count_ones().is_multiple_of(2)),
        (ADJUST, adjust & ADJUST != 0),
        (ZERO, result == 0),
        (SIGN, result & sign != 0),
        (OVERFLOW, overflow & sign != 0),
    ];
    each.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum()
}

/// `None` for anything but the low part of a general register.
fn read(frame: &SignalContext, name: Name) -> Option<u64> {
    let is_plain = name.is_gpr() && !matches!(name, Name::AH | Name::CH | Name::DH | Name::BH);
    is_plain.then(|| frame.general_registers()[name.full_register().number()])
}

fn write(frame: &mut SignalContext, name: Name, bytes: u8, value: u64) {
    let register = frame.general_register_mut(name.full_register().number());
    // Writing four bytes clears the other four.
    *register = if bytes >= 4 { value } else { *register >> (8 * bytes) << (8 * bytes) | value };
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    /// Runs `code` on the processor, with these values of `[rdi]`, RAX, RCX and the flags.
    fn run(code: &[u8], [mut word, mut rax, mut rcx, mut flags]: [u64; 4]) -> [u64; 4] {
        let mut page = memmap2::MmapMut::map_anon(4096).unwrap();
        page[..=code.len()].copy_from_slice(&[code, &[0xc3]].concat());
        let page = page.make_exec().unwrap();
        // SAFETY: the code is one instruction that touches only these, and a return.
        unsafe {
            std::arch::asm!(
                "push {flags}", "popfq", "call {code}", "pushfq", "pop {flags}",
                flags = inout(reg) flags, code = in(reg) page.as_ptr(),
                in("rdi") &raw mut word, inout("rax") rax, inout("rcx") rcx,
            );
        }
        [word, rax, rcx, flags]
    }

    fn emulate(code: &[u8], [word, rax, rcx, flags]: [u64; 4]) -> Option<[u64; 4]> {
        let mut frame = SignalContext::zeroed();
        (frame[Register::Rax], frame[Register::Rcx], frame[Register::Flags]) = (rax, rcx, flags);
        (frame[Register::Rdi], frame[Register::Segments]) = (0x1000, SignalContext::SEGMENTS);
        let store = Store::decode(code, &frame, 0, GuestAddr(0x1000))?;
        store.complete(&mut frame, store.update.extract(word, 0));
        assert_eq!(frame[Register::Rip], code.len() as u64);
        Some([store.update.apply(word, 0), frame[Register::Rax], frame[Register::Rcx], frame[Register::Flags]])
    }

    #[test]
    fn every_form_does_what_the_processor_would() {
        // On a byte at [rdi], with CL. The opcode of the wider forms is one higher.
        let with_register =
            [&[0x00][..], &[0x08], &[0x20], &[0x28], &[0x30], &[0x86], &[0x88], &[0x0f, 0xb0], &[0x0f, 0xc0]];
        let mut forms = vec![vec![0xc7, 0x07, 1, 2, 3, 0x84], vec![0x48, 0xc7, 0x07, 1, 2, 3, 0x84]];
        for (prefix, wide) in [(&[][..], 0), (&[0x66], 1), (&[], 1), (&[0x48], 1)] {
            for opcode in with_register {
                let (last, escape) = opcode.split_last().unwrap();
                forms.push([prefix, escape, &[last + wide, 0x0f]].concat());
            }
            forms.extend([0x07, 0x0f].map(|inc_or_dec| [&[0xf0], prefix, &[0xfe + wide, inc_or_dec]].concat()));
            forms.extend([0x07, 0x27, 0x2f].map(|operation| [prefix, &[0x80 + 3 * wide, operation, 0xfe]].concat()));
        }
        let values = [0, 1, 0x7f, 0x8000, 0x1234_5678_ffff_ffff, 1 << 63, u64::MAX];
        for code in &forms {
            let logical = Decoder::new(64, code, DecoderOptions::NONE).decode().rflags_undefined() != 0;
            for index in 0..values.len().pow(3) {
                let [word, rax, rcx] = [1, 7, 49].map(|place| values[index / place % 7]);
                let before = [word, rax, rcx, if index % 2 == 0 { 0x202 } else { 0xad7 }];
                let [mut real, mut emulated] = [run(code, before), emulate(code, before).unwrap()];
                if logical {
                    (real[3], emulated[3]) = (real[3] & !ADJUST, emulated[3] & !ADJUST);
                }
                assert_eq!(emulated, real, "{code:x?} on {before:x?}");
            }
        }
    }

    #[test]
    fn other_instructions_are_left_alone() {
        // A high byte, another address, a segment register, `adc`, `cmpxchg16b`, a load and a cut-off instruction.
        for code in [
            &[0x88, 0x27][..],
            &[0x89, 0x4f, 8],
            &[0x8c, 0x1f],
            &[0x11, 0x0f],
            &[0x48, 0x0f, 0xc7, 0x0f],
            &[0x8b, 0x0f],
            &[0xc7, 0x07],
        ] {
            assert_eq!(emulate(code, [0, 0, 0, 0x202]), None, "{code:x?}");
        }
    }
}
