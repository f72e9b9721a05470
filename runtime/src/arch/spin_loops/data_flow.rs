//! What the values in a short loop depend on: memory, earlier rounds, or neither.
#![forbid(unsafe_code)]

use dex_dsm::GuestAddr;
use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register, UsedMemory};

/// General registers, each by its number in the instruction encoding.
pub type RegisterMask = u16;

/// A word, a flag that ends all waits, and a limit.
pub const MOST_WATCHED_LOADS: usize = 3;

/// RAX, RCX, RDX, RSI, RDI and R8 to R11. The only call that a loop may have is of `sched_yield`, which does nothing else.
const CHANGED_BY_A_CALL: RegisterMask = 0x0fc7;
const STACK_POINTER: u8 = 4;

/// A read of memory by a loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Load {
    /// Registers by their numbers, each with its factor.
    terms: [Option<(u8, u8)>; 2],
    displacement: u64,
    pub len: u8,
}

impl Load {
    /// `None` for one of the rarer forms.
    fn of(used: &UsedMemory) -> Option<Self> {
        let (len, registers) = (used.memory_size().size(), [(used.base(), 1), (used.index(), used.scale() as u8)]);
        let is_plain = registers.iter().all(|(register, _)| *register == Register::None || register.is_gpr64())
            && ![Register::FS, Register::GS].contains(&used.segment());
        let terms = registers.map(|(register, factor)| register.is_gpr64().then(|| (register.number() as u8, factor)));
        (is_plain && (1..=8).contains(&len)).then_some(Self {
            terms,
            displacement: used.displacement(),
            len: len as u8,
        })
    }

    /// The same address, for the registers of a function that the loop has just called.
    pub(super) fn seen_from_callee(self) -> Self {
        let is_on_stack = self.terms[0].is_some_and(|(base, _)| base == STACK_POINTER);
        Self { displacement: self.displacement.wrapping_add(8 * u64::from(is_on_stack)), ..self }
    }

    pub fn addr(&self, registers: &[u64; 16]) -> GuestAddr {
        let terms =
            self.terms.iter().flatten().map(|(number, by)| registers[usize::from(*number)].wrapping_mul((*by).into()));
        GuestAddr(terms.fold(self.displacement, u64::wrapping_add))
    }
}

/// What a loop that waits does in each round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Polling {
    /// The registers that count rounds. A loop that has any may end by itself.
    pub counters: RegisterMask,
    /// All that an idle loop reads, if it reads the same few words each time round.
    pub loads: [Option<Load>; MOST_WATCHED_LOADS],
}

pub struct DataFlow {
    pub polling: Polling,
    /// All the registers that the loop changes.
    pub written: RegisterMask,
    pub reads_memory: bool,
    /// It stores nothing, reads only fixed addresses, and carries nothing but counts from round to round.
    pub is_idle: bool,
    /// The index of a branch that depends on memory, and on nothing that changes by itself.
    pub polling_exit: Option<usize>,
}

/// Where a value comes from.
#[derive(Clone, Copy, Default)]
struct Source {
    memory: bool,
    /// An earlier round, or the clock.
    history: bool,
}

impl DataFlow {
    pub fn of(body: &[Instruction]) -> Self {
        let mut factory = InstructionInfoFactory::new();
        let effects: Vec<_> = body.iter().map(|instruction| Effects::of(instruction, &mut factory)).collect();
        let written = effects.iter().fold(0, |written, effect| written | effect.writes);
        let counters = self_dependent_registers(&effects) & written;
        let mut flow = Self {
            polling: Polling { counters, loads: Default::default() },
            written,
            reads_memory: false,
            is_idle: true,
            polling_exit: None,
        };
        let mut registers: [Source; 16] =
            std::array::from_fn(|number| Source { memory: false, history: counters >> number & 1 == 1 });
        let mut flags = Source::default();
        // The sample may have landed between a load and its use, so the first round only settles the sources.
        for (step, (instruction, effect)) in body.iter().zip(&effects).cycle().take(2 * body.len()).enumerate() {
            let from_flags = if instruction.rflags_read() != 0 { flags } else { Source::default() };
            let inputs = numbers(effect.reads).map(|number| registers[number]).chain([from_flags]);
            let own = Source { memory: effect.loads, history: effect.reads_clock };
            let source =
                inputs.fold(own, |a, b| Source { memory: a.memory | b.memory, history: a.history | b.history });
            flow.reads_memory |= effect.loads;
            flow.is_idle &= !effect.does_work
                && !numbers(effect.addresses).any(|number| registers[number].history)
                && (effect.writes & counters == 0 || is_count(instruction));
            if instruction.is_jcc_short_or_near() && step >= body.len() && source.memory && !source.history {
                flow.polling_exit.get_or_insert(step - body.len());
            }
            numbers(effect.writes).for_each(|number| registers[number] = source);
            if instruction.rflags_modified() != 0 {
                flags = source;
            }
        }
        let loads: Option<Vec<_>> = effects.iter().flat_map(|effect| effect.words.iter().copied()).collect();
        let are_fixed = flow.is_idle && effects.iter().all(|effect| effect.addresses & written == 0);
        if let Some(loads) = loads.filter(|loads| are_fixed && loads.len() <= MOST_WATCHED_LOADS) {
            flow.polling.loads = std::array::from_fn(|index| loads.get(index).copied());
        }
        flow
    }
}

