//! Noticing silence. Each node pings those after it, over the transport that carries the pages.
//!
//! So every link is watched, and no node judges the origin, which job control may stop for as long as it likes. Agents
//! learn of the origin's loss from the supervisor's beats instead. Answers come from the service thread, which a
//! computing program cannot hold up.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Lane, MAX_NODES, Message, Mode, Request};
use dex_dsm::ORIGIN;

use super::SILENT_TICKS;
use crate::cluster::Settings;
use crate::host::{fail, spawn};
use crate::node::{Node, messages};

#[derive(Encode, Decode)]
struct Ping;
#[derive(Encode, Decode)]
struct Pong;
/// For `--check` to time.
#[derive(Encode, Decode)]
pub struct Echo;

messages! {
    64 "ping" Control Ping;
    65 "pong" Control Pong;
    66 "echo" Control Echo -> ();
}

pub struct PeerWatch {
    /// For each node, the pings since its last answer.
    unanswered: [AtomicU32; MAX_NODES],
}

impl PeerWatch {
    pub fn register(builder: &mut Builder) -> &'static Self {
        let watch: &Self = Box::leak(Box::new(Self { unanswered: [const { AtomicU32::new(0) }; MAX_NODES] }));
        // Here and below, a broken connection is the failure handler's to report.
        builder.on::<Ping>(Mode::Inline, |endpoint, incoming| drop(endpoint.post(incoming.from, &Pong)));
        builder.serve::<Echo>(Mode::Inline, |_, _, responder| drop(responder.reply(&())));
        builder.on::<Pong>(Mode::Inline, |_, incoming| watch.unanswered[incoming.from.index()].store(0, Relaxed));
        watch
    }

    pub fn start(&'static self, node: &'static Node, settings: &'static Settings) {
        let Some(cluster) = &settings.cluster else { return };
        let watched: Vec<_> = node.others().iter().filter(|peer| *peer > node.id).collect();
        // The origin speaks first, if it is cut off from the same node.
        let limit = SILENT_TICKS + u32::from(node.id != ORIGIN);
        let endpoint = Endpoint::clone(node.endpoint);
        spawn("dexrun-watch", move || {
            while !node.endpoint.has_left() {
                for peer in &watched {
                    if self.unanswered[peer.index()].fetch_add(1, Relaxed) >= limit {
                        fail(format_args!(
                            "lost {}: no answer for {:.1?}; check that host and the network, or raise --host-timeout",
                            settings.describe(*peer),
                            cluster.tick() * limit
                        ));
                    }
                    let _ = endpoint.post(*peer, &Ping);
                }
                std::thread::sleep(cluster.tick());
            }
        });
    }
}
