//! What streams and strides have in common.

use super::history::Round;
use crate::address::PageNumber;
use crate::coherence::Access;

/// A fault, with what the node knows of its page.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub page: PageNumber,
    pub access: Access,
    pub epoch: Epoch,
    /// The page below allows the access, so the thread may have come over it unseen.
    pub follows_present: bool,
    /// By another node, since it was last guessed at.
    pub was_taken: bool,
    /// And the guess was this thread's, since it last paused.
    pub was_taken_back: bool,
    /// One that began at this page.
    pub round: Option<Round>,
}

/// Counts the times that a thread may have waited for another.
pub(super) type Epoch = u32;

/// How much to fetch ahead of a walk of this `length`: as much again up to `near`, and a quarter of a long one.
pub(super) fn growth(length: u64, near: u64) -> u64 {
    length.min(near).max(length / 4)
}
