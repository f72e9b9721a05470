//! The traits that give a message its type.

use bincode::{Decode, Encode};

use crate::NodeId;

/// One of the two independent streams between a pair of nodes.
///
/// Messages on one lane reach inline and ordered handlers in the order in which they were sent.
/// There is no order between lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// For small, urgent messages. It does not wait behind [`Lane::Bulk`].
    Control,
    /// For data.
    Bulk,
}

impl Lane {
    pub(crate) const ALL: [Self; 2] = [Self::Control, Self::Bulk];

    pub(crate) const fn index(self) -> usize {
        self as usize
    }
}

/// A type that can be sent.
pub trait Message: Encode + Decode<()> + Send + 'static {
    /// Tells this type from the others in its mesh.
    const KIND: u8;
    /// Its name in statistics and errors.
    const NAME: &'static str;
    /// The lane on which it travels.
    const LANE: Lane = Lane::Control;
    /// The library's own messages have a separate range of kinds.
    #[doc(hidden)]
    const BUILT_IN: bool = false;
}

/// A message that gets a reply, which travels on the same lane.
pub trait Request: Message {
    /// What the handler answers.
    type Reply: Encode + Decode<()> + Send + 'static;
}

/// The number of wire kinds: the user's, then the built-in ones.
pub(crate) const KINDS: usize = 256 + 8;

pub(crate) const fn wire_kind<M: Message>() -> u16 {
    M::KIND as u16 + if M::BUILT_IN { 256 } else { 0 }
}

/// Where a handler runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// On whichever thread is polling, straight from the receive buffer. It must be short and must
    /// not wait for another node. Handlers for different senders or lanes may run at once.
    Inline,
    /// On one designated worker, in order of arrival.
    Ordered,
    /// On any worker of the pool, in no particular order.
    Pool,
}

/// A received message.
#[derive(Debug)]
pub struct Incoming<'a, M> {
    /// The sender.
    pub from: NodeId,
    /// The decoded message.
    pub message: M,
    /// The raw bytes that came with it. Their buffer is recycled when the handler returns.
    pub payload: &'a [u8],
}
