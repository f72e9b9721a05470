//! Low-latency typed messages between the nodes of a cluster.

mod builder;
mod calls;
mod counts;
mod credit;
mod dispatch;
mod endpoint;
mod error;
mod event;
mod fabric;
mod frame;
mod mesh;
mod message;
mod node;
mod one_sided;
mod options;
mod os;
mod polling;
mod region;
mod request;
mod send;
mod threads;
mod tuning;

pub use builder::Builder;
pub use counts::MessageCount;
pub use endpoint::Endpoint;
pub use error::{Error, FrameError};
pub use event::Event;
pub use frame::MAX_MESSAGE_BYTES;
pub use mesh::{LocalMesh, MeshConfig, Secret};
pub use message::{Incoming, Lane, Message, Mode, Request};
pub use node::{MAX_NODES, NodeId, NodeSet};
pub use options::{Options, RdmaOptions, Transport};
pub use region::{Access, Region, RegionKey};
pub use request::Responder;

/// The send ring by itself, so that `dexbench breakdown` can time it. Not a stable interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::fabric::ring::RingProbe;
}
