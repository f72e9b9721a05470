//! Low-latency typed messages between the nodes of a cluster, over RDMA verbs, TCP or shared memory.
//!
//! Up to 64 nodes form a full mesh. A message is a Rust type, with an optional payload of raw bytes
//! that is composed in the send buffer and read in the receive buffer. Threads that wait poll the
//! transport themselves before they sleep, so a reply usually costs no context switch.
//!
//! ```
//! use bincode::{Decode, Encode};
//! use dex_comm::{LocalMesh, Message, Mode, NodeId, Options, Request, Transport};
//!
//! #[derive(Encode, Decode)]
//! struct Count {
//!     byte: u8,
//! }
//!
//! impl Message for Count {
//!     const KIND: u8 = 0;
//!     const NAME: &'static str = "count";
//! }
//!
//! impl Request for Count {
//!     type Reply = usize;
//! }
//!
//! // The nodes are threads here. For processes, fork and call `into_builder` in each.
//! let mut builders = LocalMesh::new(2, Transport::Tcp, Options::default())?.into_builders();
//! let (mut server, client) = (builders.remove(1), builders.remove(0));
//!
//! server.serve::<Count>(Mode::Inline, |_, request, responder| {
//!     let count = request.payload.iter().filter(|byte| **byte == request.message.byte).count();
//!     responder.reply(&count).expect("the client is waiting");
//! });
//! let server = std::thread::spawn(|| server.connect());
//! let client = client.connect()?;
//! let _server = server.join().unwrap()?;
//!
//! let fill = |payload: &mut [u8]| payload.copy_from_slice(b"banana");
//! assert_eq!(client.request_with(NodeId::new(1), &Count { byte: b'a' }, 6, fill, None)?, 3);
//! # Ok::<(), dex_comm::Error>(())
//! ```
//!
//! Start with [`LocalMesh`] on one machine or [`Builder::new`] on several. [`Endpoint`] has the ways
//! to send, and [`Mode`] says where handlers run. It needs x86-64 Linux.
//!
//! The `rdma` feature, which is on by default, needs cmake, libclang and the verbs headers to build.

#![warn(missing_docs)]
#![cfg_attr(not(feature = "rdma"), allow(dead_code, reason = "the transports share code with the one left out"))]

mod builder;
mod calls;
mod counts;
mod credit;
mod dispatch;
mod encoding;
mod endpoint;
mod error;
mod event;
mod fabric;
mod frame;
#[cfg(test)]
mod fuzz;
mod helpers;
mod mesh;
mod message;
mod node;
mod one_sided;
mod options;
mod os;
mod pacing;
mod polling;
mod region;
mod request;
mod send;
mod service;
mod threads;
mod tuning;

pub use builder::Builder;
pub use counts::{MessageCount, Observed};
pub use endpoint::Endpoint;
pub use error::{Error, FrameError};
pub use event::Event;
pub use frame::MAX_MESSAGE_BYTES;
pub use mesh::{Invitation, LocalMesh, MeshConfig, Secret};
pub use message::{Incoming, Lane, Message, Mode, Request};
pub use node::{MAX_NODES, NodeId, NodeSet};
pub use options::{Options, RdmaOptions, RdmaPath, Transport};
pub use pacing::Cores;
pub use region::{Access, Region, RegionKey};
pub use request::Responder;

/// What `dexbench` times or simulates by itself. Not a stable interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::fabric::ring::RingProbe;
    pub use crate::helpers::pollers_for;
}
