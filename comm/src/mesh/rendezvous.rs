//! Making one authenticated TCP connection for each peer and lane.
//!
//! One thread drives all handshakes without blocking on any, so a silent or noisy stranger delays nothing.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{AddressFamily, Backlog, SockFlag, SockType, SockaddrStorage, connect, listen, socket};

use super::handshake::{Handshake, Verdict};
use super::{Lifelines, MeshConfig};
use crate::error::OsContext;
use crate::{Error, Lane, NodeId, NodeSet, Options};

/// The pause before calling again a node that is not listening yet.
const REDIAL_PAUSE: Duration = Duration::from_millis(20);

/// The most handshakes at once. Beyond it the oldest unproven caller is dropped; a real node calls again.
const MAX_ATTEMPTS: usize = 256;

/// The authenticated connections, non-blocking.
#[derive(Default)]
pub struct Sockets(BTreeMap<(NodeId, usize), TcpStream>);

impl Sockets {
    pub fn take(&mut self, peer: NodeId, lane: Lane) -> TcpStream {
        self.0.remove(&(peer, lane.index())).expect("a complete mesh has each connection once")
    }

    pub fn get(&self, peer: NodeId, lane: Lane) -> &TcpStream {
        &self.0[&(peer, lane.index())]
    }

    fn lacks(&self, peer: NodeId) -> bool {
        Lane::ALL.iter().any(|lane| !self.0.contains_key(&(peer, lane.index())))
    }
}

struct Attempt {
    stream: TcpStream,
    handshake: Handshake,
    greeted: bool,
}

impl Attempt {
    /// Goes as far as it can without waiting. The few bytes sent always fit a new socket's buffer.
    fn advance(&mut self, config: &MeshConfig) -> io::Result<Verdict> {
        if !self.greeted {
            self.stream.set_nodelay(true)?;
            self.stream.write_all(&self.handshake.nonce)?;
            self.greeted = true;
        }
        loop {
            let count = self.stream.read(self.handshake.room())?;
            if count == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
            let (answer, verdict) = self.handshake.advance(count, config);
            answer.map_or(Ok(()), |answer| self.stream.write_all(&answer))?;
            if !matches!(verdict, Verdict::Pending) {
                return Ok(verdict);
            }
        }
    }
}

struct Meeting<'a> {
    config: &'a MeshConfig,
    encrypt: bool,
    attempts: VecDeque<Attempt>,
    /// Calls still to make, each with its earliest time, soonest first.
    calls: VecDeque<(Instant, NodeId, Lane)>,
    last_errors: BTreeMap<NodeId, io::Error>,
    sockets: Sockets,
}

/// Connects to every other node. With `lifelines`, a peer that dies first ends the wait at once.
pub fn meet(
    config: &MeshConfig,
    listener: TcpListener,
    lifelines: Option<&Lifelines>,
    options: &Options,
) -> Result<Sockets, Error> {
    let Options { connect_timeout: timeout, encrypt, .. } = *options;
    listener.set_nonblocking(true).to("configure the listener")?;
    listen(&listener, Backlog::MAXALLOWABLE).to("configure the listener")?;
    let started = Instant::now();
    let earlier = NodeSet::first(config.node.index());
    let calls = earlier.iter().flat_map(|peer| Lane::ALL.map(|lane| (started, peer, lane))).collect();
    let mut meeting = Meeting {
        config,
        encrypt,
        attempts: VecDeque::new(),
        calls,
        last_errors: BTreeMap::new(),
        sockets: Sockets::default(),
    };
    let peers = NodeSet::first(config.addresses.len()).without(config.node);
    while let Some(node) = peers.iter().find(|peer| meeting.sockets.lacks(*peer)) {
        let Some(left) = timeout.checked_sub(started.elapsed()) else {
            let reason = meeting.last_errors.get(&node).map_or("no answer".into(), io::Error::to_string);
            let address = config.addresses[node.index()];
            let cause = format!("{reason} at {address} for {timeout:?}; check that it runs and no firewall is between");
            return Err(Error::Connect { node, cause });
        };
        meeting.make_due_calls()?;
        meeting.step(&listener, lifelines, if meeting.calls.is_empty() { left } else { left.min(REDIAL_PAUSE) })?;
    }
    Ok(meeting.sockets)
}

fn dial(address: SocketAddr) -> io::Result<TcpStream> {
    let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let socket = socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK, None)?;
    match connect(socket.as_raw_fd(), &SockaddrStorage::from(address)) {
        Ok(()) | Err(Errno::EINPROGRESS | Errno::EINTR) => Ok(socket.into()),
        Err(cause) => Err(cause.into()),
    }
}

fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

