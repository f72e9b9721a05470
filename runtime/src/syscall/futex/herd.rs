//! Many threads that poll one futex with a short timeout, as the waiters for CPython's interpreter lock do.
//!
//! Each expiry costs messages and page moves, and a hundred such threads leave no time for the one that has work to
//! do. A timeout may always be late, so beyond the first few these expire later the more there are. Wakes are prompt.

use std::collections::BTreeMap;
use std::time::Duration;

use dex_dsm::GuestAddr;
use parking_lot::Mutex;

use crate::node::node;
use crate::syscall::time::Deadline;

const LONGEST_POLL: Duration = Duration::from_millis(10);
/// For each word, on each node.
const PUNCTUAL_POLLERS: u32 = 4;
const DELAY_PER_POLLER: Duration = Duration::from_millis(8);
const LONGEST_DELAY: Duration = Duration::from_millis(200);

static POLLERS: Mutex<BTreeMap<GuestAddr, u32>> = Mutex::new(BTreeMap::new());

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
