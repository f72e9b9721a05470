//! What nodes say to each other about pages. A transaction is named by its requester and the page that it needs.

use bincode::{Decode, Encode};
use dex_comm::NodeId;

use crate::address::{PageMask, PageNumber, Pages};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Access {
    Read,
    Write,
}

/// Where the contents of a page come from while no node holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Fill {
    Zeros,
    /// Zeros, but the other pages are only a guess: if they are untouched, they are not worth their memory.
    SparseZeros,
    File,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Want {
    pub need: PageNumber,
    /// Pages of the same chunk and mapping. They come along if they are free and have the same holders as `need`.
    pub along: PageMask,
    pub access: Access,
    pub fill: Fill,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Demand {
    /// Send the pages and keep a read-only copy.
    Share,
    /// Send the pages and drop them. The requester is to expect `acks` from other holders.
    Surrender { acks: u8 },
    /// Drop the pages and acknowledge.
    Invalidate,
    /// Send the pages from their file.
    Load,
    /// To a node that asked to evict: drop the pages, after sending them to the target if there is one.
    Release { target: Option<NodeId> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Recall {
    pub requester: NodeId,
    pub need: PageNumber,
    pub mask: PageMask,
    pub demand: Demand,
    /// The recipient is the home and the only other party, so its answer closes the transaction.
    pub closes: bool,
    /// Pages that the home has made writable by a closing `Grant`, which this recall may have overtaken.
    pub upgraded: PageMask,
}

impl Recall {
    pub fn pages(self) -> Pages {
        Pages { chunk: self.need.chunk(), mask: self.mask }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Data {
    pub need: PageNumber,
    /// The pages whose contents follow, in ascending order.
    pub mask: PageMask,
    pub acks: u8,
    /// The home expects no `Done`.
    pub is_closed: bool,
}

impl Data {
    pub fn pages(self) -> Pages {
        Pages { chunk: self.need.chunk(), mask: self.mask }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Message {
    Request(Want),
    /// The sender would like to be rid of these pages.
    Evict {
        want: Want,
        target: Option<NodeId>,
    },
    /// Pages for their target.
    Handoff(Data),
    /// No data has to move: the requester has the pages already, or they are `untouched` and all zeros.
    Grant {
        need: PageNumber,
        granted: PageMask,
        acks: u8,
        untouched: bool,
        is_closed: bool,
    },
    Recall(Recall),
    Data(Data),
    Ack {
        need: PageNumber,
    },
    Done {
        need: PageNumber,
        obtained: PageMask,
    },
}

impl Message {
    /// The pages whose contents come with it.
    pub fn contents(&self) -> Option<Pages> {
        if let Self::Data(data) | Self::Handoff(data) = self { Some(data.pages()) } else { None }
    }

    /// The node that wants to write the needed page, if it asks for that.
    pub fn writer(&self, from: NodeId) -> Option<NodeId> {
        match *self {
            Self::Request(Want { access: Access::Write, .. }) => Some(from),
            Self::Recall(Recall { requester, demand: Demand::Surrender { .. } | Demand::Invalidate, .. }) => {
                Some(requester)
            }
            _ => None,
        }
    }

    /// The page that the transaction needs.
    pub fn need(&self) -> PageNumber {
        match *self {
            Self::Request(Want { need, .. })
            | Self::Evict { want: Want { need, .. }, .. }
            | Self::Handoff(Data { need, .. })
            | Self::Grant { need, .. }
            | Self::Recall(Recall { need, .. })
            | Self::Data(Data { need, .. })
            | Self::Ack { need }
            | Self::Done { need, .. } => need,
        }
    }
}
