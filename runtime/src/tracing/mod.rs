//! `--trace`, `DEX_LOG` and the SIGUSR1 dump; docs/tracing.md describes them.
//!
//! Every node records into a buffer of its own. The origin's [`collector`] fetches and merges the events, and gives
//! them to the file and to the [`log`].

mod collector;
mod dump;
mod log;
mod settings;

use dex_comm::{Builder, Lane, Message, NodeId, Observed, Request};
use dex_dsm::TIME_BASE;
use dex_trace::recorder::{self, Batch};
use dex_trace::{Category, Event, Name, record};

pub use collector::{finish, start};
pub use settings::{TraceOptions, Tracing};

use collector::TakeEvents;
use dump::{DescribeWaits, DumpLine};

use crate::node::Node;

impl Message for TakeEvents {
    const KIND: u8 = 96;
    const NAME: &'static str = "trace_events";
    const LANE: Lane = Lane::Bulk;
}

impl Request for TakeEvents {
    type Reply = Batch;
}

impl Message for DescribeWaits {
    const KIND: u8 = 97;
    const NAME: &'static str = "describe_waits";
    const LANE: Lane = Lane::Bulk;
}

impl Request for DescribeWaits {
    type Reply = Vec<String>;
}

impl Message for DumpLine {
    const KIND: u8 = 98;
    const NAME: &'static str = "dump_line";
}

/// On every node, before it connects.
pub fn register(builder: &mut Builder, id: NodeId, tracing: &Tracing) {
    log::install(id, tracing);
    collector::register(builder);
    dump::register(builder);
    if tracing.recorded().contains(Category::Messages) {
        builder.observe(record_frame);
    }
}

/// On a node other than the origin, once its clocks are set and before the program can reach it.
pub fn join(node: &'static Node) {
    start_recording(&node.settings.tracing);
    dump::listen(node);
}

fn start_recording(tracing: &Tracing) {
    if tracing.is_on() {
        recorder::start(tracing.recorded(), clock);
    }
}

fn clock() -> u64 {
    TIME_BASE.stamp().0 as u64
}

fn record_frame(frame: Observed) {
    if frame.name != TakeEvents::NAME {
        record(Category::Messages, || {
            let (peer, name, reply) = (frame.peer.index() as u8, Name(frame.name.into()), frame.is_reply);
            match frame.is_outgoing {
                true => Event::Message { to: peer, name, reply, bytes: frame.bytes as u32 },
                false => Event::Receipt { from: peer, name, reply },
            }
        });
    }
}
