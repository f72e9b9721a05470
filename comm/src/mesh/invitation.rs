//! A place in a [`LocalMesh`](crate::LocalMesh), for a process that is not forked from the mesh's maker.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use bincode::{Decode, Encode};

use super::{Lifelines, MeshConfig, Plan, Route, Site};
use crate::fabric::shm::Commons;
use crate::{Builder, Error, NodeId, Options};

/// Both parts go to the other process, for instance in one message on a Unix socket.
pub struct Invitation {
    /// It may hold the mesh's secret.
    pub description: Vec<u8>,
    /// In their order.
    pub descriptors: Vec<OwnedFd>,
}

#[derive(Encode, Decode)]
struct Description {
    node: NodeId,
    nodes: usize,
    /// `None` for shm.
    config: Option<MeshConfig>,
}

impl Invitation {
    pub(super) fn to(Plan { site, route }: Plan) -> Result<Self, Error> {
        let (config, medium, lifelines) = match route {
            Route::Shared { commons, lifelines } => (None, commons.descriptors()?, Some(lifelines)),
            Route::Network { config, listener, lifelines } => (Some(config), vec![listener.into()], lifelines),
        };
        let description = Description { node: site.node, nodes: site.nodes, config };
        let description = crate::encoding::encode(&description).expect("it always encodes");
        Ok(Self {
            description,
            descriptors: lifelines.into_iter().flat_map(Lifelines::into_descriptors).chain(medium).collect(),
        })
    }

    /// Becomes the node. `options` must have the mesh's `ring_bytes`.
    pub fn into_builder(self, options: Options) -> Builder {
        let damaged = || Error::Config("the invitation is not whole: pass on all of its bytes and descriptors".into());
        Builder::from_plan(self.plan(options).ok_or_else(damaged))
    }

    fn plan(self, options: Options) -> Option<Plan> {
        let Description { node, nodes, config } = crate::encoding::decode::<_, { 1 << 16 }>(&self.description)?;
        super::check_membership(node, nodes).ok()?;
        let mut descriptors = self.descriptors.into_iter();
        let lifelines = Lifelines::from_descriptors(node, nodes, &mut descriptors)?;
        let route = match config {
            Some(config) => {
                Route::Network { config, listener: TcpListener::from(descriptors.next()?), lifelines: Some(lifelines) }
            }
            None => {
                Route::Shared { commons: Arc::new(Commons::from_descriptors(nodes, &options, descriptors)?), lifelines }
            }
        };
        Some(Plan { site: Site::new(node, nodes, options), route })
    }
}
