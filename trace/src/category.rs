//! The groups in which events are switched on.

use std::fmt;
use std::str::FromStr;

use bincode::{Decode, Encode};

/// The discriminant is the category's bit in a trace's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Category {
    Faults,
    Ownership,
    /// Residency and evictions.
    Memory,
    Messages,
    Futexes,
    Signals,
    /// Starts, moves and exits. On whenever anything is, since it says whose the other events are.
    Threads,
    Mappings,
    /// System calls that the origin runs, and sleeps.
    Calls,
}

const NAMES: [(Category, &str); 9] = [
    (Category::Faults, "faults"),
    (Category::Ownership, "ownership"),
    (Category::Memory, "memory"),
    (Category::Messages, "messages"),
    (Category::Futexes, "futexes"),
    (Category::Signals, "signals"),
    (Category::Threads, "threads"),
    (Category::Mappings, "mappings"),
    (Category::Calls, "calls"),
];

/// A set of categories, written as names with commas between.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Categories(pub u32);

impl Categories {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self((1 << NAMES.len()) - 1);

    #[inline]
    pub fn contains(self, category: Category) -> bool {
        self.0 & (1 << category as u32) != 0
    }

    #[must_use]
    pub fn with(self, category: Category) -> Self {
        Self(self.0 | (1 << category as u32))
    }

    pub fn iter(self) -> impl Iterator<Item = Category> {
        NAMES.into_iter().map(|(category, _)| category).filter(move |category| self.contains(*category))
    }
}

impl fmt::Display for Category {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(NAMES[*self as usize].1)
    }
}

impl fmt::Display for Categories {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.iter().map(|category| category.to_string()).collect::<Vec<_>>().join(","))
    }
}

impl FromStr for Categories {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        list.split(',').try_fold(Self::NONE, |chosen, word| match NAMES.iter().find(|(_, name)| *name == word) {
            Some((category, _)) => Ok(chosen.with(*category)),
            None if word == "all" => Ok(Self::ALL),
            None => Err(format!("{word:?} is no category; choose from {}", Self::ALL)),
        })
    }
}
