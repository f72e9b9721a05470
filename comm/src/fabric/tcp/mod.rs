//! The TCP transport: one connection for each peer and lane.

mod cipher;
mod inbox;
mod outbox;

use std::net::TcpStream;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::{MsgFlags, Shutdown, recv, setsockopt, shutdown, sockopt};

use self::cipher::Opener;
pub use self::inbox::Reassembler;
use self::outbox::{Outbox, Wire};
use super::gate::Gate;
use super::ring::Geometry;
use super::{Compose, Fabric, Payload, PerPeer, Poller, Progress, Sink, Ticket, peer_closed, per_lane};
use crate::error::OsContext;
use crate::mesh::{Keys, Sockets};
use crate::os::{self, restart, try_lock};
use crate::{Error, Lane, NodeId, Options};

const NO_CONNECTION: u64 = u64::MAX;

struct Connection {
    peer: NodeId,
    lane: Lane,
    socket: OwnedFd,
    outbox: Outbox,
    inbox: Mutex<(Reassembler, Option<Opener>)>,
    /// Nothing more will be read from it.
    ended: AtomicBool,
}

impl Connection {
    fn shut(&self, how: Shutdown) {
        // It fails only if the peer has already reset the connection.
        let _ = shutdown(self.socket.as_raw_fd(), how);
    }

    fn token(&self) -> u64 {
        (self.peer.index() * 2 + self.lane.index()) as u64
    }

    fn interest(&self, flags: EpollFlags) -> EpollEvent {
        EpollEvent::new(flags, self.token())
    }
}

/// A connection, with the epoll set that watches it.
struct Watched<'a>(&'a Connection, &'a Epoll);

impl Wire for Watched<'_> {
    fn socket(&self) -> &OwnedFd {
        &self.0.socket
    }

    fn want_room(&self, wanted: bool) {
        let flags = if wanted { EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT } else { EpollFlags::EPOLLIN };
        // It fails only for a connection that has ended and left the set.
        let _ = self.1.modify(&self.0.socket, &mut self.0.interest(flags));
    }
}

/// Loopback cannot be congested, so it gets the algorithm that costs least and never paces.
fn tuned(stream: TcpStream) -> TcpStream {
    if stream.peer_addr().is_ok_and(|address| address.ip().is_loopback()) {
        // Where the administrator forbids it, the default serves too.
        let _ = setsockopt(&stream, sockopt::TcpCongestion, &"reno".into());
    }
    stream
}

pub struct TcpFabric {
    links: PerPeer<[Connection; 2]>,
    connections: Epoll,
    gate: Gate,
    /// The token of the connection that last had data, or `NO_CONNECTION`.
    latest: AtomicU64,
    /// The last poll read only that connection, so the next must look at all.
    survey_due: AtomicBool,
}

impl TcpFabric {
    pub fn new(
        node: NodeId,
        nodes: usize,
        mut sockets: Sockets,
        mut keys: Keys,
        options: &Options,
    ) -> Result<Self, Error> {
        let connections = os::new_epoll(options.lowest_descriptor)?;
        let links = PerPeer::try_new(node, nodes, |peer| {
            per_lane(|lane| {
                let (sealer, opener) = keys.take(peer, lane).map(cipher::split).unzip();
                let connection = Connection {
                    peer,
                    lane,
                    socket: os::lift(tuned(sockets.take(peer, lane)), options.lowest_descriptor)?,
                    outbox: Outbox::new(Geometry::new(lane, options.ring_bytes), sealer)?,
                    inbox: Mutex::new((Reassembler::new()?, opener)),
                    ended: AtomicBool::new(false),
                };
                connections
                    .add(&connection.socket, connection.interest(EpollFlags::EPOLLIN))
                    .to("watch a connection")?;
                Ok(connection)
            })
        })?;
        let gate = Gate::new(&connections.0, options.lowest_descriptor)?;
        Ok(Self { links, connections, gate, latest: AtomicU64::new(NO_CONNECTION), survey_due: AtomicBool::new(false) })
    }

    fn connection(&self, token: u64) -> &Connection {
        &self.links[NodeId::new(token as usize / 2)][token as usize % 2]
    }

