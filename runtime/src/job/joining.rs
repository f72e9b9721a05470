//! A process starts alone, and joins the other nodes when it first needs them.

use std::net::TcpListener;
use std::os::fd::{OwnedFd, RawFd};
use std::sync::atomic::Ordering::Relaxed;

use dex_comm::{Builder, Invitation, LocalMesh, Options, Transport};
use dex_dsm::{ForkedMemory, Frames, GUEST_PAGES, ORIGIN, PAGE_BYTES};

use super::assembly;
use super::family::Family;
use super::join::{self, Identity};
use super::nodes::{Started, connect_origin, start_timer};
use super::state::Job;
use crate::cluster::{BrokerReply, BrokerRequest, Settings, listen};
use crate::host::{
    SigSet, SoftLimits, datagram_pair, fail, is_readable_within, receive_datagram, send_datagram, set_host_mask,
    wait_at_most, warn_once,
};
use crate::origin::{DescriptorTable, DescriptorWindow};

/// A process that `is_founder` joins at once, so that a job whose hosts cannot meet fails at its start.
pub fn start_alone(
    job: &'static Job,
    settings: Settings,
    window: DescriptorWindow,
    forked_memory: Option<&ForkedMemory>,
    is_founder: bool,
) -> Started {
    let (settings, family) = (job.settings.set(settings), job.fixed.family.as_ref());
    let identity = Identity { id: ORIGIN, pid: std::process::id() as i32, lowest_descriptor: window.lowest };
    // A child without a family has no cap, as a native one has none.
    let cap_pages = family.map_or(GUEST_PAGES.end.0, |family| family.process_table.caps[0].load(Relaxed));
    let known_cap = (!is_founder).then_some(cap_pages * PAGE_BYTES as u64);
    // Only the protocol can keep to a cap, or tell a trace of pages.
    let may_be_unpaged =
        job.fixed.role.is_child() && settings.node_memory.is_none() && settings.tracing.descriptors() == 0;
    let make_frames = |lowest| match forked_memory {
        Some(forked_memory) => forked_memory.frames(lowest),
        None if may_be_unpaged => Frames::unpaged(lowest),
        None => Frames::new(lowest),
    };
    let memory = join::reserve_memory(&identity, settings, 1, known_cap, make_frames);
    let options = Options { lowest_descriptor: window.lowest, ..Options::default() };
    let endpoint = LocalMesh::new(1, Transport::Shm, options).and_then(|mesh| mesh.into_builder(ORIGIN).connect());
    memory.link.attach(endpoint.unwrap_or_else(|error| fail(format_args!("{error}"))));
    let node = join::make_node(&identity, settings, memory, job.node);
    let descriptors = window.close(memory);
    if let Some(family) = family.filter(|_| settings.topology.nodes > 1) {
        memory.link.set_connector(move || join_nodes(job, family, descriptors));
    }
    if let Some(family) = family.filter(|_| is_founder) {
        node.endpoint.join();
        family
            .process_table
            .caps
            .iter()
            .zip(memory.evictor.shares())
            .for_each(|(known, share)| known.store(share.cap, Relaxed));
    }
    Started { node, addresses: Vec::new(), descriptors }
}

/// It runs on whichever thread needs the nodes. The program's others go on computing, but their calls wait.
fn join_nodes(job: &'static Job, family: &Family, descriptors: DescriptorTable) {
    let (settings, mask) = (job.settings.expect(), set_host_mask(SigSet::ALL));
    let threads = || job.process.get().map(|process| process.threads.all()).unwrap_or_default();
    let no_calls = descriptors.gate().close(|| threads().iter().for_each(|thread| thread.interrupt()));
    let (limits, window) =
        (SoftLimits::borrow(), DescriptorWindow::beside_all_if_free(settings.descriptors_needed() + 1));
    if window.is_none() {
        warn_once("a process stays on the origin, since it has left no descriptors free; raise `ulimit -n`".into());
    }
    if let Some((builder, window)) = window.and_then(|window| Some((ask_for_nodes(settings, family, &window)?, window)))
    {
        let (endpoint, watch, readiness) = connect_origin(job, builder, job.node.memory);
        descriptors.extend(&window);
        watch.start(&endpoint, job.node.endpoint, settings);
        readiness.wait(&endpoint);
        limits.give_back();
        // A thread at the gate may hold a lock that the rest needs.
        drop(no_calls);
        job.node.memory.mappings.attach_peers(endpoint);
        start_timer(job.node.expect());
    } else {
        limits.give_back();
    }
    set_host_mask(mask);
}

/// `None` if the job is over.
fn ask_for_nodes(settings: &Settings, family: &Family, window: &DescriptorWindow) -> Option<Builder> {
    let listening = settings.cluster.as_ref().map(|cluster| {
        let address = cluster.origin_address.expect("the supervisor has told it");
        let (listener, port) = listen(cluster, ORIGIN, address).unwrap_or_else(|line| fail(format_args!("{line}")));
        (TcpListener::from(lift(window, listener)), port)
    });
    let (session, brokers_end) =
        datagram_pair().unwrap_or_else(|errno| fail(format_args!("cannot make a socket: {errno}")));
    let (session, pid) = (lift(window, session).into(), std::process::id() as i32);
    let request = BrokerRequest::Join {
        settings: Box::new(settings.clone()),
        pid,
        port: listening.as_ref().map_or(0, |it| it.1),
    };
    send_datagram(&family.control_socket, &request, &[brokers_end.into()]).ok()?;
    let timeout = settings.timeouts.start;
    if wait_at_most(timeout, |slice| is_readable_within(&session, slice).then_some(())).is_none() {
        fail(format_args!(
            "cannot start the nodes: dexrun-superv gives no answer for {timeout:.1?}; raise --start-timeout"
        ));
    }
    let (reply, descriptors) = receive_datagram(&session)?;
    family.session.get_or_init(|| session);
    let lowest: RawFd = window.lowest;
    Some(match (reply, listening) {
        (BrokerReply::Network(start), Some((listener, _))) => assembly::builder(&start, ORIGIN, listener, lowest),
        (BrokerReply::Local(description), _) => {
            Invitation { description, descriptors }.into_builder(join::mesh_options(settings, ORIGIN, lowest))
        }
        (BrokerReply::Refusal(cause), _) => fail(format_args!("{cause}")),
        (BrokerReply::Network(_), None) => unreachable!("only a job with several hosts is given addresses"),
    })
}

fn lift(window: &DescriptorWindow, descriptor: impl Into<OwnedFd>) -> OwnedFd {
    window.lift(descriptor).unwrap_or_else(|error| fail(format_args!("{error}; raise `ulimit -n`"))).into()
}
