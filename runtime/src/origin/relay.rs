//! Signals that Slurm has sent to the nodes' steps, and that are meant for the program.
//!
//! Whether the origin gets the same signal depends on the command and on the site. So a relayed signal waits a moment,
//! and is dropped if the program has had it from another process.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::Mutex;

use crate::durations::SLURM_SIGNAL_SKEW;
use crate::host::{SigInfo, signal_self};

#[derive(Default)]
pub struct SignalRelay {
    /// When the program last took each signal from another process.
    taken: Mutex<BTreeMap<i32, Instant>>,
}

impl SignalRelay {
    pub fn note_taken(&self, info: &SigInfo) {
        if info.code == libc::SI_USER && info.fields[0] as u32 != std::process::id() {
            self.taken.lock().insert(info.signal, Instant::now());
        }
    }

    /// It takes [`SLURM_SIGNAL_SKEW`] to return.
    pub fn relay(&self, signal: i32) {
        let arrived = Instant::now();
        std::thread::sleep(SLURM_SIGNAL_SKEW);
        if self.taken.lock().remove(&signal).is_none_or(|taken| taken + SLURM_SIGNAL_SKEW < arrived) {
            signal_self(signal);
        }
    }
}
