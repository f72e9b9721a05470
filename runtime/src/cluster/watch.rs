//! Noticing silence. Each node pings those after it, over the transport that carries the pages.
//!
//! So every link is watched, and no node judges the origin, which job control may stop for as long as it likes. Agents
//! learn of the origin's loss from the supervisor's beats instead. Answers come from the service thread, which a
//! computing program cannot hold up.
//!
//! On one machine only the origin pings. It can see there whether a silent node still uses CPU time, and waits for one that
//! does until the job is to end, since the machine may only be overloaded.

use std::sync::atomic::{AtomicI32, AtomicU32, Ordering::Relaxed};

use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Lane, MAX_NODES, Message, Mode, NodeId, Request};
use dex_dsm::{Link, ORIGIN};
use dex_lifecycle::{Failure, Witness};
use nix::sys::time::TimeSpec;
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

use super::timeouts::SILENT_TICKS;
use crate::cluster::Settings;
use crate::host::{fail_with, is_closing, spawn};
use crate::node::messages;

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
    /// Of the nodes that are ready, if the job has one machine.
    pids: [AtomicI32; MAX_NODES],
}

impl PeerWatch {
    pub fn register(builder: &mut Builder) -> &'static Self {
        let (unanswered, pids) = ([const { AtomicU32::new(0) }; MAX_NODES], [const { AtomicI32::new(0) }; MAX_NODES]);
        let watch: &Self = Box::leak(Box::new(Self { unanswered, pids }));
        // Here and below, a broken connection is the failure handler's to report.
        builder.on::<Ping>(Mode::Inline, |endpoint, incoming| drop(endpoint.post(incoming.from, &Pong)));
        builder.serve::<Echo>(Mode::Inline, |_, _, responder| drop(responder.reply(&())));
        builder.on::<Pong>(Mode::Inline, |_, incoming| watch.unanswered[incoming.from.index()].store(0, Relaxed));
        watch
    }

    pub fn note_local_node(&self, node: NodeId, pid: i32) {
        self.pids[node.index()].store(pid, Relaxed);
    }

    fn cpu_time(&self, node: NodeId) -> Option<TimeSpec> {
        let pid = Some(self.pids[node.index()].load(Relaxed)).filter(|pid| *pid != 0)?;
        clock_getcpuclockid(Pid::from_raw(pid)).and_then(clock_gettime).ok()
    }

    /// `link` tells when the process has left the nodes of `endpoint`.
    pub fn start(&'static self, endpoint: &Endpoint, link: &'static Link, settings: &'static Settings) {
        let (own, endpoint, tick) = (endpoint.node(), endpoint.clone(), settings.timeouts.tick());
        let is_watched = |peer: &NodeId| *peer > own && (own == ORIGIN || settings.cluster.is_some());
        let mut watched: Vec<_> = endpoint.peers().iter().filter(is_watched).map(|peer| (peer, None)).collect();
        if watched.is_empty() {
            return;
        }
        // The origin speaks first, if it is cut off from the same node.
        let limit = SILENT_TICKS + u32::from(own != ORIGIN);
        spawn("dexrun-watch", move || {
            loop {
                std::thread::sleep(tick);
                if link.has_left() {
                    return;
                }
                for (peer, last_cpu_time) in &mut watched {
                    let (unanswered, cpu_time) = (&self.unanswered[peer.index()], self.cpu_time(*peer));
                    if std::mem::replace(last_cpu_time, cpu_time) != cpu_time && !is_closing() {
                        unanswered.store(0, Relaxed);
                    }
                    if unanswered.fetch_add(1, Relaxed) >= limit {
                        fail_with(silence(*peer, own, settings));
                    }
                    let _ = endpoint.post(*peer, &Ping);
                }
            }
        });
    }
}

fn silence(node: NodeId, asker: NodeId, settings: &Settings) -> Failure {
    let cure =
        if settings.cluster.is_some() { "check that host and the network" } else { "let nothing stop its process" };
    // The origin may still hear it, and then the fault lies between these two.
    let to = if asker == ORIGIN { String::new() } else { format!(" to {}", settings.describe(asker)) };
    let cause = format!("no answer{to} for {:.1?}; {cure}, or raise --host-timeout", settings.timeouts.silence());
    Failure::LostNode { node, witness: Witness::Silence, cause }
}
