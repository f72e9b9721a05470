//! The constants that trade one cost against another, each with its reason.

use std::time::Duration;

/// Long enough to return from the fault and run a short critical section; about the cost of moving a page.
pub const SHORTEST_HOLD: Duration = Duration::from_micros(10);
/// A contested page then spends most of its time in use and not in transit, yet a waiter is not kept long.
pub const LONGEST_CONTESTED_HOLD: Duration = Duration::from_micros(320);
/// A page that is needed again this soon after it arrived counts as contested.
pub const CONTESTED_WITHIN: Duration = Duration::from_millis(1);
/// Longer than any time slice or round trip. It is only ever waited out if a thread stops in mid-step.
pub const LONGEST_STUCK_HOLD: Duration = Duration::from_millis(500);

/// Code and constants are used in clusters, and a read-only copy too many harms nobody.
pub const FILE_CLUSTER_PAGES: u64 = 16;
/// Sequential streams followed for each thread: enough for a loop over a few arrays, read and then written.
pub const STREAMS: usize = 8;
/// Chunks requested ahead of a long stream, so that the sender's copying overlaps with the receiver's.
pub const READ_AHEAD_CHUNKS: u64 = 2;
/// Independent protocol machines on a node, so that faults in different chunks rarely share a lock.
pub const SHARDS: usize = 8;