impl Meeting<'_> {
    fn make_due_calls(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        while let Some(&(_, peer, lane)) = self.calls.front().filter(|(due, ..)| *due <= now) {
            self.calls.pop_front();
            match dial(self.config.addresses[peer.index()]) {
                Ok(stream) => self.begin(stream, Some((peer, lane)))?,
                Err(cause) if is_out_of_descriptors(&cause) => {
                    return Err(cause).to("open a socket (raise `ulimit -n`)");
                }
                Err(cause) => self.call_again(peer, lane, cause),
            }
        }
        Ok(())
    }

    fn call_again(&mut self, peer: NodeId, lane: Lane, cause: io::Error) {
        self.last_errors.insert(peer, cause);
        self.calls.push_back((Instant::now() + REDIAL_PAUSE, peer, lane));
    }

    fn begin(&mut self, stream: TcpStream, callee: Option<(NodeId, Lane)>) -> Result<(), Error> {
        self.attempts.push_back(Attempt { stream, handshake: Handshake::new(callee, self.encrypt)?, greeted: false });
        Ok(())
    }

    /// Waits up to `timeout` for something to happen, and deals with it.
    fn step(&mut self, listener: &TcpListener, lifelines: Option<&Lifelines>, timeout: Duration) -> Result<(), Error> {
        let awaited: Vec<_> =
            lifelines.iter().flat_map(|lines| lines.of_peers()).filter(|(peer, _)| self.sockets.lacks(*peer)).collect();
        // Lifelines come first: by the time that one shows a hang-up, its node's last bytes show too.
        let mut watched: Vec<_> =
            awaited.iter().map(|(_, line)| PollFd::new(line.as_fd(), PollFlags::empty())).collect();
        watched.extend(self.attempts.iter().map(|attempt| {
            PollFd::new(attempt.stream.as_fd(), if attempt.greeted { PollFlags::POLLIN } else { PollFlags::POLLOUT })
        }));
        watched.push(PollFd::new(listener.as_fd(), PollFlags::POLLIN));
        let timeout = PollTimeout::try_from(timeout.as_millis() + 1).unwrap_or(PollTimeout::MAX);
        match poll(&mut watched, timeout) {
            Err(Errno::EINTR) => return Ok(()),
            result => result.to("wait for the other nodes")?,
        };
        let ready: Vec<bool> = watched.iter().map(|entry| entry.any().unwrap_or(true)).collect();
        let (hung_up, ready) = ready.split_at(awaited.len());
        for (attempt, &is_ready) in std::mem::take(&mut self.attempts).into_iter().zip(ready) {
            if is_ready { self.advance(attempt)? } else { self.attempts.push_back(attempt) }
        }
        if let Some(((node, _), _)) =
            awaited.iter().zip(hung_up).find(|((peer, _), gone)| **gone && self.sockets.lacks(*peer))
        {
            return Err(Error::Connect { node: *node, cause: "it ended before the mesh was up".into() });
        }
        self.accept(listener)
    }

    fn advance(&mut self, mut attempt: Attempt) -> Result<(), Error> {
        match (attempt.advance(self.config), attempt.handshake.callee) {
            (Ok(Verdict::Admitted(peer, lane)), _) => drop(self.sockets.0.insert((peer, lane.index()), attempt.stream)),
            (Ok(Verdict::Mismatch(node, cause)), _) => return Err(Error::Connect { node, cause: cause.into() }),
            (Ok(_), Some((node, _))) => {
                let cause = format!("{} does not share this mesh's secret", self.config.addresses[node.index()]);
                return Err(Error::Connect { node, cause });
            }
            (Err(cause), _) if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                self.attempts.push_back(attempt);
            }
            (Err(cause), Some((peer, lane))) => self.call_again(peer, lane, cause),
            (_, None) => tracing::debug!("dropped a caller that did not prove the secret"),
        }
        Ok(())
    }

    /// Accepts a bounded number of callers, so that a flood cannot starve the handshakes under way.
    fn accept(&mut self, listener: &TcpListener) -> Result<(), Error> {
        for _ in 0..MAX_ATTEMPTS / 8 {
            match listener.accept() {
                Ok((stream, _)) => {
                    if self.attempts.len() >= MAX_ATTEMPTS {
                        self.drop_oldest_caller();
                    }
                    stream.set_nonblocking(true).to("configure a connection")?;
                    self.begin(stream, None)?;
                }
                Err(cause) if is_out_of_descriptors(&cause) && !self.drop_oldest_caller() => {
                    return Err(cause).to("accept a connection (raise `ulimit -n`)");
                }
                // No one is calling, or the caller has gone again.
                Err(_) => break,
            }
        }
        Ok(())
    }

    fn drop_oldest_caller(&mut self) -> bool {
        let oldest = self.attempts.iter().position(|attempt| attempt.handshake.callee.is_none());
        oldest.and_then(|index| self.attempts.remove(index)).is_some()
    }
}
