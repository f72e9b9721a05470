//! Waiting for another process, with a bound. The bound is counted in slices, so time during which this process was
//! stopped too does not count.

use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::durations::{POLL_PAUSE, WAIT_SLICE};

/// Repeats `wait`, which is given a time limit, until it gives something or its limits add up to `bound`.
pub fn wait_at_most<T>(bound: Duration, wait: impl FnMut(Duration) -> Option<T>) -> Option<T> {
    slices(bound, WAIT_SLICE).find_map(wait)
}

/// Says whether `condition` has come to hold within `bound`.
pub fn poll_at_most(bound: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let look_after = |pause| {
        std::thread::sleep(pause);
        condition()
    };
    [Duration::ZERO].into_iter().chain(slices(bound, POLL_PAUSE)).any(look_after)
}

fn slices(bound: Duration, longest: Duration) -> impl Iterator<Item = Duration> {
    let count = bound.div_duration_f64(longest).ceil().max(1.0) as u32;
    (0..count).map(move |_| bound / count)
}

/// Whether `stream` has something to read, or has ended, within `timeout`.
pub fn is_readable_within(stream: impl AsFd, timeout: Duration) -> bool {
    is_ready_within(stream, PollFlags::POLLIN, timeout)
}

/// Whether the other end has been closed, even if there is still something to read.
pub fn has_hung_up(stream: impl AsFd) -> bool {
    is_ready_within(stream, PollFlags::empty(), Duration::ZERO)
}

fn is_ready_within(stream: impl AsFd, events: PollFlags, timeout: Duration) -> bool {
    let timeout = timeout.try_into().unwrap_or(PollTimeout::MAX);
    loop {
        match poll(&mut [PollFd::new(stream.as_fd(), events)], timeout) {
            Err(nix::Error::EINTR) => {}
            ready => return ready != Ok(0),
        }
    }
}
