//! The monotonic clocks, which stand still between a checkpoint and its resumption, as they do while a machine sleeps.

use std::sync::atomic::Ordering::Relaxed;

use dex_checkpoint::format::Nanos;
use dex_dsm::TIME_BASE;
use libc::{CLOCK_BOOTTIME, CLOCK_BOOTTIME_ALARM, CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW};

/// Each clock that is saved, and the one that must keep the same offset.
const CLOCKS: [(i32, i32); 3] = [
    (CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE),
    (CLOCK_MONOTONIC_RAW, CLOCK_MONOTONIC_RAW),
    (CLOCK_BOOTTIME, CLOCK_BOOTTIME_ALARM),
];
/// The coarse clock is up to a tick behind, on this machine and on the one that took the checkpoint.
const LONGEST_TICK_NANOS: i64 = 10_000_000;

pub(super) fn save() -> Vec<(i32, Nanos)> {
    CLOCKS.iter().filter_map(|(clock, _)| Some((*clock, TIME_BASE.now(*clock)? as Nanos))).collect()
}

/// Goes on from the `saved` readings.
pub(super) fn set(saved: &[(i32, Nanos)]) {
    shift(saved, |behind| behind + LONGEST_TICK_NANOS);
}

/// For a job that has lost a node. Its clocks have kept running, but one may now have another source.
pub(super) fn keep_ahead_of(saved: &[(i32, Nanos)]) {
    shift(saved, |behind| behind.max(0));
}

fn shift(saved: &[(i32, Nanos)], step: impl Fn(i64) -> i64) {
    for (clock, follower) in CLOCKS {
        let reading = saved.iter().find(|(saved, _)| *saved == clock);
        if let Some(((_, reading), now)) = reading.zip(TIME_BASE.now(clock)) {
            let offset = TIME_BASE.offset(clock) + step(*reading as i64 - now);
            [clock, follower].iter().for_each(|clock| TIME_BASE.offsets[*clock as usize].store(offset, Relaxed));
        }
    }
}
