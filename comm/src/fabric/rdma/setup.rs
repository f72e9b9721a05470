//! Bringing the connections up: pinning the pools, trading addresses and keys over the authenticated TCP connections,
//! and proving each path.

#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use ibverbs_sys::ibv_access_flags as Flags;
use nix::sys::resource::{Resource, getrlimit};

use super::adapter::{Adapter, Pool};
use super::completions::{Completion, Completions};
use super::connection::Connection;
use super::library::failed;
use super::queue_pair::{Address, QueuePair};
use super::sender::{STAGING_BYTES, Sender};
use super::{Link, RdmaFabric};
use crate::error::OsContext;
use crate::fabric::gate::Gate;
use crate::fabric::ring::{Geometry, MIN_CHUNK_BYTES};
use crate::fabric::{Fabric, PerPeer, per_lane};
use crate::mesh::{Ballot, Setback, Site};
use crate::{Error, Lane, NodeId, os};

/// Between looks for the proof of a path. Peers may need this core to give it.
const PROOF_PAUSE: Duration = Duration::from_micros(200);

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

/// This node's end of one lane to one peer.
struct End {
    pair: QueuePair,
    pool: Pool,
    mirror: Pool,
}

/// All that a node can set up by itself.
pub struct Ends {
    ends: PerPeer<[End; 2]>,
    completions: Vec<[Completions; 2]>,
    ring_bytes: usize,
    adapter: Adapter,
}

impl Ends {
    pub fn new(site: &Site) -> Result<Self, Error> {
        let Site { node, nodes, ref options, .. } = *site;
        let adapter = Adapter::open(options, site.rdma_path)?;
        let groups = options.pollers(nodes).min(nodes - 1).max(1);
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
        let mut pools = pools.into_iter();
        let mut end = |pair| pools.next().map(|(pool, mirror)| End { pair, pool, mirror }).expect("each has pools");
        Ok(Self { ends: pairs.try_map(|_, pairs| Ok(pairs.map(&mut end)))?, completions, ring_bytes, adapter })
    }

    pub fn connect(self, site: &Site, ballot: &Ballot<'_>) -> Result<Box<dyn Fabric>, Setback> {
        let ((), offers) = ballot.exchange(Ok(()), |(), peer| self.offers(peer))?;
        ballot.agree(self.accept(&offers))?;
        // Those who are done sooner wait for the whole timeout.
        ballot.agree(self.prove_paths(&offers, site.options.connect_timeout / 2))?;
        Ok(Box::new(self.into_fabric(&offers, site, ballot)?))
    }

    fn offers(&self, peer: NodeId) -> [Offer; 2] {
        self.ends[peer].each_ref().map(|End { pair, mirror, .. }| Offer {
            address: pair.address,
            mirror: (mirror.address(), mirror.registration.remote_key),
            ring_bytes: self.ring_bytes,
        })
    }

    fn lanes<'a>(&'a self, offers: &'a PerPeer<[Offer; 2]>) -> impl Iterator<Item = (NodeId, &'a End, &'a Offer)> {
        let of_peer = |peer| self.ends[peer].iter().zip(&offers[peer]).map(move |(end, offer)| (peer, end, offer));
        self.ends.peers().flat_map(of_peer)
    }

    fn unreachable(&self, peer: NodeId, cause: impl std::fmt::Display) -> Error {
        let cure = "check that both ports are on one fabric and partition, or choose another device or GID index";
        Error::Rdma(format!("cannot reach node {peer} from {} ({cause}): {cure}", self.adapter.port))
    }

    fn accept(&self, offers: &PerPeer<[Offer; 2]>) -> Result<(), Error> {
        self.lanes(offers).try_for_each(|(peer, end, offer)| {
            end.pair.connect(&self.adapter, &offer.address).map_err(|cause| self.unreachable(peer, cause))
        })
    }

    /// Connecting a queue pair sends nothing, and so succeeds between fabrics that have no path between them.
    fn prove_paths(&self, offers: &PerPeer<[Offer; 2]>, timeout: Duration) -> Result<(), Error> {
        // For each queue pair, its peer and the completions still to come: of its own write, and of the peer's.
        let mut awaited = BTreeMap::new();
        for (peer, end, offer) in self.lanes(offers) {
            end.pair.post_proof(&end.pool, offer.mirror).map_err(|cause| self.unreachable(peer, cause))?;
            awaited.insert(end.pair.number(), (peer, 2));
        }
        let (started, mut failure) = (Instant::now(), None);
        loop {
            for completions in self.completions.iter().flatten() {
                completions.poll(|pair, completion| match (awaited.get_mut(&pair), completion) {
                    (Some((peer, _)), Completion::Failed(cause)) => _ = failure.get_or_insert((*peer, cause)),
                    (Some((_, left)), _) => *left -= 1,
                    (None, _) => {}
                });
            }
            match (failure.take(), awaited.values().find(|(_, left)| *left > 0)) {
                (Some((peer, cause)), _) => return Err(self.unreachable(peer, cause)),
                (_, Some((peer, _))) if started.elapsed() > timeout => {
                    return Err(self.unreachable(*peer, format_args!("no answer for {timeout:.1?}")));
                }
                (_, Some(_)) => std::thread::sleep(PROOF_PAUSE),
                (_, None) => return Ok(()),
            }
        }
    }

    fn into_fabric(self, offers: &PerPeer<[Offer; 2]>, site: &Site, ballot: &Ballot<'_>) -> Result<RdmaFabric, Error> {
        let (Self { ends, completions, ring_bytes, adapter }, lowest) = (self, site.options.lowest_descriptor);
        let gate = Gate::new(adapter.events(), lowest)?;
        let links = ends.try_map(|peer, ends| {
            let socket = Arc::new(os::duplicate(ballot.sockets.get(peer, Lane::Control), lowest)?);
            gate.watch_peer(peer, &socket)?;
            let mut ends = ends.into_iter().zip(&offers[peer]);
            let connections = per_lane(|lane| {
                let (End { pair, pool, mirror }, offer) = ends.next().expect("one end for each lane");
                let sender = Sender::new(pair, pool, offer.mirror, Arc::clone(&socket), Arc::clone(&gate.doorbell));
                Ok(Connection::new(peer, sender, Geometry::new(lane, ring_bytes.min(offer.ring_bytes)), mirror))
            })?;
            Ok(Link { peer, connections, socket, disconnected: AtomicBool::new(false) })
        })?;
        let numbers = links
            .iter()
            .flat_map(|link| link.connections.each_ref().map(|lane| (lane.sender.pair.number(), link.peer)));
        Ok(RdmaFabric { peers_by_pair: numbers.collect(), links, completions, gate, adapter })
    }
}