/// The registers whose value after a round depends on their value before it.
fn self_dependent_registers(effects: &[Effects]) -> RegisterMask {
    let mut origins: [RegisterMask; 16] = std::array::from_fn(|number| 1 << number);
    let mut found = 0;
    // Some values pass through other registers, and take a few rounds to return.
    for _ in 0..3 {
        for effect in effects {
            let origin = numbers(effect.reads).fold(0, |all, number| all | origins[number]);
            numbers(effect.writes).for_each(|number| origins[number] = origin);
        }
        found = (0..16).fold(found, |found, number| found | origins[number] & 1 << number);
    }
    found
}

fn numbers(mask: RegisterMask) -> impl Iterator<Item = usize> {
    (0..16).filter(move |number| mask >> number & 1 == 1)
}

fn is_count(instruction: &Instruction) -> bool {
    match instruction.mnemonic() {
        Mnemonic::Inc | Mnemonic::Dec | Mnemonic::Mov => true,
        Mnemonic::Add | Mnemonic::Sub => instruction.try_immediate(1).is_ok(),
        _ => false,
    }
}

#[derive(Default)]
struct Effects {
    /// Including `addresses`.
    reads: RegisterMask,
    writes: RegisterMask,
    addresses: RegisterMask,
    loads: bool,
    words: Vec<Option<Load>>,
    reads_clock: bool,
    /// It stores, or computes in other than general registers.
    does_work: bool,
}

impl Effects {
    fn of(instruction: &Instruction, factory: &mut InstructionInfoFactory) -> Self {
        use OpAccess::{CondRead, CondWrite, Read, ReadCondWrite, ReadWrite, Write};
        let mnemonic = instruction.mnemonic();
        // How compilers write a fence.
        if instruction.has_lock_prefix()
            && instruction.memory_base() == Register::RSP
            && matches!(instruction.try_immediate(1), Ok(0))
        {
            return Self::default();
        }
        if super::is_call(instruction) {
            return Self { writes: CHANGED_BY_A_CALL, ..Self::default() };
        }
        let bit = |register: Register| if register.is_gpr() { 1 << register.full_register().number() } else { 0 };
        let mut effects =
            Self { reads_clock: matches!(mnemonic, Mnemonic::Rdtsc | Mnemonic::Rdtscp), ..Self::default() };
        let info = factory.info(instruction);
        // An attempt at a lock changes nothing as long as it fails.
        let tries_lock = matches!(mnemonic, Mnemonic::Xchg | Mnemonic::Cmpxchg)
            && instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        for used in info.used_registers() {
            let register = bit(used.register());
            effects.does_work |= register == 0 && !used.register().is_segment_register();
            if matches!(used.access(), Read | CondRead | ReadWrite | ReadCondWrite | CondWrite) && !tries_lock {
                effects.reads |= register;
            }
            if matches!(used.access(), Write | CondWrite | ReadWrite | ReadCondWrite) {
                effects.writes |= register;
            }
        }
        for used in info.used_memory().iter().filter(|used| used.access() != OpAccess::NoMemAccess) {
            effects.addresses |= bit(used.base()) | bit(used.index());
            effects.words.push(Load::of(used));
            effects.loads |= used.access() != Write;
            effects.does_work |= !matches!(used.access(), Read | CondRead) && !tries_lock;
        }
        effects
    }
}
