//! With `--children spread` the supervisor is a broker: any process of the job may ask it for nodes of its own.
//!
//! All of them hold one end of a socket, the **control socket**. A request comes with a **session** socket, on which the answer goes
//! and whose end says that the nodes are no longer needed. The supervisor stays until the program and all sessions
//! have ended. This is the broker for one machine; [`super::startup`] has the one for several.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};

use bincode::{Decode, Encode};
use dex_comm::{Builder, LocalMesh, NodeId, Options};
use dex_dsm::{ChunkCache, ORIGIN};
use dex_lifecycle::Failure;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;

use super::Settings;
use super::caches::NodeCaches;
use super::supervisor::fork_node;
use super::wire::{self, Order, Start};
use crate::host::{receive_datagram, send_datagram};
use crate::origin::ProcessTable;

/// From a process, through the control socket.
#[derive(Encode, Decode)]
pub enum BrokerRequest {
    /// `port` is where it listens, if the job has several hosts.
    Join { settings: Box<Settings>, pid: i32, port: u16 },
    /// It has lost a node.
    Fail(Failure),
}

/// The answer to [`BrokerRequest::Join`]. Without one, the job is over.
#[derive(Encode, Decode)]
pub enum BrokerReply {
    /// The description of an invitation, whose descriptors come with it.
    Local(Vec<u8>),
    Network(Box<Start>),
    Refusal(String),
}

/// What a node needs of the code above this folder.
pub struct NodeMaker {
    pub options: fn(&Settings) -> Options,
    pub run: fn(NodeId, Builder, Settings, i32, Option<ChunkCache>) -> !,
}

struct Broker {
    /// The program's socket and the control socket, until the program has ended.
    entrances: Option<[File; 2]>,
    sessions: Vec<(File, Vec<Pid>)>,
    caches: NodeCaches,
}

pub fn broker_locally(origin: File, control_socket: File, process_table: &ProcessTable, maker: &NodeMaker) {
    // Not a session: the scheduler would group the nodes apart, and a yield on a shared core would not reach them.
    let _ = nix::unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0));
    let mut broker =
        Broker { entrances: Some([origin, control_socket]), sessions: Vec::new(), caches: NodeCaches::default() };
    while broker.entrances.is_some() || !broker.sessions.is_empty() {
        let sockets = broker.sessions.iter().map(|(session, _)| session).chain(broker.entrances.iter().flatten());
        let mut watched: Vec<_> = sockets.map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
        let _ = poll(&mut watched, PollTimeout::NONE);
        let Some(ready) = watched.iter().position(|socket| socket.any() == Some(true)) else { continue };
        match (ready.checked_sub(broker.sessions.len()), &broker.entrances) {
            (None, _) => {
                end(&broker.sessions.swap_remove(ready).1);
                broker.caches.sweep();
            }
            (Some(1), Some([origin, control_socket])) => match receive_datagram(control_socket) {
                Some((BrokerRequest::Fail(loss), _)) => wire::send(origin, &Order::Fail(loss)),
                Some((BrokerRequest::Join { settings, pid, .. }, session)) => {
                    broker.admit(&settings, pid, session, maker)
                }
                None => {}
            },
            _ => {
                process_table.announce_end();
                broker.entrances = None;
            }
        }
    }
}

fn end(nodes: &[Pid]) {
    nodes.iter().for_each(|node| _ = kill(*node, Signal::SIGKILL));
    nodes.iter().for_each(|node| _ = waitpid(*node, None));
}

impl Broker {
    fn admit(&mut self, settings: &Settings, pid: i32, mut descriptors: Vec<OwnedFd>, maker: &NodeMaker) {
        let Some(session) = descriptors.pop() else { return };
        self.sessions.push((session.into(), Vec::new()));
        let (reply, descriptors) =
            self.fork_nodes(settings, pid, maker).unwrap_or_else(|cause| (BrokerReply::Refusal(cause), Vec::new()));
        // If the process is gone, the session's end shows that.
        self.sessions.last().inspect(|(session, _)| _ = send_datagram(session, &reply, &descriptors));
    }

    fn fork_nodes(
        &mut self,
        settings: &Settings,
        pid: i32,
        maker: &NodeMaker,
    ) -> Result<(BrokerReply, Vec<OwnedFd>), String> {
        let mesh = LocalMesh::new(settings.topology.nodes, settings.network.transport, (maker.options)(settings));
        let mut mesh = Some(mesh.map_err(|error| error.to_string())?);
        for id in (1..settings.topology.nodes).map(NodeId::new) {
            self.caches.provide(id);
            let life = || {
                (self.entrances, self.sessions) = (None, Vec::new());
                (maker.run)(
                    id,
                    mesh.take().expect("each child has its own copy").into_builder(id),
                    settings.clone(),
                    pid,
                    self.caches.take(id),
                )
            };
            let node =
                fork_node(id, life).map_err(|errno| format!("cannot start node {id} ({errno}); raise `ulimit -u`"))?;
            self.sessions.last_mut().into_iter().for_each(|(_, nodes)| nodes.push(node));
        }
        let invitation =
            mesh.expect("the parent keeps its copy").into_invitation(ORIGIN).map_err(|error| error.to_string())?;
        Ok((BrokerReply::Local(invitation.description), invitation.descriptors))
    }
}
