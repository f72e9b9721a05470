//! Walking the stacks of a program that stands still.

use std::collections::BTreeMap;

use dex_dsm::space::Touch;
use dex_dsm::{Frozen, GuestAddr, Memory, PAGE_BYTES, PageNumber};
use dex_migrate::Context;
use dex_symbols::{Caller, Registers};

use super::modules::Modules;

/// A stack that has overflowed has far more, all alike.
pub const MOST_FRAMES: usize = 64;
/// For each register in DWARF's order, its place in a signal frame.
const DWARF_ORDER: [usize; 17] = [13, 12, 14, 11, 9, 8, 10, 15, 0, 1, 2, 3, 4, 5, 6, 7, 16];

pub struct Unwinder<'a> {
    memory: &'a Memory,
    frozen: &'a Frozen<'a>,
    modules: &'a Modules,
    /// Of the stack that is being walked.
    pages: BTreeMap<PageNumber, Vec<u8>>,
}

impl<'a> Unwinder<'a> {
    pub fn new(memory: &'a Memory, frozen: &'a Frozen<'a>, modules: &'a Modules) -> Self {
        Self { memory, frozen, modules, pages: BTreeMap::new() }
    }

    fn permits(&self, addr: u64, touch: Touch) -> bool {
        let found = self.memory.mappings.with_space(|space| space.find(GuestAddr(addr).page()));
        found.is_some_and(|(_, region)| region.protection.permits(touch))
    }

    pub fn word(&mut self, addr: u64) -> Option<u64> {
        let (page, offset) = (GuestAddr(addr).page(), GuestAddr(addr).page_offset());
        (offset + 8 <= PAGE_BYTES && self.permits(addr, Touch::Read)).then_some(())?;
        let bytes = self.pages.entry(page).or_insert_with(|| self.frozen.read(&(page..page + 1)));
        Some(bytemuck::pod_read_unaligned(&bytes[offset..][..8]))
    }

    /// An address within the current instruction, and then one within each call that has led there.
    pub fn walk(&mut self, context: &Context) -> Vec<u64> {
        self.pages.clear();
        let mut registers = Registers(DWARF_ORDER.map(|index| context.registers[index]));
        let (mut addresses, mut is_exact) = (Vec::new(), true);
        while addresses.len() < MOST_FRAMES {
            let addr = registers.instruction().wrapping_sub(u64::from(!is_exact));
            let (is_code, modules) = (self.permits(addr, Touch::Execute), self.modules);
            if !is_code && !is_exact {
                break;
            }
            addresses.push(addr);
            let read = &mut |addr| self.word(addr);
            let described = || modules.call_frames(addr).and_then(|(frames, own)| frames.caller(own, &registers, read));
            let caller = match is_code.then(described) {
                Some(Some(caller)) => caller,
                Some(None) => registers.by_frame_pointer(read).map_or(Caller::None, Caller::Called),
                None => registers.before_call(read).map_or(Caller::None, Caller::Called),
            };
            (registers, is_exact) = match caller {
                Caller::Called(caller) => (caller, false),
                Caller::Interrupted(caller) => (caller, true),
                Caller::None => break,
            };
        }
        addresses
    }
}
