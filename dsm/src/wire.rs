//! Coherence messages on the wire. Each kind has a name of its own, which is how `--stats` counts them.

use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Error, Lane, Mode, NodeId, NodeSet};

use crate::address::PAGE_BYTES;
use crate::coherence::{Data, Demand, Message};
use crate::memory::Memory;
use crate::time_base::{Stamp, TIME_BASE};

const NAMES: [&str; 7] =
    ["page_request", "page_grant", "page_recall", "page_invalidate", "page_data", "page_ack", "page_done"];
const INVALIDATE: u8 = 3;
const DATA: u8 = 4;

#[derive(Encode, Decode)]
struct Stamped<const KIND: u8>(Stamp, Message);

impl<const KIND: u8> dex_comm::Message for Stamped<KIND> {
    const KIND: u8 = KIND;
    const NAME: &'static str = NAMES[KIND as usize];
    const LANE: Lane = if KIND == DATA { Lane::Bulk } else { Lane::Control };
}

pub(crate) fn register(builder: &mut Builder, memory: &'static Memory) {
    fn one<const KIND: u8>(builder: &mut Builder, memory: &'static Memory) {
        builder.on::<Stamped<KIND>>(Mode::Inline, move |_, incoming| {
            let Stamped(sent, message) = incoming.message;
            let expected = if let Message::Data(data) = message { data.mask.count() * PAGE_BYTES } else { 0 };
            if incoming.payload.len() != expected {
                memory.fail(format_args!("node {} sent a damaged page message", incoming.from));
            }
            TIME_BASE.observe(sent);
            memory.receive(incoming.from, message, incoming.payload);
        });
    }
    for register in [one::<0>, one::<1>, one::<2>, one::<3>, one::<4>, one::<5>, one::<6>] {
        register(builder, memory);
    }
}

pub(crate) fn send(endpoint: &Endpoint, to: NodeId, message: Message) -> Result<(), Error> {
    let now = TIME_BASE.stamp();
    match message {
        Message::Request(_) => endpoint.post(to, &Stamped::<0>(now, message)),
        Message::Grant { .. } => endpoint.post(to, &Stamped::<1>(now, message)),
        Message::Recall(recall) if recall.demand == Demand::Invalidate => {
            invalidate(endpoint, NodeSet::only(to), message)
        }
        Message::Recall(_) => endpoint.post(to, &Stamped::<2>(now, message)),
        Message::Data(data) => send_data(endpoint, to, data, |_| ()),
        Message::Ack { .. } => endpoint.post(to, &Stamped::<5>(now, message)),
        Message::Done { .. } => endpoint.post(to, &Stamped::<6>(now, message)),
    }
}

pub(crate) fn invalidate(endpoint: &Endpoint, to: NodeSet, message: Message) -> Result<(), Error> {
    endpoint.multicast(to, &Stamped::<INVALIDATE>(TIME_BASE.stamp(), message))
}

pub(crate) fn send_data(
    endpoint: &Endpoint,
    to: NodeId,
    data: Data,
    fill: impl FnOnce(&mut [u8]),
) -> Result<(), Error> {
    let message = Stamped::<DATA>(TIME_BASE.stamp(), Message::Data(data));
    endpoint.post_with(to, &message, data.mask.count() * PAGE_BYTES, fill)
}
