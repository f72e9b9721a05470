//! The life of a job: starting its nodes, replacing its program, and ending it with nothing left behind.
//!
//! This is where the other folders are wired together.

mod assembly;
mod birth;
mod check;
mod cli;
mod clocks;
mod control;
mod dump;
mod ending;
mod family;
mod forked_child;
mod forking;
mod inside;
mod join;
mod joining;
mod launch;
mod memory_sharing;
mod messages;
mod nodes;
mod porter;
mod recovery;
mod restart;
mod scheduler_variables;
mod spelling;
mod start;
mod state;
mod stats;
mod surroundings;
mod survey;
mod upkeep;
mod verdict;

pub use cli::run;
