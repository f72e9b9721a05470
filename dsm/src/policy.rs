//! Linux's NUMA memory policies, as the program has set them for a thread or a range.
#![forbid(unsafe_code)]

use bincode::{Decode, Encode};
use dex_comm::{NodeId, NodeSet};

use crate::address::PageNumber;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct MemoryPolicy {
    /// An `MPOL_` number.
    pub mode: i32,
    /// `MPOL_F_` bits, which are only kept.
    pub flags: i32,
    pub nodes: NodeSet,
}

impl MemoryPolicy {
    pub const DEFAULT: Self = Self { mode: libc::MPOL_DEFAULT, flags: 0, nodes: NodeSet::EMPTY };
    /// The last of the modes.
    pub const WEIGHTED_INTERLEAVE: i32 = 6;

    pub fn interleaves(self) -> bool {
        [libc::MPOL_INTERLEAVE, Self::WEIGHTED_INTERLEAVE].contains(&self.mode)
    }

    /// Where a page belongs that is now on `holder`.
    pub fn node_for(self, page: PageNumber, holder: NodeId) -> NodeId {
        match self.nodes.len() {
            count @ 1.. if self.interleaves() || !self.nodes.contains(holder) => {
                self.nodes.iter().nth(page.0 as usize % count).unwrap_or(holder)
            }
            _ => holder,
        }
    }
}
