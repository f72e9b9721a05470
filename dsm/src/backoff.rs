//! The one kind of back-off: a length of time that doubles for as long as its cause recurs.
#![forbid(unsafe_code)]

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Backoff(Duration);

impl Backoff {
    /// Twice the last length if its cause `has_recurred`, and otherwise the `shortest`.
    pub fn next(&mut self, has_recurred: bool, shortest: Duration, longest: Duration) -> Duration {
        self.0 = if has_recurred { self.0 * 2 } else { Duration::ZERO }.max(shortest).min(longest);
        self.0
    }

    pub fn length(self) -> Duration {
        self.0
    }
}
