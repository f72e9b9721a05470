//! The shared-memory transport.
//!
//! A sender publishes a frame and then reads the receiver's attention word; the last poller clears
//! its mark there and then looks at the queues. So either the poller sees the frame, or the sender
//! sees that no one polls and rings the doorbell of the service thread.

mod queue;
mod segment;

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::unistd::Pid;

use self::queue::{Announcer, Inbox};
use self::segment::{Presences, RING_OFFSET, Segment};
use super::mirror::MirroredOutbox;
use super::ring::SendRing;
use super::{Compose, Fabric, PerPeer, Poller, Progress, Sink, Ticket, peer_closed, per_lane};
use crate::error::OsContext;
use crate::mesh::Lifelines;
use crate::os::{self, Doorbell};
use crate::{Error, Lane, NodeId, Options};

// The attention word.
const RUNG: u32 = 1;
const SERVICE_POLLS: u32 = 2;
const ONE_WAITER: u32 = 4;

/// The epoll token of the doorbell. A lifeline's token is its node.
const DOORBELL: u64 = u64::MAX;

/// What all nodes inherit from the process that made the mesh.
pub struct Commons {
    segment: Segment,
    doorbells: Vec<Doorbell>,
}

impl Commons {
    pub fn new(nodes: usize, options: &Options) -> Result<Self, Error> {
        let doorbells = (0..nodes).map(|_| Doorbell::new(0)).collect::<Result<_, _>>()?;
        Ok(Self { segment: Segment::new(nodes, options.ring_bytes)?, doorbells })
    }

    pub fn descriptors(&self) -> Result<Vec<OwnedFd>, Error> {
        let doorbells = self.doorbells.iter().map(|doorbell| os::duplicate(&doorbell.0, 0));
        [self.segment.descriptor()].into_iter().chain(doorbells).collect()
    }

    pub fn from_descriptors(
        nodes: usize,
        options: &Options,
        mut descriptors: impl Iterator<Item = OwnedFd>,
    ) -> Option<Self> {
        let segment = Segment::from_descriptor(descriptors.next()?, nodes, options.ring_bytes);
        Some(Self { segment, doorbells: descriptors.map(Doorbell).collect() }).filter(|it| it.doorbells.len() == nodes)
    }
}

struct Link {
    peer: NodeId,
    outboxes: [MirroredOutbox<Announcer>; 2],
    inboxes: [Inbox; 2],
    disconnected: AtomicBool,
}

pub struct ShmFabric {
    node: NodeId,
    presences: Presences,
    doorbells: Vec<Doorbell>,
    links: PerPeer<Link>,
    _lifelines: Lifelines,
    epoll: Epoll,
}

impl ShmFabric {
    pub fn new(node: NodeId, commons: Arc<Commons>, lifelines: Lifelines, options: &Options) -> Result<Self, Error> {
        let segment = &commons.segment;
        let presences = segment.map_presences()?;
        presences.of(node).process.store(Pid::this().as_raw(), SeqCst);
        let links = PerPeer::try_new(node, commons.doorbells.len(), |peer| {
            let outboxes = per_lane(|lane| {
                let channel = segment.map_channel(node, peer, lane)?;
                let ring = SendRing::new(Arc::clone(&channel.memory), RING_OFFSET, channel.geometry);
                Ok(MirroredOutbox::new(Announcer(channel), ring))
            })?;
            let inboxes = per_lane(|lane| Ok(Inbox::new(peer, segment.map_channel(peer, node, lane)?)))?;
            Ok(Link { peer, outboxes, inboxes, disconnected: AtomicBool::new(false) })
        })?;

        let lowest = options.lowest_descriptor;
        let doorbells = commons.doorbells.iter().map(|doorbell| os::duplicate(&doorbell.0, lowest).map(Doorbell));
        let doorbells = doorbells.collect::<Result<Vec<_>, _>>()?;
        drop(commons);
        let lifelines = lifelines.lift(lowest)?;
        let epoll = os::new_epoll(lowest)?;
        let rung = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, DOORBELL);
        epoll.add(&doorbells[node.index()].0, rung).to("watch the doorbell")?;
        for (peer, lifeline) in lifelines.of_peers() {
            epoll.add(lifeline, EpollEvent::new(EpollFlags::EPOLLONESHOT, peer.index() as u64)).to("watch a peer")?;
        }
        Ok(Self { node, presences, doorbells, links, _lifelines: lifelines, epoll })
    }

    /// Makes sure that some thread of `node` will poll after this call.
    #[inline]
    fn alert(&self, node: NodeId) {
        fence(SeqCst);
        let attention = &self.presences.of(node).attention;
        if attention.load(SeqCst) == 0 && attention.compare_exchange(0, RUNG, SeqCst, SeqCst).is_ok() {
            self.doorbells[node.index()].ring();
        }
    }

    fn connected(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(|link| !link.disconnected.load(Relaxed))
    }

    fn pump(&self, link: &Link) -> bool {
        let moved = link.outboxes.iter().fold(false, |moved, outbox| outbox.pump() | moved);
        if moved {
            self.alert(link.peer);
        }
        moved
    }

    /// Reports that `peer` has gone, after delivering what it sent before.
    fn bury(&self, peer: NodeId, sink: &dyn Sink) {
        let link = &self.links[peer];
        if !link.disconnected.load(Relaxed) {
            link.inboxes.iter().for_each(|inbox| inbox.drain(sink));
            sink.peer_failed(peer, peer_closed(peer));
        }
    }
}

