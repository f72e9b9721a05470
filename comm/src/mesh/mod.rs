//! Describing a mesh and bringing it up.

#![forbid(unsafe_code)]

mod handshake;
mod lifeline;
mod local;
mod noise;
mod rendezvous;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use bincode::{Decode, Encode};

pub use self::handshake::Secret;
pub(crate) use self::lifeline::Lifelines;
pub use self::local::LocalMesh;
pub(crate) use self::noise::Keys;
pub(crate) use self::rendezvous::Sockets;
use crate::fabric::Fabric;
use crate::fabric::rdma::RdmaFabric;
use crate::fabric::shm::{Commons, ShmFabric};
use crate::fabric::tcp::TcpFabric;
use crate::{Error, MAX_NODES, NodeId, Options, Transport};

/// One node's view of a mesh that may span machines.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MeshConfig {
    /// Which node this is.
    pub node: NodeId,
    /// Where each node listens, in node order. A node calls those before it and accepts those after it.
    pub addresses: Vec<SocketAddr>,
    /// The same on every node, and new for every mesh.
    pub secret: Secret,
    /// [`Transport::Tcp`] or [`Transport::Rdma`], which also meets over TCP.
    pub transport: Transport,
}

/// Everything that a node needs to connect.
pub(crate) struct Plan {
    pub node: NodeId,
    pub nodes: usize,
    pub transport: Transport,
    pub options: Options,
    route: Route,
}

enum Route {
    Shared { commons: Arc<Commons>, lifelines: Lifelines },
    Network { config: MeshConfig, listener: TcpListener, lifelines: Option<Lifelines> },
}

fn check_membership(node: NodeId, nodes: usize) -> Result<(), Error> {
    if !(1..=MAX_NODES).contains(&nodes) {
        return Err(Error::Config(format!("a mesh has 1 to {MAX_NODES} nodes, not {nodes}")));
    }
    if node.index() >= nodes {
        return Err(Error::Config(format!("a mesh of {nodes} has no node {node}: nodes count from 0")));
    }
    Ok(())
}

impl Plan {
    pub fn over_network(config: MeshConfig, listener: TcpListener, options: Options) -> Result<Self, Error> {
        let (node, nodes, transport) = (config.node, config.addresses.len(), config.transport);
        check_membership(node, nodes)?;
        options.check()?;
        if transport == Transport::Shm {
            return Err(Error::Config("shm cannot join nodes by address: use LocalMesh, or tcp or rdma".into()));
        }
        Ok(Self { node, nodes, transport, options, route: Route::Network { config, listener, lifelines: None } })
    }

    pub fn connect(self, pollers: usize) -> Result<Box<dyn Fabric>, Error> {
        let Self { node, nodes, transport, options, route } = self;
        match route {
            Route::Shared { commons, lifelines } => Ok(Box::new(ShmFabric::new(node, commons, lifelines, &options)?)),
            Route::Network { config, listener, lifelines } => {
                let meet = || rendezvous::meet(&config, listener, lifelines.as_ref(), &options);
                Ok(match transport {
                    Transport::Rdma if options.encrypt => {
                        return Err(Error::Config("rdma cannot be encrypted: use the tcp transport".into()));
                    }
                    Transport::Rdma => Box::new(RdmaFabric::connect(node, nodes, pollers, &options, meet)?),
                    _ => {
                        let sockets = meet()?;
                        let keys = options
                            .encrypt
                            .then(|| noise::agree(&config, &sockets, options.connect_timeout))
                            .transpose()?;
                        Box::new(TcpFabric::new(node, nodes, sockets, keys.unwrap_or_default(), &options)?)
                    }
                })
            }
        }
    }
}
