//! The words that a spinner waits on. As long as they stay the same, it has no use for a core.

use dex_dsm::GuestAddr;

use crate::arch::{Load, MOST_WATCHED_LOADS};
use crate::node::peek;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Watch {
    /// The address, length and value of each. There is none if the loop may read others too.
    words: [Option<(GuestAddr, u8, u64)>; MOST_WATCHED_LOADS],
    /// They were the same before the thread's last look. Otherwise one may have changed just after it.
    is_confirmed: bool,
}

/// Whether a parked spinner would get on. The more promising comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prospect {
    Changed,
    Unknown,
    Unchanged,
}

impl Watch {
    /// After a look that has failed. `before` is from the one before, if that was in the same wait.
    pub fn of(loads: &[Option<Load>; MOST_WATCHED_LOADS], registers: &[u64; 16], before: Option<Self>) -> Self {
        let read = |load: Load| Some((load.addr(registers), load.len, peek(load.addr(registers), load.len.into())?));
        let words = loads.map(|load| load.and_then(read));
        if words.iter().flatten().count() < loads.iter().flatten().count() {
            return Self::default();
        }
        Self { words, is_confirmed: words[0].is_some() && before.is_some_and(|before| before.words == words) }
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed
    }

    /// A word that has left the node may have changed. Only a thread that runs the program's code may ask.
    pub fn prospect(&self) -> Prospect {
        match self.words.iter().flatten().any(|(addr, len, value)| peek(*addr, usize::from(*len)) != Some(*value)) {
            true => Prospect::Changed,
            false if self.is_confirmed => Prospect::Unchanged,
            false => Prospect::Unknown,
        }
    }
}