fn mark(poller: Poller) -> u32 {
    if poller == Poller::Service { SERVICE_POLLS } else { ONE_WAITER }
}

impl Fabric for ShmFabric {
    fn send(&self, to: NodeId, lane: Lane, len: usize, compose: Compose<'_>) -> Ticket {
        let ticket = self.links[to].outboxes[lane.index()].send(len, compose);
        self.alert(to);
        ticket
    }

    fn progress(&self, to: NodeId, lane: Lane) -> &Progress {
        &self.links[to].outboxes[lane.index()].progress
    }

    fn poll(&self, sink: &dyn Sink) -> bool {
        let mut worked = false;
        for link in self.connected() {
            for inbox in link.inboxes.iter().filter(|inbox| inbox.poll(sink)) {
                worked = true;
                if inbox.sender_wants_room() {
                    self.alert(link.peer);
                }
            }
            worked |= self.pump(link);
        }
        worked
    }

    fn start_polling(&self, poller: Poller) {
        let attention = &self.presences.of(self.node).attention;
        attention.fetch_add(mark(poller), SeqCst);
        if poller == Poller::Service {
            attention.fetch_and(!RUNG, SeqCst);
        }
    }

    fn stop_polling(&self, poller: Poller, _sink: &dyn Sink) {
        if self.presences.of(self.node).attention.fetch_sub(mark(poller), SeqCst) != mark(poller) {
            return;
        }
        let mut pending = false;
        for link in self.connected() {
            self.pump(link);
            pending |= link.inboxes.iter().any(Inbox::has_frame);
        }
        if pending {
            self.alert(self.node);
        }
    }

    fn waiters(&self) -> usize {
        (self.presences.of(self.node).attention.load(Relaxed) / ONE_WAITER) as usize
    }

    fn watch(&self, sink: &dyn Sink, block: bool) {
        let presence = self.presences.of(self.node);
        for event in os::ready(&self.epoll, &mut [EpollEvent::empty(); 8], block) {
            if event.data() != DOORBELL {
                self.bury(NodeId::new(event.data() as usize), sink);
            }
        }
        let severed = presence.severed.load(SeqCst);
        if severed != 0 {
            self.connected()
                .filter(|link| severed >> link.peer.index() & 1 == 1)
                .for_each(|link| self.bury(link.peer, sink));
        }
    }

    fn wake_service(&self) {
        self.doorbells[self.node.index()].ring();
    }

    fn process_of(&self, peer: NodeId) -> Option<Pid> {
        Some(Pid::from_raw(self.presences.of(peer).process.load(SeqCst)))
    }

    fn disconnect(&self, peer: NodeId) {
        let link = &self.links[peer];
        link.disconnected.store(true, SeqCst);
        link.outboxes.iter().for_each(MirroredOutbox::close);
        self.presences.of(peer).severed.fetch_or(1 << self.node.index(), SeqCst);
        self.doorbells[peer.index()].ring();
    }
}
