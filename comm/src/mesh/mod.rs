//! Describing a mesh and bringing it up.

#![forbid(unsafe_code)]

mod ballot;
mod handshake;
mod invitation;
mod lifeline;
mod local;
mod noise;
mod rendezvous;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use bincode::{Decode, Encode};

pub(crate) use self::ballot::{Ballot, Setback};
pub use self::handshake::Secret;
pub use self::invitation::Invitation;
pub(crate) use self::lifeline::Lifelines;
pub use self::local::LocalMesh;
pub(crate) use self::noise::Keys;
pub(crate) use self::rendezvous::Sockets;
use crate::fabric::Fabric;
use crate::fabric::rdma::Ends;
use crate::fabric::shm::{Commons, ShmFabric};
use crate::fabric::tcp::TcpFabric;
use crate::{Error, MAX_NODES, NodeId, Options, RdmaPath, Transport};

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

/// A node's place in its mesh, and its settings.
pub(crate) struct Site {
    pub node: NodeId,
    pub nodes: usize,
    pub options: Options,
    pub rdma_path: RdmaPath,
    pub may_fall_back: bool,
}

impl Site {
    fn new(node: NodeId, nodes: usize, options: Options) -> Self {
        Self { node, nodes, options, rdma_path: RdmaPath::default(), may_fall_back: false }
    }
}

/// Everything that a node needs to connect.
pub(crate) struct Plan {
    pub site: Site,
    route: Route,
}

pub(crate) struct Connected {
    pub fabric: Box<dyn Fabric>,
    pub transport: Transport,
    pub fallback_cause: Option<(NodeId, String)>,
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
        Ok(Self { site: Site::new(node, nodes, options), route: Route::Network { config, listener, lifelines: None } })
    }

    pub fn connect(self) -> Result<Connected, Error> {
        let Site { node, nodes, ref options, may_fall_back, .. } = self.site;
        let (config, listener, lifelines) = match self.route {
            Route::Network { config, listener, lifelines } => (config, listener, lifelines),
            Route::Shared { commons, lifelines } => {
                let fabric = Box::new(ShmFabric::new(node, commons, lifelines, options)?);
                return Ok(Connected { fabric, transport: Transport::Shm, fallback_cause: None });
            }
        };
        let ends = match config.transport {
            Transport::Rdma if options.encrypt => {
                return Err(Error::Config("rdma cannot be encrypted: use the tcp transport".into()));
            }
            Transport::Rdma if may_fall_back => Some(Ends::new(&self.site)),
            // Before the meeting, so that each node reports its own trouble.
            Transport::Rdma => Some(Ok(Ends::new(&self.site)?)),
            _ => None,
        };
        let sockets = rendezvous::meet(&config, listener, lifelines.as_ref(), options)?;
        let ballot = Ballot { site: &self.site, sockets: &sockets };
        let fallback_cause = match ends.map(|ends| ballot.agree(ends)?.connect(&self.site, &ballot)) {
            None => None,
            Some(Ok(fabric)) => return Ok(Connected { fabric, transport: Transport::Rdma, fallback_cause: None }),
            Some(Err(Setback::Declined(by, cause))) if may_fall_back => Some((by, cause)),
            Some(Err(Setback::Declined(by, cause))) if by == node => return Err(Error::Rdma(cause)),
            Some(Err(Setback::Declined(by, cause))) => return Err(Error::Connect { node: by, cause }),
            Some(Err(Setback::Broken(error))) => return Err(error),
        };
        let keys = options.encrypt.then(|| noise::agree(&config, &sockets, options.connect_timeout)).transpose()?;
        let fabric = Box::new(TcpFabric::new(node, nodes, sockets, keys.unwrap_or_default(), options)?);
        Ok(Connected { fabric, transport: Transport::Tcp, fallback_cause })
    }
}
