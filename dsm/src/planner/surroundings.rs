//! What the planner may ask of the node that its thread runs on.

use super::history::History;
use crate::address::{Chunk, PageMask};
use crate::coherence::Copies;

/// What a node knows of one chunk.
pub struct Knowledge<'a> {
    pub copies: Copies,
    /// Pages that some other node holds and has no use for, since the directory is centralized.
    pub left_behind: PageMask,
    pub history: &'a mut History,
}

/// The node that the thread runs on.
pub trait Surroundings {
    fn with_chunk<T>(&mut self, chunk: Chunk, look: impl FnOnce(Knowledge<'_>) -> T) -> T;
}
