//! Bringing the connections up: pinning the pools, and trading addresses and keys over the
//! authenticated TCP connections.

#![forbid(unsafe_code)]

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bincode::{Decode, Encode};
use ibverbs_sys::ibv_access_flags as Flags;
use nix::sys::resource::{Resource, getrlimit};

use super::adapter::{Adapter, Pool};
use super::completions::Completions;
use super::connection::Connection;
use super::library::failed;
use super::queue_pair::{Address, QueuePair};
use super::sender::{STAGING_BYTES, Sender};
use super::{Link, RdmaFabric};
use crate::error::OsContext;
use crate::fabric::gate::Gate;
use crate::fabric::ring::{Geometry, MIN_CHUNK_BYTES};
use crate::fabric::{PerPeer, per_lane};
use crate::mesh::Sockets;
use crate::{Error, Lane, NodeId, Options, os};

/// What a node tells a peer about its end of one lane.
#[derive(Encode, Decode)]
struct Offer {
    address: Address,
    mirror: (u64, u32),
    ring_bytes: usize,
}

/// The send pool and the mirror of one connection.
type Pools = (Pool, Pool);

/// Pins pools for every peer and lane, halving the rings until they fit the locked-memory limit.
///
/// Trying is more exact than arithmetic: the limit also covers the device's queues, and not all users have it.
fn pin_pools(adapter: &Adapter, peers: usize, mut ring_bytes: usize) -> Result<(Vec<Pools>, usize), Error> {
    loop {
        let pin = |lane| {
            let bytes = Geometry::capacity(lane, ring_bytes);
            let writable = Flags::IBV_ACCESS_LOCAL_WRITE | Flags::IBV_ACCESS_REMOTE_WRITE;
            io::Result::Ok((adapter.pool(STAGING_BYTES + bytes, Flags(0))?, adapter.pool(bytes, writable)?))
        };
        match (0..peers).flat_map(|_| Lane::ALL).map(pin).collect() {
            Ok(pools) => return Ok((pools, ring_bytes)),
            Err(cause) if cause.kind() != io::ErrorKind::OutOfMemory => return Err(failed("register a ring")(cause)),
            Err(_) if ring_bytes > MIN_CHUNK_BYTES => ring_bytes /= 2,
            Err(_) => {
                let limit = getrlimit(Resource::RLIMIT_MEMLOCK).to("read the locked-memory limit")?.0 >> 10;
                let needed = (peers * Lane::ALL.len() * (STAGING_BYTES + 2 * MIN_CHUNK_BYTES)) >> 10;
                return Err(Error::Rdma(format!(
                    "the smallest rings need {needed} KiB of locked memory besides the queues, and the limit is \
                     {limit} KiB: raise `ulimit -l` (memlock in /etc/security/limits.conf), or use the tcp transport"
                )));
            }
        }
    }
}

fn offer_codec() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<1024>()
}

fn broke(node: NodeId) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Connect { node, cause: format!("it did not finish setting up RDMA ({cause})") }
}

/// A peer whose offers have yet to be read.
struct Pending {
    socket: TcpStream,
    lanes: [(QueuePair, Pools); 2],
}

impl Pending {
    fn offer(&mut self, ring_bytes: usize, options: &Options) -> io::Result<()> {
        self.socket.set_nonblocking(false)?;
        self.socket.set_read_timeout(Some(options.connect_timeout))?;
        let offers = self.lanes.each_ref().map(|(pair, (_, mirror))| Offer {
            address: pair.address,
            mirror: (mirror.address(), mirror.registration.remote_key()),
            ring_bytes,
        });
        self.socket.write_all(&bincode::encode_to_vec(offers, offer_codec()).map_err(io::Error::other)?)
    }

