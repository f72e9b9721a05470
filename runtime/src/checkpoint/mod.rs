//! `--checkpoint`: reading the whole of a stopped job, and building it again. docs/checkpoints.md is the user's view.
//!
//! All of it runs at the origin. [`saving`] is the program's thread that takes checkpoints. It gathers a [`party`] of the
//! other processes, for each of which a [`deputy`] speaks, and puts their [`portrait`]s together. [`resuming`] goes the
//! other way: it forks a [`scaffold`] of empty processes, and each then has its [`revival`]. Most other modules have both
//! directions for one part of a process. The [`recorder`] keeps the undo log.
#![deny(clippy::disallowed_methods, reason = "only `dex_checkpoint::undo::SetBack` may change users' files")]

mod children;
mod clocks;
mod common_pages;
mod deputy;
mod descriptors;
mod executable;
mod files;
mod journal;
mod mappings;
mod options;
mod pages;
mod party;
mod plan;
mod portrait;
mod process;
mod recorder;
mod register;
mod resuming;
mod revival;
mod saving;
mod scaffold;
mod services;
mod setting_back;
mod streams;
mod threads;
mod timers;
mod unnamed;
mod writing;

pub use deputy::start_deputy;
pub use options::CheckpointOptions;
pub use plan::{Plan, PlanHandover, Schedule};
pub use recorder::start_recorder;
pub use resuming::{Resumption, finds_checkpoint};
pub use revival::{Newcomer, Revival, Supply};
pub use saving::start_saving;

/// Why a checkpoint cannot be taken or resumed, in words for the user.
#[derive(Debug)]
pub struct CheckpointError {
    text: String,
    /// The real id of the process that stands in the way.
    culprit: Option<i32>,
}

type Result<T> = std::result::Result<T, CheckpointError>;

impl<E: std::error::Error> From<E> for CheckpointError {
    fn from(error: E) -> Self {
        checkpoint_error!("{error}")
    }
}

impl std::fmt::Display for CheckpointError {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.text)
    }
}

macro_rules! checkpoint_error {
    ($($text:tt)*) => { $crate::checkpoint::CheckpointError { text: format!($($text)*), culprit: None } };
}

use checkpoint_error;
