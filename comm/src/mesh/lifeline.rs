//! Noticing that a process on this machine has ended.
//!
//! Each node alone holds the writing end of a pipe. However it ends, the kernel closes that end, and
//! the others see a hang-up on the reading end.

use std::os::fd::{OwnedFd, RawFd};

use nix::fcntl::OFlag;

use crate::error::OsContext;
use crate::{Error, NodeId, os};

/// The pipes of all nodes, before the nodes part.
pub struct Pipes {
    readers: Vec<OwnedFd>,
    writers: Vec<Option<OwnedFd>>,
}

impl Pipes {
    pub fn new(nodes: usize) -> Result<Self, Error> {
        let pipe = |_| nix::unistd::pipe2(OFlag::O_CLOEXEC).map(|(reader, writer)| (reader, Some(writer)));
        let (readers, writers) = (0..nodes).map(pipe).collect::<Result<_, _>>().to("create a pipe")?;
        Ok(Self { readers, writers })
    }

    /// Takes the share of `node`, once.
    pub fn take(&mut self, node: NodeId) -> Result<Lifelines, Error> {
        let own = self.writers[node.index()].take().expect("each node takes its lifeline once");
        let others = self.readers.iter().enumerate().filter(|(index, _)| *index != node.index());
        let peers = others.map(|(index, reader)| Ok((NodeId::new(index), os::duplicate(reader, 0)?)));
        Ok(Lifelines { own, peers: peers.collect::<Result<_, Error>>()? })
    }
}

/// One node's ends of the pipes.
pub struct Lifelines {
    own: OwnedFd,
    peers: Vec<(NodeId, OwnedFd)>,
}

impl Lifelines {
    pub fn lift(self, lowest: RawFd) -> Result<Self, Error> {
        let peers = self.peers.into_iter().map(|(peer, reader)| Ok((peer, os::lift(reader, lowest)?)));
        Ok(Self { own: os::lift(self.own, lowest)?, peers: peers.collect::<Result<_, Error>>()? })
    }

    pub fn into_descriptors(self) -> impl Iterator<Item = OwnedFd> {
        [self.own].into_iter().chain(self.peers.into_iter().map(|(_, reader)| reader))
    }

    pub fn from_descriptors(
        node: NodeId,
        nodes: usize,
        descriptors: &mut impl Iterator<Item = OwnedFd>,
    ) -> Option<Self> {
        let (own, peers) = (descriptors.next()?, (0..nodes).map(NodeId::new).filter(|peer| *peer != node));
        Some(Self { own, peers: peers.map(|peer| Some((peer, descriptors.next()?))).collect::<Option<_>>()? })
    }

    pub fn of_peers(&self) -> impl Iterator<Item = (NodeId, &OwnedFd)> {
        self.peers.iter().map(|(peer, reader)| (*peer, reader))
    }
}
