//! Finding a function's caller from the `.eh_frame` of its file, which even stripped programs keep.

use std::ops::Range;
use std::path::Path;

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, EndianSlice, EvaluationResult, FrameDescriptionEntry, LittleEndian,
    Location, RegisterRule, UnwindContext, UnwindExpression, UnwindSection, Value, X86_64,
};
use object::{Object, ObjectSection};

/// An expression of a damaged file could loop.
const MOST_OPERATIONS: u32 = 100;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// By their DWARF numbers. The last is the instruction pointer.
#[derive(Clone, Copy, Debug)]
pub struct Registers(pub [u64; 17]);

impl Registers {
    pub fn instruction(&self) -> u64 {
        self.0[usize::from(X86_64::RA.0)]
    }

    pub fn stack(&self) -> u64 {
        self.0[usize::from(X86_64::RSP.0)]
    }

    fn get(&self, register: gimli::Register) -> Option<u64> {
        self.0.get(usize::from(register.0)).copied()
    }

    /// The caller of a function that has only just been called, as one at a wild address has.
    pub fn before_call(mut self, read: &mut dyn FnMut(u64) -> Option<u64>) -> Option<Self> {
        self.0[usize::from(X86_64::RA.0)] = read(self.stack())?;
        self.0[usize::from(X86_64::RSP.0)] = self.stack().wrapping_add(8);
        Some(self)
    }

    /// The caller of a function that keeps a frame pointer, as most generated code and Go's do.
    pub fn by_frame_pointer(mut self, read: &mut dyn FnMut(u64) -> Option<u64>) -> Option<Self> {
        let frame = self.get(X86_64::RBP).filter(|frame| *frame >= self.stack())?;
        self.0[usize::from(X86_64::RBP.0)] = read(frame)?;
        self.0[usize::from(X86_64::RSP.0)] = frame.wrapping_add(8);
        self.before_call(read)
    }
}

pub enum Caller {
    /// Its instruction pointer is that after the call.
    Called(Registers),
    /// A signal stopped it at its instruction pointer.
    Interrupted(Registers),
    /// The function is the first of its thread, or the stack is damaged.
    None,
}

pub struct CallFrames {
    /// The addresses of the file's segments.
    pub extent: Range<u64>,
    bases: BaseAddresses,
    frames: Vec<u8>,
    /// Empty in most static programs.
    index: Vec<u8>,
}

impl CallFrames {
    pub fn read(path: &Path) -> Option<Self> {
        Self::of(&object::File::parse(&crate::open(path)?).ok()?)
    }

    pub fn parse(image: &[u8]) -> Option<Self> {
        Self::of(&object::File::parse(image).ok()?)
    }

    fn of<'data>(file: &impl Object<'data>) -> Option<Self> {
        let section = |name| file.section_by_name(name).and_then(|it| Some((it.address(), it.data().ok()?.to_vec())));
        let [(frames_at, frames), (index_at, index)] =
            [".eh_frame", ".eh_frame_hdr"].map(|name| section(name).unwrap_or_default());
        let bases = BaseAddresses::default().set_eh_frame(frames_at).set_eh_frame_hdr(index_at);
        Some(Self { extent: crate::extent(file)?, bases, frames, index })
    }

    fn section(&self) -> EhFrame<Bytes<'_>> {
        EhFrame::new(&self.frames, LittleEndian)
    }

    fn entry(&self, addr: u64) -> Option<FrameDescriptionEntry<Bytes<'_>>> {
        let index = EhFrameHdr::new(&self.index, LittleEndian).parse(&self.bases, 8).ok();
        match index.as_ref().and_then(|index| index.table()) {
            Some(table) => table.fde_for_address(&self.section(), &self.bases, addr, EhFrame::cie_from_offset).ok(),
            None => self.section().fde_for_address(&self.bases, addr, EhFrame::cie_from_offset).ok(),
        }
    }

    /// How far the caller's stack pointer lies above that at the instruction `addr`, if that is constant.
    pub fn frame_bytes(&self, addr: u64) -> Option<u64> {
        let mut context = UnwindContext::new();
        match *self.entry(addr)?.unwind_info_for_address(&self.section(), &self.bases, &mut context, addr).ok()?.cfa() {
            CfaRule::RegisterAndOffset { register: X86_64::RSP, offset } => offset.try_into().ok(),
            _ => None,
        }
    }

    /// `None` if the file does not describe the instruction `addr`. `read` gives a word of the program's memory.
    pub fn caller(&self, addr: u64, now: &Registers, read: &mut dyn FnMut(u64) -> Option<u64>) -> Option<Caller> {
        let (entry, mut context) = (self.entry(addr)?, UnwindContext::new());
        let row = entry.unwind_info_for_address(&self.section(), &self.bases, &mut context, addr).ok()?;
        let frame = match row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => now.get(*register)?.wrapping_add_signed(*offset),
            CfaRule::Expression(expression) => self.evaluate(expression, None, now, read)?,
        };
        let mut before = *now;
        (before.0[usize::from(X86_64::RSP.0)], before.0[usize::from(X86_64::RA.0)]) = (frame, 0);
        for (register, rule) in row.registers() {
            let value = match rule {
                RegisterRule::Offset(offset) => read(frame.wrapping_add_signed(*offset)),
                RegisterRule::ValOffset(offset) => Some(frame.wrapping_add_signed(*offset)),
                RegisterRule::Register(other) => now.get(*other),
                RegisterRule::Expression(place) => self.evaluate(place, Some(frame), now, read).and_then(&mut *read),
                RegisterRule::ValExpression(value) => self.evaluate(value, Some(frame), now, read),
                _ => None,
            };
            if let Some((slot, value)) = before.0.get_mut(usize::from(register.0)).zip(value) {
                *slot = value;
            }
        }
        Some(match before.instruction() {
            _ if entry.is_signal_trampoline() => Caller::Interrupted(before),
            0 => Caller::None,
            _ => Caller::Called(before),
        })
    }

    fn evaluate(
        &self,
        expression: &UnwindExpression<usize>,
        initial: Option<u64>,
        now: &Registers,
        read: &mut dyn FnMut(u64) -> Option<u64>,
    ) -> Option<u64> {
        let encoding = gimli::Encoding { address_size: 8, format: gimli::Format::Dwarf32, version: 4 };
        let mut evaluation = expression.get(&self.section()).ok()?.evaluation(encoding);
        evaluation.set_max_iterations(MOST_OPERATIONS);
        initial.into_iter().for_each(|value| evaluation.set_initial_value(value));
        let mut state = evaluation.evaluate();
        loop {
            state = match state.ok()? {
                EvaluationResult::Complete => break,
                EvaluationResult::RequiresMemory { address, .. } => {
                    evaluation.resume_with_memory(Value::Generic(read(address)?))
                }
                EvaluationResult::RequiresRegister { register, .. } => {
                    evaluation.resume_with_register(Value::Generic(now.get(register)?))
                }
                _ => return None,
            };
        }
        match evaluation.result().first()?.location {
            Location::Address { address } => Some(address),
            _ => None,
        }
    }
}
