//! The life of a job: starting its nodes, replacing its program, and ending it with nothing left behind.
//!
//! This is where the other folders are wired together.

mod assembly;
mod birth;
mod check;
mod cli;
mod clocks;
mod dump;
mod ending;
mod family;
mod join;
mod launch;
mod messages;
mod recovery;
mod spelling;
mod start;
mod stats;
mod surroundings;
mod verdict;

pub use cli::run;
