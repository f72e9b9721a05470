//! Heavily used futexes. Two freedoms that futex(2) grants, and Linux rarely takes, keep them from swamping the nodes.
//!
//! - **A wake may choose any waiter.** A node that wakes all the time prefers its own, so that a lock and the pages it
//!   guards stay put for a while. Otherwise waiters are woken oldest first, as on Linux.
//! - **A timeout may be late.** Each expiry costs messages and page moves, and a hundred threads that poll one word
//!   leave no time for the one that has work to do. So beyond the first few, they expire later the more there are.

use std::time::{Duration, Instant};

use dashmap::DashMap;
use dex_dsm::GuestAddr;
use parking_lot::Mutex;

use crate::durations::{DELAY_PER_POLLER, LONGEST_FUTEX_POLL, LONGEST_POLLER_DELAY, WAKE_PERIOD};

/// For each word, on each node.
const PUNCTUAL_POLLERS: u32 = 4;

/// A node that makes this many wakes in a period is busy, until the next period ends.
const BUSY_WAKES: u32 = 256;

pub struct FutexLoad {
    /// When the period began, its wakes, and those of the one before.
    wakes: Mutex<Option<(Instant, u32, u32)>>,
    pollers: DashMap<GuestAddr, u32>,
}

impl Default for FutexLoad {
    /// The map's own default would read the cgroup's files, in every short child.
    fn default() -> Self {
        Self { wakes: Mutex::default(), pollers: DashMap::with_shard_amount(32) }
    }
}

impl FutexLoad {
    /// Counts a wake of one waiter, and says whether it should prefer this node's.
    pub fn note_wake(&self) -> bool {
        let (now, mut wakes) = (Instant::now(), self.wakes.lock());
        let (began, count, earlier) = wakes.get_or_insert((now, 0, 0));
        if now - *began > WAKE_PERIOD {
            (*began, *count, *earlier) = (now, 0, if now - *began < 2 * WAKE_PERIOD { *count } else { 0 });
        }
        *count += 1;
        *count.max(earlier) >= BUSY_WAKES
    }

    /// Runs a `wait` that has this `timeout`, and tells it how much later to expire.
    pub fn paced<T>(&self, word: GuestAddr, timeout: Duration, wait: impl FnOnce(Duration) -> T) -> T {
        if timeout.is_zero() || timeout > LONGEST_FUTEX_POLL {
            return wait(Duration::ZERO);
        }
        let pollers = *self.pollers.entry(word).and_modify(|count| *count += 1).or_insert(1);
        let result = wait((DELAY_PER_POLLER * pollers.saturating_sub(PUNCTUAL_POLLERS)).min(LONGEST_POLLER_DELAY));
        self.pollers.remove_if_mut(&word, |_, count| {
            *count -= 1;
            *count == 0
        });
        result
    }
}
