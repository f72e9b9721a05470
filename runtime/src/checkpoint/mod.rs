//! `--checkpoint`: reading the whole of a stopped program, and building it again. docs/checkpoints.md is the user's view.
//!
//! All of it runs at the origin. [`saving`] is the thread that takes checkpoints, and [`resuming`] goes the other way.
//! Each of the other modules has both directions for one part of the program. The [`recorder`] keeps the undo log.
#![deny(clippy::disallowed_methods, reason = "only `dex_checkpoint::undo::SetBack` may change users' files")]

mod children;
mod clocks;
mod descriptors;
mod files;
mod journal;
mod mappings;
mod options;
mod plan;
mod process;
mod recorder;
mod resuming;
mod saving;
mod services;
mod setting_back;
mod streams;
mod threads;
mod timers;
mod unnamed;

pub use options::CheckpointOptions;
pub use plan::{Plan, PlanHandover, Schedule};
pub use recorder::start_recorder;
pub use resuming::{Resumption, finds_checkpoint};
pub use saving::start_saving;

/// Why a checkpoint cannot be taken or resumed, in words for the user.
#[derive(Debug)]
pub struct CheckpointError(String);

type Result<T> = std::result::Result<T, CheckpointError>;

impl<E: std::error::Error> From<E> for CheckpointError {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl std::fmt::Display for CheckpointError {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

macro_rules! checkpoint_error {
    ($($text:tt)*) => { $crate::checkpoint::CheckpointError(format!($($text)*)) };
}

use checkpoint_error;
