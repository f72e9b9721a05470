//! A mesh whose nodes all run on this machine.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use super::lifeline::Pipes;
use super::{Invitation, MeshConfig, Plan, Route, Secret, Site, check_membership};
use crate::error::OsContext;
use crate::fabric::shm::Commons;
use crate::{Builder, Error, NodeId, Options, Transport};

/// A mesh on one machine, before its nodes part.
///
/// Make it in a single-threaded process, fork, and call [`into_builder`](Self::into_builder) in every
/// process; or call [`into_builders`](Self::into_builders) and give each to a thread. A process that
/// keeps the mesh without becoming a node hides the death of the others, so it should drop it.
///
/// It has no name in any file system. On tcp and rdma the nodes meet on the loopback interface, with
/// a secret that only they know.
pub struct LocalMesh {
    nodes: usize,
    transport: Transport,
    options: Options,
    pipes: Pipes,
    medium: Medium,
}

enum Medium {
    Shared(Arc<Commons>),
    Loopback { secret: Secret, addresses: Vec<SocketAddr>, listeners: Vec<Option<TcpListener>> },
}

impl LocalMesh {
    /// Prepares a mesh of 1 to [`MAX_NODES`](crate::MAX_NODES) nodes.
    pub fn new(nodes: usize, transport: Transport, options: Options) -> Result<Self, Error> {
        check_membership(NodeId::new(0), nodes)?;
        options.check()?;
        if transport == Transport::Rdma {
            // Better one error here than the same one from every node.
            options.rdma.probe()?;
        }
        let medium = if transport == Transport::Shm {
            Medium::Shared(Arc::new(Commons::new(nodes, &options)?))
        } else {
            let listen = |_| {
                let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
                listener.local_addr().map(|address| (address, Some(listener)))
            };
            let (addresses, listeners) = (0..nodes).map(listen).collect::<Result<_, _>>().to("listen on loopback")?;
            Medium::Loopback { secret: Secret::generate()?, addresses, listeners }
        };
        Ok(Self { nodes, transport, options, pipes: Pipes::new(nodes)?, medium })
    }

    /// Becomes `node`, and closes what belongs to the other nodes.
    pub fn into_builder(mut self, node: NodeId) -> Builder {
        Builder::from_plan(self.take_plan(node))
    }

    /// Gives the place of `node` to a process that has not been forked from this one. Fork the other nodes first.
    pub fn into_invitation(mut self, node: NodeId) -> Result<Invitation, Error> {
        Invitation::to(self.take_plan(node)?)
    }

    /// One builder for each node, in node order. Connect each on a thread of its own.
    pub fn into_builders(mut self) -> Vec<Builder> {
        (0..self.nodes).map(|index| Builder::from_plan(self.take_plan(NodeId::new(index)))).collect()
    }

    fn take_plan(&mut self, node: NodeId) -> Result<Plan, Error> {
        let Self { nodes, transport, .. } = *self;
        check_membership(node, nodes)?;
        let lifelines = self.pipes.take(node)?;
        let route = match &mut self.medium {
            Medium::Shared(commons) => Route::Shared { commons: Arc::clone(commons), lifelines },
            Medium::Loopback { secret, addresses, listeners } => Route::Network {
                config: MeshConfig { node, addresses: addresses.clone(), secret: secret.clone(), transport },
                listener: listeners[node.index()].take().expect("each node takes its listener once"),
                lifelines: Some(lifelines),
            },
        };
        Ok(Plan { site: Site::new(node, nodes, self.options.clone()), route })
    }
}