    /// Connects to what the peer offers, and tells it that frames may come.
    fn accept(&mut self, peer: NodeId, adapter: &Adapter) -> Result<[Offer; 2], Error> {
        let offers: [Offer; 2] = bincode::decode_from_std_read(&mut self.socket, offer_codec())
            .map_err(|cause| broke(peer)(io::Error::other(cause)))?;
        for ((pair, _), offer) in self.lanes.iter().zip(&offers) {
            pair.connect(&adapter.port, &offer.address).map_err(|cause| {
                let cure = "check that both ports are on one fabric, or choose another device or GID index";
                Error::Rdma(format!("cannot reach node {peer} from {} ({cause}): {cure}", adapter.port))
            })?;
        }
        self.socket.write_all(&[1]).map_err(broke(peer))?;
        Ok(offers)
    }

    fn finish(
        mut self,
        peer: NodeId,
        offers: [Offer; 2],
        ring_bytes: usize,
        gate: &Gate,
        options: &Options,
    ) -> Result<Link, Error> {
        self.socket.read_exact(&mut [0]).map_err(broke(peer))?;
        let socket = Arc::new(os::lift(self.socket, options.lowest_descriptor)?);
        let mut ends = self.lanes.into_iter().zip(offers);
        let connections = per_lane(|lane| {
            let ((pair, (pool, mirror)), offer) = ends.next().expect("one end for each lane");
            let sender = Sender::new(pair, pool, offer.mirror, Arc::clone(&socket), Arc::clone(&gate.doorbell));
            Ok(Connection::new(peer, sender, Geometry::new(lane, ring_bytes.min(offer.ring_bytes)), mirror))
        })?;
        Ok(Link { peer, connections, socket, disconnected: AtomicBool::new(false) })
    }
}

impl RdmaFabric {
    /// `meet` is called once the device has proved usable, so each node reports its own trouble.
    pub fn connect(
        node: NodeId,
        nodes: usize,
        pollers: usize,
        options: &Options,
        meet: impl FnOnce() -> Result<Sockets, Error>,
    ) -> Result<Self, Error> {
        let adapter = Adapter::open(options)?;
        let groups = pollers.min(nodes - 1).max(1);
        let completions = (0..groups).map(|_| per_lane(|_| Completions::new(&adapter, (nodes - 1).div_ceil(groups))));
        let completions = completions.collect::<Result<Vec<_>, _>>()?;
        let mut groups = completions.iter().cycle();
        let pairs = PerPeer::try_new(node, nodes, |_| {
            let group = groups.next().expect("there is a group");
            per_lane(|lane| {
                // One-sided reads travel on the bulk lane only.
                let read = if lane == Lane::Bulk { Flags::IBV_ACCESS_REMOTE_READ } else { Flags(0) };
                QueuePair::new(&adapter, &group[lane.index()], Flags::IBV_ACCESS_REMOTE_WRITE | read)
            })
        })?;
        let (pools, ring_bytes) = pin_pools(&adapter, nodes - 1, options.ring_bytes)?;
        tracing::debug!(port = %adapter.port, ring_bytes, "pinned the rings");

        let gate = Gate::new(adapter.events(), options.lowest_descriptor)?;
        let (mut sockets, mut pools) = (meet()?, pools.into_iter());
        // Each step is taken with all peers before the next, so no two nodes wait for each other.
        let links = pairs
            .try_map(|peer, pairs| {
                let lanes = pairs.map(|pair| (pair, pools.next().expect("pools for each connection")));
                let mut pending = Pending { socket: sockets.take(peer, Lane::Control), lanes };
                pending.offer(ring_bytes, options).map_err(broke(peer)).map(|()| pending)
            })?
            .try_map(|peer, mut pending| pending.accept(peer, &adapter).map(|offers| (pending, offers)))?
            .try_map(|peer, (pending, offers)| pending.finish(peer, offers, ring_bytes, &gate, options))?;

        links.iter().try_for_each(|link| gate.watch_peer(link.peer, &link.socket))?;
        let numbers = links
            .iter()
            .flat_map(|link| link.connections.each_ref().map(|lane| (lane.sender.pair.number(), link.peer)));
        Ok(Self { peers_by_pair: numbers.collect(), links, completions, gate, adapter })
    }
}
