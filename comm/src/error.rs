//! Everything that can go wrong.

use std::io;
use std::sync::Arc;

use crate::{MAX_MESSAGE_BYTES, NodeId};

/// Why an operation failed. It is cloneable because one failure reaches every waiter.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are named in each variant's message")]
pub enum Error {
    /// The options or the set of handlers make no sense.
    #[error("{0}")]
    Config(String),
    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    Os { action: &'static str, cause: Arc<io::Error> },
    /// RDMA cannot be used here. The text names the cause and the cure.
    #[error("rdma: {0}")]
    Rdma(String),
    /// The mesh did not come up.
    #[error("cannot connect to node {node}: {cause}")]
    Connect { node: NodeId, cause: String },
    /// The peer ended, or its connection broke.
    #[error("lost node {node}: {cause}")]
    PeerLost { node: NodeId, cause: String },
    /// The peer broke the protocol and has been disconnected.
    #[error("node {node} sent a bad frame: {cause}")]
    BadFrame { node: NodeId, cause: FrameError },
    /// The destination is this node, or lies outside the mesh.
    #[error("node {0} is not a peer of this node")]
    NotAPeer(NodeId),
    /// The encoded message and its payload exceed [`MAX_MESSAGE_BYTES`].
    #[error("a message of {bytes} bytes exceeds the limit of {MAX_MESSAGE_BYTES}: split it, or use a region")]
    TooLarge { bytes: usize },
    /// The message's `Encode` implementation failed.
    #[error("cannot encode a message: {0}")]
    Encode(String),
    /// The time ran out. `node` is one of those that had not answered.
    #[error("node {node} did not answer in time")]
    Timeout { node: NodeId },
    /// The handler dropped its [`Responder`](crate::Responder).
    #[error("node {node} dropped the request without a reply")]
    Unanswered { node: NodeId },
    /// An inline handler tried to wait for something that only its own return can bring.
    #[error("an inline handler cannot wait: post instead, or register it with Mode::Pool")]
    WouldDeadlock,
    /// A region is unknown, too short or does not grant the access.
    #[error("region access refused: {0}")]
    Region(&'static str),
    /// This endpoint has been dropped.
    #[error("the endpoint is closed")]
    Closed,
}

impl Error {
    /// `Ok` if a peer has been disconnected, which is the [failure handler](crate::Builder::on_failure)'s to report.
    /// For a sender that may be polling for others, and so must go on: `sent.or_else(Error::excuse_peer_failure)`.
    pub fn excuse_peer_failure(self) -> Result<(), Self> {
        if matches!(self, Self::PeerLost { .. } | Self::BadFrame { .. }) { Ok(()) } else { Err(self) }
    }
}

/// What is wrong with a frame.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// It ends before its header says it does.
    #[error("it is truncated")]
    Truncated,
    /// It claims more than [`MAX_MESSAGE_BYTES`].
    #[error("it claims {0} bytes, more than the limit")]
    Oversized(u64),
    /// No handler is registered for it.
    #[error("no handler takes kind {0}; register the same handlers on every node")]
    UnknownKind(u16),
    /// The named part does not decode.
    #[error("its {0} is malformed")]
    Malformed(&'static str),
    /// It does not decrypt.
    #[error("it has been changed on the way")]
    Forged,
}

/// Turns the failure of a system call into an [`Error`] that says what it was for.
pub(crate) trait OsContext<T> {
    fn to(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> OsContext<T> for Result<T, E> {
    fn to(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|cause| Error::Os { action, cause: Arc::new(cause.into()) })
    }
}
