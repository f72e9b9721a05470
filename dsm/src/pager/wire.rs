//! Coherence messages on the wire. Each kind has a name of its own, which is how `--stats` counts them.

use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Error, Lane, Mode, NodeId, NodeSet};

use super::Pager;
use crate::address::PAGE_BYTES;
use crate::coherence::Message;
use crate::frames::chunk_cache::Digest;
use crate::time_base::{Stamp, TIME_BASE};

const NAMES: [&str; 9] = [
    "page_request",
    "page_grant",
    "page_recall",
    "page_invalidate",
    "page_data",
    "page_ack",
    "page_done",
    "page_evict",
    "page_bequest",
];
const INVALIDATE: u8 = 3;
const DATA: u8 = 4;
const HANDOFF: u8 = 8;

/// The digest is an [offer](super::cached), or stands for the contents.
#[derive(Encode, Decode)]
struct Stamped<const KIND: u8>(Stamp, Message, Option<Digest>);

impl<const KIND: u8> dex_comm::Message for Stamped<KIND> {
    const KIND: u8 = KIND;
    const NAME: &'static str = NAMES[KIND as usize];
    const LANE: Lane = if KIND == DATA || KIND == HANDOFF { Lane::Bulk } else { Lane::Control };
}

pub(crate) fn register(builder: &mut Builder, pager: &'static Pager) {
    fn one<const KIND: u8>(builder: &mut Builder, pager: &'static Pager) {
        builder.on::<Stamped<KIND>>(Mode::Inline, move |_, incoming| {
            let Stamped(sent, message, digest) = incoming.message;
            if incoming.payload.len() != payload_len(&message, digest) {
                pager.link.fail(format_args!("node {} sent a damaged page message", incoming.from));
            }
            TIME_BASE.observe(sent);
            pager.receive(incoming.from, message, digest, incoming.payload);
        });
    }
    for register in [one::<0>, one::<1>, one::<2>, one::<3>, one::<4>, one::<5>, one::<6>, one::<7>, one::<8>] {
        register(builder, pager);
    }
}

/// `fill` composes the contents of the pages, if the message has any.
pub(crate) fn send(
    endpoint: &Endpoint,
    to: NodeId,
    message: Message,
    digest: Option<Digest>,
    fill: impl FnOnce(&mut [u8]),
) -> Result<(), Error> {
    let (now, len) = (TIME_BASE.stamp(), payload_len(&message, digest));
    match message {
        Message::Request(_) => endpoint.post(to, &Stamped::<0>(now, message, digest)),
        Message::Grant { .. } => endpoint.post(to, &Stamped::<1>(now, message, digest)),
        Message::Recall(_) => endpoint.post(to, &Stamped::<2>(now, message, digest)),
        Message::Data(_) => endpoint.post_with(to, &Stamped::<DATA>(now, message, digest), len, fill),
        Message::Ack { .. } => endpoint.post(to, &Stamped::<5>(now, message, digest)),
        Message::Done { .. } => endpoint.post(to, &Stamped::<6>(now, message, digest)),
        Message::Evict { .. } => endpoint.post(to, &Stamped::<7>(now, message, digest)),
        Message::Handoff(_) => endpoint.post_with(to, &Stamped::<HANDOFF>(now, message, digest), len, fill),
    }
}

pub(crate) fn invalidate(endpoint: &Endpoint, to: NodeSet, message: Message) -> Result<(), Error> {
    endpoint.multicast(to, &Stamped::<INVALIDATE>(TIME_BASE.stamp(), message, None))
}

fn payload_len(message: &Message, digest: Option<Digest>) -> usize {
    message.contents().filter(|_| digest.is_none()).map_or(0, |pages| pages.mask.count() * PAGE_BYTES)
}
