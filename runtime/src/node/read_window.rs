//! The stretch of a file that a node has fetched ahead of its threads' `read` and `pread64` calls.
//!
//! The window shows the file as it was at one instant. No thread can tell that from the present until the node has learnt
//! something of the others, so the window ends at the node's next acquire, as a stale copy of a page does. Fetching one is
//! itself an acquire, which is why a node has only one.

use std::collections::HashMap;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::{FilePart, INLINE_BYTES};
use crate::durations::READ_WINDOW_LIFE;

/// Reads in sequence that go to the origin before a window is fetched.
const READS_BEFORE_FIRST_WINDOW: u32 = 2;
/// The same after a window that has saved none, as for a pipe.
const READS_AFTER_FUTILE_WINDOW: u32 = 64;

/// What a call is to get.
#[derive(Debug, PartialEq, Eq)]
pub enum Supply {
    Bytes(Arc<Vec<u8>>, Range<usize>),
    /// A new window of this length, which starts with the call's own bytes.
    Fetch(usize),
    Forward,
}

/// A window as it comes from the origin.
pub struct Fetched {
    pub bytes: Vec<u8>,
    /// The number under which the origin has lent the descriptor's offset, for a `read`.
    pub lease: Option<u64>,
    pub asked_at: Instant,
    /// The node's count of acquires, if the answer is the only one since it asked.
    pub acquires: u64,
}

#[derive(Default)]
struct State {
    /// The descriptor that was read last, and where a `pread64` would go on.
    sequence: Option<(RawFd, Option<u64>)>,
    reads_to_forward: u32,
    /// With how much of it has been read.
    window: Option<(Arc<Vec<u8>>, usize)>,
    valid: Option<(Instant, u64)>,
    /// What has been read of each descriptor beyond the offset that the origin's kernel has.
    unreported: HashMap<RawFd, u64>,
    last_recalled_lease: u64,
}

#[derive(Default)]
pub struct ReadWindow(Mutex<State>);

impl ReadWindow {
    pub fn supply(&self, wanted: FilePart, acquires: u64, now: Instant) -> Supply {
        let mut state = self.0.lock();
        if state.sequence.replace(wanted.sequel()) != Some((wanted.descriptor, wanted.position)) {
            (state.window, state.reads_to_forward) = (None, READS_BEFORE_FIRST_WINDOW);
        }
        let is_valid = state.valid.is_some_and(|(until, then)| now < until && then == acquires);
        if let Some(bytes) = is_valid.then(|| state.take(wanted)).flatten() {
            return bytes;
        }
        let used = state.window.take().map(|(_, used)| used);
        if used.is_some_and(|used| used <= wanted.len) {
            state.reads_to_forward = READS_AFTER_FUTILE_WINDOW;
        }
        if state.reads_to_forward > 0 {
            state.reads_to_forward -= 1;
            return Supply::Forward;
        }
        let len = (2 * used.unwrap_or(2 * wanted.len)).min(INLINE_BYTES);
        Supply::Fetch(len - len % wanted.len)
    }

    /// Takes in the window that was fetched for `wanted`, and gives that call's part.
    pub fn install(&self, wanted: FilePart, fetched: Fetched) -> Supply {
        let mut state = self.0.lock();
        if fetched.lease.is_some_and(|lease| lease <= state.last_recalled_lease) {
            return Supply::Forward;
        }
        state.sequence = Some(wanted.sequel());
        state.window = Some((Arc::new(fetched.bytes), 0));
        state.valid = Some((fetched.asked_at + READ_WINDOW_LIFE, fetched.acquires));
        state.take(wanted).unwrap_or_else(|| {
            state.valid = None;
            Supply::Forward
        })
    }

    /// Gives a descriptor's offset back, as the bytes by which it has moved.
    pub fn end_lease(&self, descriptor: RawFd, lease: u64) -> u64 {
        let mut state = self.0.lock();
        state.last_recalled_lease = state.last_recalled_lease.max(lease);
        if state.sequence == Some((descriptor, None)) {
            state.valid = None;
        }
        state.unreported.remove(&descriptor).unwrap_or(0)
    }
}

impl State {
    /// A read that would come out short is the origin's to answer.
    fn take(&mut self, wanted: FilePart) -> Option<Supply> {
        let (bytes, used) = self.window.as_mut().filter(|(bytes, used)| bytes.len() - used >= wanted.len)?;
        *used += wanted.len;
        if wanted.position.is_none() {
            *self.unreported.entry(wanted.descriptor).or_default() += wanted.len as u64;
        }
        Some(Supply::Bytes(Arc::clone(bytes), *used - wanted.len..*used))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: FilePart = FilePart { descriptor: 3, position: None, len: 100 };

    fn fetched(len: usize, lease: u64, asked_at: Instant) -> Fetched {
        Fetched { bytes: vec![0; len], lease: Some(lease), asked_at, acquires: 7 }
    }

    fn with_window(now: Instant) -> ReadWindow {
        let window = ReadWindow::default();
        assert_eq!([0; 3].map(|_| window.supply(READ, 6, now)), [Supply::Forward, Supply::Forward, Supply::Fetch(400)]);
        assert!(matches!(window.install(READ, fetched(400, 1, now)), Supply::Bytes(_, part) if part == (0..100)));
        assert!(matches!(window.supply(READ, 7, now), Supply::Bytes(_, part) if part == (100..200)));
        window
    }

    #[test]
    fn a_window_ends_at_an_acquire_in_time_and_with_its_lease() {
        let now = Instant::now();
        assert_eq!(with_window(now).supply(READ, 8, now), Supply::Fetch(400));
        assert_eq!(with_window(now).supply(READ, 7, now + READ_WINDOW_LIFE), Supply::Fetch(400));
        let window = with_window(now);
        assert_eq!((window.end_lease(3, 1), window.end_lease(3, 1)), (200, 0));
        assert_eq!(window.supply(READ, 7, now), Supply::Fetch(400));
    }

    #[test]
    fn a_recall_that_overtakes_its_window_voids_it() {
        let window = ReadWindow::default();
        assert_eq!(window.end_lease(3, 1), 0);
        assert_eq!(window.install(READ, fetched(400, 1, Instant::now())), Supply::Forward);
    }

    #[test]
    fn what_has_no_window_is_rarely_asked_for_one() {
        let (window, now) = (ReadWindow::default(), Instant::now());
        let is_fetch = |_: &u32| {
            let is_fetch = matches!(window.supply(READ, 7, now), Supply::Fetch(_));
            is_fetch && window.install(READ, fetched(0, 1, now)) == Supply::Forward
        };
        assert_eq!((0..650).filter(is_fetch).count(), 10);
    }
}
