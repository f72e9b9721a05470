//! The origin starts the other nodes, and connects to them.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dex_comm::{Builder, Endpoint, Event, LocalMesh, Mode};
use dex_dsm::{Memory, ORIGIN};

use super::join::{self, Identity};
use super::messages::{Failed, ReadClocks, Ready};
use super::state::Job;
use super::{assembly, clocks, dump};
use crate::cluster::{PeerWatch, Settings, Supervisor, fallback_line};
use crate::host::{SigSet, fail, say, schedule_as_urgent, spawn};
use crate::node::{Node, sent};
use crate::origin::{DescriptorTable, DescriptorWindow, Process};

/// A job whose nodes are all ready.
pub(super) struct Started {
    pub node: &'static Node,
    /// Of each node, if they are on several hosts.
    pub addresses: Vec<SocketAddr>,
    pub descriptors: DescriptorTable,
}

/// The supervisor closes `unwanted`, and `interrupts` may end the wait for other hosts.
pub(super) fn start_nodes(
    job: &'static Job,
    mut settings: Settings,
    window: DescriptorWindow,
    unwanted: &[RawFd],
    interrupts: SigSet,
) -> Started {
    let (builder, addresses) = match settings.cluster {
        Some(_) => assembly::assemble(job, &mut settings, &window, unwanted, interrupts),
        None => (start_local_nodes(job, &settings, &window, unwanted), Vec::new()),
    };
    let settings = job.settings.set(settings);
    let identity = Identity { id: ORIGIN, pid: std::process::id() as i32, lowest_descriptor: window.lowest };
    let memory = join::reserve_memory(&identity, settings, settings.topology.nodes, None, dex_dsm::Frames::new);
    let (endpoint, watch, readiness) = connect_origin(job, builder, memory);
    memory.link.attach(endpoint);
    let node = join::make_node(&identity, settings, memory, job.node);
    watch.start(node.endpoint, node.endpoint, settings);
    job.start_helpers();
    start_timer(node);
    readiness.wait(node.endpoint);
    Started { node, addresses, descriptors: window.close(memory) }
}

/// The nodes that can take pages and threads.
#[derive(Default)]
pub(super) struct Readiness(AtomicUsize, Event);

impl Readiness {
    /// The watch must have started, which ends the job if a node stays silent.
    pub fn wait(&self, endpoint: &Endpoint) {
        while self.0.load(SeqCst) + 1 < endpoint.nodes() {
            endpoint.wait(&self.1, None);
        }
    }
}

pub(super) fn connect_origin(
    job: &'static Job,
    mut builder: Builder,
    memory: &'static Memory,
) -> (Endpoint, &'static PeerWatch, &'static Readiness) {
    let (settings, readiness): (_, &Readiness) = (job.settings.expect(), Box::leak(Box::default()));
    let watch = PeerWatch::register(&mut builder);
    builder.on::<Ready>(Mode::Inline, move |_, incoming| {
        if settings.cluster.is_none() {
            watch.note_local_node(incoming.from, incoming.message.pid);
        }
        readiness.0.fetch_add(1, SeqCst);
        readiness.1.notify();
    });
    builder.serve::<ReadClocks>(Mode::Inline, |_, _, responder| sent(responder.reply(&clocks::read())));
    builder.on::<Failed>(Mode::Inline, |_, incoming| {
        // Nodes that have been left are ended one by one, and the last may see the first go.
        if !memory.link.has_left() {
            job.fail_soon(incoming.message.0);
        }
    });
    job.reports.register(&mut builder);
    Process::register_handlers(&mut builder, job.process);
    dump::register(&mut builder, job.node, Some(job.process));
    let endpoint = join::connect(builder, settings, memory, job.node, |peer, failure| {
        job.reports.note_lost(peer);
        job.fail_soon(failure);
    });
    if let Some((culprit, cause)) = endpoint.fallback_cause().filter(|_| !job.fixed.role.is_child()) {
        say(format_args!("{}", fallback_line(&settings.describe(culprit), cause)));
    }
    (endpoint, watch, readiness)
}

pub(super) fn start_timer(node: &'static Node) {
    if node.topology.nodes > 1 {
        spawn("dexrun-timer", || {
            schedule_as_urgent();
            node.memory.pager.run_timer()
        });
    }
}

fn start_local_nodes(job: &Job, settings: &Settings, window: &DescriptorWindow, unwanted: &[RawFd]) -> Builder {
    let (nodes, options) = (settings.topology.nodes, join::mesh_options(settings, ORIGIN, window.lowest));
    let mut mesh = LocalMesh::new(nodes, settings.network.transport, options)
        .unwrap_or_else(|error| fail(format_args!("{error}")));
    if nodes > 1 {
        let pid = std::process::id() as i32;
        let serve = |id, builder| join::run_node(id, builder, settings.clone(), pid, None);
        let started = Supervisor::start(mesh, nodes, window, unwanted, serve);
        let (supervisor, rest) =
            started.unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
        job.supervisor.get_or_init(|| supervisor);
        mesh = rest;
    }
    mesh.into_builder(ORIGIN)
}
