//! Why a job fails. What happens next depends on the variant alone, and each `cause` is only for the user.

use std::fmt::{self, Display};

use bincode::{Decode, Encode};
use dex_comm::NodeId;

/// dexrun's exit status for a failure of its own.
pub const OWN_FAILURE: i32 = 125;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Failure {
    LostNode {
        node: NodeId,
        witness: Witness,
        cause: String,
    },
    /// The launcher of the host with this index has ended.
    LostHost {
        host: usize,
        name: String,
        cause: String,
    },
    /// The program cannot be run, and a shell would give this status.
    Refusal {
        status: i32,
        cause: String,
    },
    /// The nodes have no room for the program's memory.
    FullPool(String),
    Bug(String),
    /// The machine or the user's settings lack something.
    Other(String),
}

/// How the loss of a node has been noticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Witness {
    /// It has broken, which does not tell why.
    Connection,
    Silence,
    /// The node's parent has seen it die.
    Agent,
}

impl Failure {
    /// Whether the job could go on from a checkpoint, on the nodes that are left.
    pub fn is_loss(&self) -> bool {
        matches!(self, Self::LostNode { .. } | Self::LostHost { .. })
    }

    pub fn status(&self) -> i32 {
        if let Self::Refusal { status, .. } = self { *status } else { OWN_FAILURE }
    }

    /// Says where it has happened. A loss names its own subject.
    #[must_use]
    pub fn at(mut self, place: &str) -> Self {
        if let Self::FullPool(cause) | Self::Bug(cause) | Self::Other(cause) = &mut self {
            *cause = format!("{place}: {cause}");
        }
        self
    }

    /// The line for the user, in which `describe` names a node.
    pub fn line(&self, describe: impl FnOnce(NodeId) -> String) -> String {
        match self {
            Self::LostNode { node, cause, .. } => format!("lost {}: {cause}", describe(*node)),
            Self::LostHost { name, cause, .. } => format!("lost {name}: {cause}"),
            Self::Refusal { cause, .. } | Self::FullPool(cause) | Self::Bug(cause) | Self::Other(cause) => {
                cause.clone()
            }
        }
    }
}

impl Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.line(|node| format!("node {node}")))
    }
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self::Other(cause)
    }
}

impl From<dex_comm::Error> for Failure {
    fn from(error: dex_comm::Error) -> Self {
        match error {
            dex_comm::Error::PeerLost { node, cause } => Self::LostNode { node, witness: Witness::Connection, cause },
            other => Self::Other(other.to_string()),
        }
    }
}