    /// Reads once, unless another thread is reading. Returns whether anything happened.
    fn receive(&self, connection: &Connection, sink: &dyn Sink) -> bool {
        let Some(mut inbox) = try_lock(&connection.inbox).filter(|_| !connection.ended.load(Relaxed)) else {
            return false;
        };
        let peer = connection.peer;
        let (frames, opener) = &mut *inbox;
        let room = opener.as_mut().map_or(frames.room(), Opener::room);
        let error = match restart(|| recv(connection.socket.as_raw_fd(), room, MsgFlags::MSG_DONTWAIT)) {
            Err(Errno::EAGAIN) => return false,
            Ok(0) | Err(Errno::ECONNRESET | Errno::EPIPE) => {
                self.end(connection);
                let lanes = &self.links[peer];
                if !lanes.iter().all(|lane| lane.ended.load(SeqCst)) {
                    // The other lane may still hold the peer's last words. If the peer lives, this makes it end that too.
                    lanes.iter().for_each(|lane| lane.shut(Shutdown::Write));
                    return true;
                }
                peer_closed(peer)
            }
            Ok(count) => {
                let deliver = |frame: &[u8]| sink.deliver(peer, frame);
                let outcome = match opener {
                    Some(opener) => opener.advance(count, |plain| frames.feed(plain, deliver)),
                    None => frames.advance(count, deliver),
                };
                let Err(cause) = outcome else { return true };
                Error::BadFrame { node: peer, cause }
            }
            Err(cause) => Error::PeerLost { node: peer, cause: cause.desc().into() },
        };
        self.end(connection);
        sink.peer_failed(peer, error);
        true
    }

    fn end(&self, connection: &Connection) {
        if !connection.ended.swap(true, SeqCst) {
            let _ = self.connections.delete(&connection.socket);
        }
    }
}

impl Fabric for TcpFabric {
    fn send(&self, to: NodeId, lane: Lane, len: usize, compose: Compose<'_>) -> Ticket {
        let connection = &self.links[to][lane.index()];
        connection.outbox.send(&Watched(connection, &self.connections), len, compose)
    }

    fn send_from(&self, to: NodeId, lane: Lane, head_len: usize, compose: Compose<'_>, payload: Payload<'_>) -> Ticket {
        let connection = &self.links[to][lane.index()];
        connection.outbox.send_from(&Watched(connection, &self.connections), head_len, compose, payload.bytes)
    }

    fn progress(&self, to: NodeId, lane: Lane) -> &Progress {
        &self.links[to][lane.index()].outbox.progress
    }

    fn poll(&self, sink: &dyn Sink) -> bool {
        // The next frame often comes where the last did, and finding it there saves asking epoll.
        let latest = self.latest.load(Relaxed);
        if self.survey_due.load(Relaxed) {
            self.survey_due.store(false, Relaxed);
        } else if latest != NO_CONNECTION && self.receive(self.connection(latest), sink) {
            self.survey_due.store(true, Relaxed);
            return true;
        }
        let mut worked = false;
        for event in os::ready(&self.connections, &mut [EpollEvent::empty(); 16], false) {
            let connection = self.connection(event.data());
            self.latest.store(event.data(), Relaxed);
            if event.events() != EpollFlags::EPOLLOUT {
                worked |= self.receive(connection, sink);
            }
            if event.events().contains(EpollFlags::EPOLLOUT) {
                worked |= connection.outbox.resume(&Watched(connection, &self.connections));
            }
        }
        worked
    }

    fn start_polling(&self, poller: Poller) {
        self.gate.enter(poller, &self.connections.0);
    }

    fn stop_polling(&self, poller: Poller, _sink: &dyn Sink) {
        self.gate.leave(poller, &self.connections.0);
    }

    fn waiters(&self) -> usize {
        self.gate.waiters()
    }

    fn watch(&self, _sink: &dyn Sink, block: bool) {
        // A dead peer shows as the end of its connections, which `poll` finds.
        if block {
            self.gate.wait(true, |_| {});
        }
    }

    fn wake_service(&self) {
        self.gate.doorbell.ring();
    }

    fn disconnect(&self, peer: NodeId) {
        for connection in &self.links[peer] {
            self.end(connection);
            connection.shut(Shutdown::Both);
        }
    }
}
