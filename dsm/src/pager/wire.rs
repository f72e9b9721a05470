//! Coherence messages on the wire. Each kind has a name of its own, which is how `--stats` counts them.

use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Error, Lane, Mode, NodeId, NodeSet};

use super::Pager;
use crate::address::PAGE_BYTES;
use crate::coherence::Message;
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

#[derive(Encode, Decode)]
struct Stamped<const KIND: u8>(Stamp, Message);

impl<const KIND: u8> dex_comm::Message for Stamped<KIND> {
    const KIND: u8 = KIND;
    const NAME: &'static str = NAMES[KIND as usize];
    const LANE: Lane = if KIND == DATA || KIND == HANDOFF { Lane::Bulk } else { Lane::Control };
}

pub(crate) fn register(builder: &mut Builder, pager: &'static Pager) {
    fn one<const KIND: u8>(builder: &mut Builder, pager: &'static Pager) {
        builder.on::<Stamped<KIND>>(Mode::Inline, move |_, incoming| {
            let Stamped(sent, message) = incoming.message;
            if incoming.payload.len() != payload_len(&message) {
                pager.link.fail(format_args!("node {} sent a damaged page message", incoming.from));
            }
            TIME_BASE.observe(sent);
            pager.receive(incoming.from, message, incoming.payload);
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
    fill: impl FnOnce(&mut [u8]),
) -> Result<(), Error> {
    let now = TIME_BASE.stamp();
    match message {
        Message::Request(_) => endpoint.post(to, &Stamped::<0>(now, message)),
        Message::Grant { .. } => endpoint.post(to, &Stamped::<1>(now, message)),
        Message::Recall(_) => endpoint.post(to, &Stamped::<2>(now, message)),
        Message::Data(_) => endpoint.post_with(to, &Stamped::<DATA>(now, message), payload_len(&message), fill),
        Message::Ack { .. } => endpoint.post(to, &Stamped::<5>(now, message)),
        Message::Done { .. } => endpoint.post(to, &Stamped::<6>(now, message)),
        Message::Evict { .. } => endpoint.post(to, &Stamped::<7>(now, message)),
        Message::Handoff(_) => endpoint.post_with(to, &Stamped::<HANDOFF>(now, message), payload_len(&message), fill),
    }
}

pub(crate) fn invalidate(endpoint: &Endpoint, to: NodeSet, message: Message) -> Result<(), Error> {
    endpoint.multicast(to, &Stamped::<INVALIDATE>(TIME_BASE.stamp(), message))
}

fn payload_len(message: &Message) -> usize {
    message.contents().map_or(0, |pages| pages.mask.count() * PAGE_BYTES)
}
