//! Setting a node's clocks by the origin's, in a job that spans hosts.
//!
//! Messages carry only the monotonic clock, so the others stay in order between threads only if they keep the same
//! distance from it on every node. That distance can be read to a few nanoseconds, without a round trip.

use std::sync::atomic::Ordering::Relaxed;

use dex_dsm::{ORIGIN, TIME_BASE, host_clock};
use libc::{
    CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW, CLOCK_PROCESS_CPUTIME_ID, CLOCK_REALTIME,
    CLOCK_REALTIME_COARSE, CLOCK_THREAD_CPUTIME_ID,
};

use super::messages::ReadClocks;
use crate::node::Node;

/// Readings of which the tightest is taken.
const SAMPLES: usize = 4;
/// These tick at each machine's own moments or rate, so the clock beside each stands in for it.
const STAND_INS: [(i32, i32); 3] = [
    (CLOCK_MONOTONIC_RAW, CLOCK_MONOTONIC),
    (CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC),
    (CLOCK_REALTIME_COARSE, CLOCK_REALTIME),
];

/// On every node of a cluster, the origin included.
pub(super) fn use_stand_ins() {
    for (clock, source) in STAND_INS {
        TIME_BASE.sources[clock as usize].store(source, Relaxed);
    }
}

fn monotonic() -> i64 {
    host_clock(CLOCK_MONOTONIC).expect("Linux has a monotonic clock")
}

/// How far `clock` is ahead of the monotonic one.
fn lead(clock: i32) -> Option<i64> {
    let source = TIME_BASE.sources[clock as usize].load(Relaxed);
    match source {
        CLOCK_PROCESS_CPUTIME_ID | CLOCK_THREAD_CPUTIME_ID => None,
        CLOCK_MONOTONIC => Some(0),
        _ => {
            let sample = |_| {
                let (before, reading, after) = (monotonic(), host_clock(source)?, monotonic());
                Some((after - before, reading - before.midpoint(after)))
            };
            (0..SAMPLES).filter_map(sample).min().map(|(_, lead)| lead)
        }
    }
}

/// The job's monotonic clock, and each clock's lead over it.
pub(super) fn read() -> (i64, [Option<i64>; 12]) {
    let offset = TIME_BASE.offset(CLOCK_MONOTONIC);
    let leads = std::array::from_fn(|clock| Some(lead(clock as i32)? + TIME_BASE.offset(clock as i32) - offset));
    (monotonic() + offset, leads)
}

/// The monotonic offset lies between two bounds, from readings before and after the origin's. The lower one is taken,
/// so that no node runs ahead of the origin; but a clock that may be the origin's own is left exactly as it is.
pub(super) fn set(node: &Node) {
    let (mut lower, mut upper, mut leads) = (i64::MIN, i64::MAX, [None; 12]);
    for _ in 0..SAMPLES {
        let (before, (origins, its_leads), after) = (monotonic(), node.request(ORIGIN, &ReadClocks), monotonic());
        (lower, upper, leads) = (lower.max(origins - after), upper.min(origins - before), its_leads);
    }
    let offset = if (lower..=upper).contains(&0) { 0 } else { lower };
    for (clock, origins) in leads.into_iter().enumerate() {
        if let (Some(origins), Some(own)) = (origins, lead(clock as i32)) {
            TIME_BASE.offsets[clock].store(offset + origins - own, Relaxed);
        }
    }
}
