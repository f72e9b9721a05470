//! Heavily used futexes. Two freedoms that futex(2) grants, and Linux rarely takes, keep them from swamping the nodes.
//!
//! - **A wake may choose any waiter.** A node that wakes all the time prefers its own, so that a lock and the pages it
//!   guards stay put for a while. Otherwise waiters are woken oldest first, as on Linux.
//! - **A timeout may be late.** Each expiry costs messages and page moves, and a hundred threads that poll one word
//!   leave no time for the one that has work to do. So beyond the first few, they expire later the more there are.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use dex_dsm::GuestAddr;
use parking_lot::Mutex;

use crate::node::node;
use crate::syscall::time::Deadline;

const LONGEST_POLL: Duration = Duration::from_millis(10);
/// For each word, on each node.
const PUNCTUAL_POLLERS: u32 = 4;
const DELAY_PER_POLLER: Duration = Duration::from_millis(8);
const LONGEST_DELAY: Duration = Duration::from_millis(200);

/// A node that makes this many wakes in a period is busy, until the next period ends.
const BUSY_WAKES: u32 = 256;
const WAKE_PERIOD: Duration = Duration::from_secs(1);

/// When the period began, its wakes, and those of the one before.
static WAKES: Mutex<Option<(Instant, u32, u32)>> = Mutex::new(None);
static POLLERS: Mutex<BTreeMap<GuestAddr, u32>> = Mutex::new(BTreeMap::new());

/// Counts a wake of one waiter, and says whether it should prefer this node's.
pub(super) fn note_wake() -> bool {
    let (now, mut wakes) = (Instant::now(), WAKES.lock());
    let (began, count, earlier) = wakes.get_or_insert((now, 0, 0));
    if now - *began > WAKE_PERIOD {
        (*began, *count, *earlier) = (now, 0, if now - *began < 2 * WAKE_PERIOD { *count } else { 0 });
    }
    *count += 1;
    *count.max(earlier) >= BUSY_WAKES
}

/// Runs `wait` with the deadline that it should use.
pub(super) fn paced<T>(word: GuestAddr, deadline: Option<Deadline>, wait: impl FnOnce(Option<Deadline>) -> T) -> T {
    let is_poll = |deadline: &Deadline| (Duration::from_nanos(1)..=LONGEST_POLL).contains(&deadline.remaining());
    let Some(poll) = deadline.filter(|deadline| node().settings.topology.nodes > 1 && is_poll(deadline)) else {
        return wait(deadline);
    };
    let pollers = *POLLERS.lock().entry(word).and_modify(|count| *count += 1).or_insert(1);
    let delay = (DELAY_PER_POLLER * pollers.saturating_sub(PUNCTUAL_POLLERS)).min(LONGEST_DELAY);
    let result = wait(Some(poll.later_by(delay)));
    let mut all = POLLERS.lock();
    if *all.entry(word).and_modify(|count| *count -= 1).or_default() == 0 {
        all.remove(&word);
    }
    result
}
