//! Statistics on what a node has sent.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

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

#[derive(Default)]
struct Counter {
    name: OnceLock<&'static str>,
    count: AtomicU64,
    bytes: AtomicU64,
}

/// For each kind, a counter of messages and one of replies.
pub(crate) struct Counts(Vec<[Counter; 2]>);

impl Counts {
    pub fn new() -> Self {
        Self((0..KINDS).map(|_| Default::default()).collect())
    }

    #[inline]
    pub fn record(&self, name: &'static str, header: &Header) {
        let is_reply = matches!(header.class, Class::Reply | Class::Unanswered);
        let counter = &self.0[usize::from(header.kind)][usize::from(is_reply)];
        counter.name.get_or_init(|| name);
        counter.count.fetch_add(1, Relaxed);
        counter.bytes.fetch_add(header.frame_len() as u64, Relaxed);
    }

    pub fn snapshot(&self) -> Vec<MessageCount> {
        let counters = self.0.iter().flat_map(|pair| pair.iter().zip(["", "_reply"]));
        counters
            .filter_map(|(counter, suffix)| {
                let name = format!("{}{suffix}", counter.name.get()?);
                Some(MessageCount { name, count: counter.count.load(Relaxed), bytes: counter.bytes.load(Relaxed) })
            })
            .collect()
    }
}
