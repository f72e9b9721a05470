//! The table of requests that await replies.
//!
//! Slots and their buffers are reused, so a request allocates nothing once the table is warm. A call
//! number is a slot's index and its generation; a reply that comes after a timeout finds a newer
//! generation and is dropped.

#![forbid(unsafe_code)]

use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::os::lock;
use crate::{Error, Event, NodeId, NodeSet};

/// A slot is taken by a waiting thread, so this many bits outnumber a process's threads in practice.
const INDEX_BITS: u32 = 16;

/// The encoded replies to one call.
#[derive(Default)]
pub struct Replies {
    bytes: Vec<u8>,
    spans: Vec<(NodeId, Range<usize>)>,
}

impl Replies {
    pub fn in_node_order(&mut self) -> impl Iterator<Item = (NodeId, &[u8])> {
        self.spans.sort_unstable_by_key(|(node, _)| *node);
        self.spans.iter().map(|(node, span)| (*node, &self.bytes[span.clone()]))
    }
}

#[derive(Default)]
struct Slot {
    number: u32,
    awaited: NodeSet,
    replies: Replies,
    error: Option<Error>,
    done: Arc<Event>,
}

#[derive(Default)]
struct Table {
    slots: Vec<Slot>,
    /// The most recently freed slot comes last. Slots are taken from there, while their cache lines are warm.
    free: Vec<usize>,
}

#[derive(Default)]
pub struct Calls(Mutex<Table>);

/// An open call.
pub struct Call {
    pub number: u32,
    /// Notified when the last reply or an error has come.
    pub done: Arc<Event>,
}

fn index_of(number: u32) -> usize {
    (number % (1 << INDEX_BITS)) as usize
}

impl Calls {
    pub fn open(&self, awaited: NodeSet) -> Result<Call, Error> {
        let mut table = lock(&self.0);
        let index = table.free.pop().unwrap_or(table.slots.len());
        if index == table.slots.len() {
            if index == 1 << INDEX_BITS {
                return Err(Error::Config(format!("more than {index} threads are waiting for replies")));
            }
            table.slots.push(Slot { number: index as u32, ..Slot::default() });
        }
        let slot = &mut table.slots[index];
        slot.awaited = awaited;
        Ok(Call { number: slot.number, done: Arc::clone(&slot.done) })
    }

    /// Records what `from` answered to call `number`.
    pub fn answer(&self, number: u32, from: NodeId, reply: Result<&[u8], Error>) {
        let mut table = lock(&self.0);
        let Some(slot) = table.slots.get_mut(index_of(number)) else { return };
        if slot.number != number || !slot.awaited.contains(from) {
            return;
        }
        match reply {
            Ok(bytes) => {
                let start = slot.replies.bytes.len();
                slot.replies.bytes.extend_from_slice(bytes);
                slot.replies.spans.push((from, start..start + bytes.len()));
                slot.awaited = slot.awaited.without(from);
            }
            Err(error) => (slot.awaited, slot.error) = (NodeSet::EMPTY, Some(error)),
        }
        if slot.awaited.is_empty() {
            slot.done.notify_soon();
        }
    }

    /// Ends every call that still awaits `peer`.
    pub fn fail(&self, peer: NodeId, error: &Error) {
        for slot in lock(&self.0).slots.iter_mut().filter(|slot| slot.awaited.contains(peer)) {
            (slot.awaited, slot.error) = (NodeSet::EMPTY, Some(error.clone()));
            slot.done.notify_soon();
        }
    }

    /// Frees the call's slot, first letting `read` see the replies if all have come.
    pub fn close<T>(&self, call: Call, read: impl FnOnce(&mut Replies) -> Result<T, Error>) -> Result<T, Error> {
        let mut table = lock(&self.0);
        let index = index_of(call.number);
        let slot = &mut table.slots[index];
        let result = match (slot.error.take(), slot.awaited.iter().next()) {
            (Some(error), _) => Err(error),
            (None, Some(node)) => Err(Error::Timeout { node }),
            (None, None) => read(&mut slot.replies),
        };
        slot.number = slot.number.wrapping_add(1 << INDEX_BITS);
        slot.awaited = NodeSet::EMPTY;
        slot.replies.bytes.clear();
        slot.replies.spans.clear();
        // The last reply may have come just after the waiter gave up.
        slot.done.consume();
        table.free.push(index);
        result
    }
}
