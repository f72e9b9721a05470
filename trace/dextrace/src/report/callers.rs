//! Charging what happens inside a system library to the program's call.
//!
//! A trace has the words of a thread's stack that point into code. Some are stale, so the library's own tables say which
//! are return addresses.

use rustc_hash::FxHashMap;

use super::address_map::Spot;
use super::names::Names;

/// An instruction. In a library it is one of the function that the program called, and `caller` is that call.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Code {
    pub spot: Spot,
    pub caller: Option<Spot>,
}

/// For each thread, its latest `callers` event.
#[derive(Default)]
pub struct Stacks(FxHashMap<i32, Vec<(u8, u64)>>);

impl Stacks {
    pub fn note(&mut self, tid: i32, words: &[(u8, u64)]) {
        self.0.insert(tid, words.into());
    }

    pub fn forget(&mut self, tid: i32) {
        self.0.remove(&tid);
    }

    pub fn code(&self, tid: i32, ip: u64, spot_of: impl Fn(u64) -> Spot, names: &mut Names) -> Code {
        let (spot, words) = (spot_of(ip), self.0.get(&tid).map_or(&[][..], Vec::as_slice));
        let (mut called, mut at, mut first_slot) = (spot.clone(), spot.clone(), 0);
        while !words.is_empty() && names.is_library(&at) {
            let mut above = words.iter().map(|(slot, word)| (u64::from(*slot), *word)).filter(|it| it.0 >= first_slot);
            let found = match names.frame_bytes(&at) {
                Some(bytes) => above.find(|(slot, _)| (slot + 1 - first_slot) * 8 == bytes),
                None => above.next(),
            };
            let Some((slot, returns_to)) = found else { return Code { spot, caller: None } };
            (called, at, first_slot) = (at, spot_of(returns_to.wrapping_sub(1)), slot + 1);
        }
        Code { caller: (first_slot > 0).then_some(at), spot: called }
    }
}
