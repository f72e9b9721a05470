//! The service thread's sleep, for transports whose arrivals show on a descriptor.
//!
//! While a waiter polls, the descriptor is masked, so arrivals wake no one. It is level-triggered:
//! whatever the last waiter leaves unread wakes the service thread as soon as the mask is lifted.

#![forbid(unsafe_code)]

use std::os::fd::{AsFd, RawFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};

use super::Poller;
use crate::error::OsContext;
use crate::os::{self, Doorbell, lock};
use crate::{Error, NodeId};

/// The epoll token of arrivals and of the doorbell. The token of a peer's socket is its node.
const WORK: u64 = u64::MAX;

pub struct Gate {
    epoll: Epoll,
    pub doorbell: Arc<Doorbell>,
    /// Written under `masking`, which keeps the mask in step with it.
    waiters: AtomicUsize,
    masking: Mutex<()>,
}

impl Gate {
    pub fn new(arrivals: impl AsFd, lowest: RawFd) -> Result<Self, Error> {
        let (epoll, doorbell) = (os::new_epoll(lowest)?, Arc::new(Doorbell::new(lowest)?));
        epoll.add(arrivals, EpollEvent::new(EpollFlags::EPOLLIN, WORK)).to("watch the connections")?;
        epoll
            .add(&doorbell.0, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WORK))
            .to("watch the doorbell")?;
        Ok(Self { epoll, doorbell, waiters: AtomicUsize::new(0), masking: Mutex::new(()) })
    }

    pub fn enter(&self, poller: Poller, arrivals: impl AsFd) {
        if poller == Poller::Waiter {
            let _masking = lock(&self.masking);
            if self.waiters.fetch_add(1, Relaxed) == 0 {
                self.listen(arrivals, EpollFlags::empty());
            }
        }
    }

    pub fn leave(&self, poller: Poller, arrivals: impl AsFd) {
        if poller == Poller::Waiter {
            let _masking = lock(&self.masking);
            if self.waiters.fetch_sub(1, Relaxed) == 1 {
                self.listen(arrivals, EpollFlags::EPOLLIN);
            }
        }
    }

    fn listen(&self, arrivals: impl AsFd, flags: EpollFlags) {
        self.epoll.modify(arrivals, &mut EpollEvent::new(flags, WORK)).expect("the endpoint's descriptors were closed");
    }

    pub fn waiters(&self) -> usize {
        self.waiters.load(Relaxed)
    }

    /// Has [`wait`](Self::wait) report, once, that `socket` has been closed. Waiters do not mask this.
    pub fn watch_peer(&self, peer: NodeId, socket: impl AsFd) -> Result<(), Error> {
        let closed = EpollEvent::new(EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLONESHOT, peer.index() as u64);
        self.epoll.add(socket, closed).to("watch a peer")
    }

    /// With `block`, sleeps until there is an arrival, the doorbell rings or a watched peer has `gone`.
    pub fn wait(&self, block: bool, mut gone: impl FnMut(NodeId)) {
        for event in os::ready(&self.epoll, &mut [EpollEvent::empty(); 8], block) {
            if event.data() != WORK {
                gone(NodeId::new(event.data() as usize));
            }
        }
    }
}
