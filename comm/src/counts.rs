//! Statistics on what a node has sent.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::NodeId;
use crate::frame::{Class, Header};
use crate::message::KINDS;

/// How much of one message type a node has sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageCount {
    /// [`Message::NAME`](crate::Message::NAME), with `_reply` added for replies.
    pub name: String,
    /// A multicast counts once for each receiver.
    pub count: u64,
    /// Whole frames: header, message and payload.
    pub bytes: u64,
}

/// One frame, as told to the observer that [`Builder::observe`](crate::Builder::observe) installs.
#[derive(Clone, Copy, Debug)]
pub struct Observed {
    /// Whether the frame is about to be sent. If not, it has arrived and is about to be handled.
    pub is_outgoing: bool,
    /// The other end.
    pub peer: NodeId,
    /// [`Message::NAME`](crate::Message::NAME).
    pub name: &'static str,
    /// Whether it answers a request of that name.
    pub is_reply: bool,
    /// The whole frame: header, message and payload.
    pub bytes: usize,
}

#[derive(Default)]
struct Counter {
    name: OnceLock<&'static str>,
    count: AtomicU64,
    bytes: AtomicU64,
}

pub(crate) struct Counts {
    /// For each kind, a counter of messages and one of replies.
    kinds: Vec<[Counter; 2]>,
    observer: Option<fn(Observed)>,
}

fn is_reply(header: &Header) -> bool {
    matches!(header.class, Class::Reply | Class::Unanswered)
}

impl Counts {
    pub fn new(observer: Option<fn(Observed)>) -> Self {
        Self { kinds: (0..KINDS).map(|_| Default::default()).collect(), observer }
    }

    #[inline]
    pub fn observe_outgoing(&self, peer: NodeId, name: &'static str, header: &Header) {
        if let Some(observer) = self.observer {
            let is_reply = is_reply(header);
            // A reply is named after its request, and may come before that has been counted.
            self.kinds[usize::from(header.kind)][usize::from(is_reply)].name.get_or_init(|| name);
            observer(Observed { is_outgoing: true, peer, name, is_reply, bytes: header.frame_len() });
        }
    }

    #[inline]
    pub fn observe_incoming(&self, peer: NodeId, header: &Header, handler_name: impl FnOnce() -> Option<&'static str>) {
        if let Some(observer) = self.observer
            && let Some(name) =
                handler_name().or_else(|| self.kinds.get(usize::from(header.kind))?[0].name.get().copied())
        {
            observer(Observed {
                is_outgoing: false,
                peer,
                name,
                is_reply: is_reply(header),
                bytes: header.frame_len(),
            });
        }
    }

    #[inline]
    pub fn record(&self, name: &'static str, header: &Header) {
        let counter = &self.kinds[usize::from(header.kind)][usize::from(is_reply(header))];
        counter.name.get_or_init(|| name);
        counter.count.fetch_add(1, Relaxed);
        counter.bytes.fetch_add(header.frame_len() as u64, Relaxed);
    }

    pub fn snapshot(&self) -> Vec<MessageCount> {
        let counters = self.kinds.iter().flat_map(|pair| pair.iter().zip(["", "_reply"]));
        counters
            .filter_map(|(counter, suffix)| {
                let name = format!("{}{suffix}", counter.name.get()?);
                Some(MessageCount { name, count: counter.count.load(Relaxed), bytes: counter.bytes.load(Relaxed) })
            })
            .collect()
    }
}
