//! The command line's part.

use std::path::PathBuf;
use std::time::Duration;

use nix::sys::signal::Signal;

use super::Schedule;
use crate::durations::{LONGEST_CHECKPOINT_INTERVAL, SHORTEST_CHECKPOINT_INTERVAL, USUAL_CHECKPOINT_INTERVAL};
use crate::host::{SigSet, parse_size};
use crate::origin::Triggers;

/// The others are the kernel's, the runtime's or the terminal's.
const TRIGGERS: SigSet = SigSet::of(&[
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGTERM,
    libc::SIGINT,
    libc::SIGHUP,
    libc::SIGQUIT,
    libc::SIGXCPU,
]);

#[derive(clap::Args)]
#[command(next_help_heading = "Checkpoints")]
pub struct CheckpointOptions {
    /// Keep checkpoints in FOLDER, and resume from the one that it has
    #[arg(long, value_name = "FOLDER", conflicts_with = "check")]
    pub checkpoint: Option<PathBuf>,

    /// Time between checkpoints, such as 1s, 10m or 2h [default: 10m, or never if a signal is named]
    #[arg(long, value_name = "TIME", requires = "checkpoint", allow_hyphen_values = true, value_parser = parse_interval)]
    checkpoint_every: Option<Duration>,

    /// On this signal, such as USR1, take a checkpoint and go on
    #[arg(long, value_name = "SIGNAL", requires = "checkpoint", value_parser = parse_signal)]
    checkpoint_on: Option<i32>,

    /// On this signal, take a checkpoint and exit with status 75
    #[arg(long, value_name = "SIGNAL", requires = "checkpoint", value_parser = parse_signal)]
    checkpoint_and_stop_on: Option<i32>,

    /// How often the job may lose a node and go on without it
    #[arg(long, value_name = "N", requires = "checkpoint", default_value_t = 3)]
    max_losses: u8,

    /// Most disk space for what the job has deleted or overwritten since the last checkpoint [default: 16G, or a quarter of what is free]
    #[arg(long, value_name = "SIZE", requires = "checkpoint", allow_hyphen_values = true, value_parser = parse_size)]
    undo_limit: Option<u64>,

    /// Keep what the job writes to pipes, and write it again when it is resumed
    #[arg(long, requires = "checkpoint")]
    replay_output: bool,

    /// Resume even if somebody else has changed the job's files; their changes are taken out too, and kept
    #[arg(long, requires = "checkpoint")]
    set_back_anyway: bool,

    /// For testing: take checkpoints at random system calls, and resume from them at once
    #[arg(long, requires = "checkpoint")]
    checkpoint_drill: bool,
}

impl CheckpointOptions {
    pub(super) fn schedule(&self, seed: u64) -> Schedule {
        let triggers = Triggers { going_on: self.checkpoint_on, stopping: self.checkpoint_and_stop_on };
        Schedule {
            interval: self.checkpoint_every.or((triggers.signals() == SigSet(0)).then_some(USUAL_CHECKPOINT_INTERVAL)),
            triggers,
            most_losses: self.max_losses,
            undo_limit: self.undo_limit,
            replays_output: self.replay_output,
            sets_back_anyway: self.set_back_anyway,
            drill_seed: self.checkpoint_drill.then_some(seed),
        }
    }
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3600.0), ("d", 86400.0)];
    let unit = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit));
    let seconds = number.trim().parse::<f64>().ok().zip(unit).map(|(number, (_, seconds))| number * seconds);
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|interval| (SHORTEST_CHECKPOINT_INTERVAL..=LONGEST_CHECKPOINT_INTERVAL).contains(interval))
        .ok_or("give a time with its unit, from 10ms to 365d, such as 30s, 10m or 2h")
}

fn parse_signal(text: &str) -> Result<i32, &'static str> {
    let name = text.to_uppercase();
    let by_name = format!("SIG{}", name.strip_prefix("SIG").unwrap_or(&name)).parse().map(|it: Signal| it as i32);
    let number = by_name.ok().or(text.parse().ok());
    number.filter(|number| TRIGGERS.contains(*number)).ok_or("give USR1, USR2, TERM, INT, HUP, QUIT or XCPU")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_need_a_unit_and_signals_take_any_spelling() {
        let seconds = |text| parse_interval(text).ok().map(|interval| interval.as_secs_f64());
        assert_eq!(["250ms", "1s", "1.5m", "2H"].map(seconds), [0.25, 1.0, 90.0, 7200.0].map(Some));
        assert_eq!(["10", "0s", "-1s", "s", "1w", "400d", ""].map(seconds), [None; 7]);
        assert_eq!(["USR1", "sigusr1", "10"].map(parse_signal), [Ok(libc::SIGUSR1); 3]);
        assert!(["KILL", "SEGV", "0", "99", ""].map(parse_signal).iter().all(Result::is_err));
    }
}
