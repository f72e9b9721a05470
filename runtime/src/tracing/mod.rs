//! `--trace` and `DEX_LOG`; docs/tracing.md describes them.
//!
//! Every node records into a buffer of its own. The origin's [`collector`] fetches and merges the events, and gives
//! them to the file and to the [`log`].

mod collector;
mod log;
mod settings;

use dex_comm::{Builder, Message, NodeId, Observed};
use dex_dsm::TIME_BASE;
use dex_trace::recorder;
use dex_trace::{Category, Event, Name, record};

pub use collector::Collector;
pub use settings::{TraceOptions, Tracing};

use collector::TakeEvents;

impl Tracing {
    pub fn install_log(&self, id: NodeId) {
        log::install(id, self);
    }

    /// On every node, before it connects.
    pub fn register(&self, builder: &mut Builder) {
        collector::register(builder);
        if self.recorded().contains(Category::Messages) {
            builder.observe(record_frame);
        }
    }

    /// Once the node's clocks are set, and before the program can reach it.
    pub fn start_recording(&self) {
        if self.is_on() {
            recorder::start(self.recorded(), clock);
        }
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
