//! Names for nodes and for sets of them.

use std::fmt;

use bincode::{Decode, Encode};

/// The most nodes that a mesh can have: a [`NodeSet`] is one machine word.
pub const MAX_NODES: usize = 64;

/// A node's place in its mesh, counted from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct NodeId(u8);

impl NodeId {
    /// The node at `index`.
    ///
    /// # Panics
    /// If `index` is not below [`MAX_NODES`].
    pub const fn new(index: usize) -> Self {
        assert!(index < MAX_NODES, "a mesh has at most 64 nodes");
        Self(index as u8)
    }

    /// Its place in the mesh.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A set of nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct NodeSet(u64);

impl NodeSet {
    /// The set without members.
    pub const EMPTY: Self = Self(0);

    /// Nodes 0 to `count - 1`.
    pub fn first(count: usize) -> Self {
        (0..count).map(NodeId::new).collect()
    }

    /// The set of one node.
    pub const fn only(node: NodeId) -> Self {
        Self(1 << (node.0 as usize % MAX_NODES))
    }

    /// This set and `node`.
    #[must_use]
    pub const fn with(self, node: NodeId) -> Self {
        Self(self.0 | Self::only(node).0)
    }

    /// This set less `node`.
    #[must_use]
    pub const fn without(self, node: NodeId) -> Self {
        Self(self.0 & !Self::only(node).0)
    }

    /// Whether `node` is a member.
    pub const fn contains(self, node: NodeId) -> bool {
        self.0 & Self::only(node).0 != 0
    }

    /// The number of members.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there are no members.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members in ascending order.
    pub fn iter(self) -> impl Iterator<Item = NodeId> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| NodeId(rest.trailing_zeros() as u8))?;
            rest &= rest - 1;
            Some(lowest)
        })
    }
}

impl FromIterator<NodeId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        nodes.into_iter().fold(Self::EMPTY, Self::with)
    }
}
