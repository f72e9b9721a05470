//! The job's clock, which is the origin's unless the job has been resumed. A node adds an offset to its own.
//!
//! Every message through which one thread can learn of another's work carries the sender's time, and a receiver
//! whose clock is behind it catches up. So time never runs backwards between threads, whatever the clocks do.

use std::sync::atomic::{AtomicI32, AtomicI64, Ordering};

use bincode::{Decode, Encode};

/// A reading of the job's monotonic clock, in nanoseconds.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Stamp(pub i64);

/// Nanoseconds to add to this machine's clocks. The guest's vDSO reads it, hence the fixed layout.
#[repr(C)]
pub struct TimeBase {
    /// For each clock id, its offset when the node joined.
    pub offsets: [AtomicI64; 12],
    /// What all clocks have caught up since.
    pub caught_up: AtomicI64,
    /// For each clock id, the clock of this machine that is read for it.
    pub sources: [AtomicI32; 12],
    /// On the origin, while all other nodes are dormant: the CPU time that they have used. Else [`UNKNOWN_CPU`].
    pub idle_cpu: AtomicI64,
}

pub const UNKNOWN_CPU: i64 = -1;

pub static TIME_BASE: TimeBase = TimeBase {
    offsets: [const { AtomicI64::new(0) }; 12],
    caught_up: AtomicI64::new(0),
    sources: {
        let (mut sources, mut clock) = ([const { AtomicI32::new(0) }; 12], 0);
        while clock < sources.len() {
            sources[clock] = AtomicI32::new(clock as i32);
            clock += 1;
        }
        sources
    },
    idle_cpu: AtomicI64::new(UNKNOWN_CPU),
};

/// This machine's own reading of a clock, in nanoseconds.
pub fn host_clock(clock: libc::clockid_t) -> Option<i64> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only `time`.
    (unsafe { libc::clock_gettime(clock, &mut time) } == 0).then(|| time.tv_sec * 1_000_000_000 + time.tv_nsec)
}

impl TimeBase {
    /// The job's reading of a wall or monotonic clock, in nanoseconds.
    pub fn now(&self, clock: libc::clockid_t) -> Option<i64> {
        let offset = self.offsets.get(clock as usize)?.load(Ordering::Relaxed);
        let source = self.sources[clock as usize].load(Ordering::Relaxed);
        Some(host_clock(source)? + offset + self.caught_up.load(Ordering::Relaxed))
    }

    /// How far the job's reading of a clock is ahead of this machine's.
    pub fn offset(&self, clock: libc::clockid_t) -> i64 {
        self.offsets.get(clock as usize).map_or(0, |offset| offset.load(Ordering::Relaxed))
    }

    pub fn stamp(&self) -> Stamp {
        Stamp(self.now(libc::CLOCK_MONOTONIC).expect("Linux has a monotonic clock"))
    }

    pub fn observe(&self, sent: Stamp) {
        let caught_up = self.caught_up.load(Ordering::Relaxed);
        let behind = sent.0 - self.stamp().0;
        if behind > 0 {
            self.caught_up.fetch_max(caught_up + behind, Ordering::Relaxed);
        }
    }
}
