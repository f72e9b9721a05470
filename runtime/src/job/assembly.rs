//! The origin's part in starting a cluster: it follows the supervisor's orders, as an agent does.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::RawFd;

use dex_comm::{Builder, MeshConfig, NodeId};
use dex_dsm::ORIGIN;

use super::ending::Job;
use super::{check, join};
use crate::cluster::wire::{self, Lines, Order, Start};
use crate::cluster::{Settings, Supervisor, listen, supervise};
use crate::host::{SigSet, fail, say, set_host_mask, signal_self, spawn};
use crate::origin::DescriptorWindow;

/// Starts the nodes on all hosts, completes `settings`, and gives their addresses. The signals in `interrupts` may end
/// the wait.
pub(super) fn assemble(
    job: &'static Job,
    settings: &mut Settings,
    window: &DescriptorWindow,
    unwanted: &[RawFd],
    interrupts: SigSet,
) -> (Builder, Vec<SocketAddr>) {
    let cluster = settings.cluster.clone().expect("the job has a cluster");
    let pid = std::process::id() as i32;
    let supervisor =
        Supervisor::detached(window, unwanted, |to_origin| supervise(settings, &cluster, to_origin, pid, None))
            .unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
    let socket = &job.supervisor.get_or_init(|| supervisor).socket;
    let mut orders = Lines::new(socket);
    let mut listener = None;
    let mask = set_host_mask(SigSet::ALL.without(interrupts));
    let start = loop {
        match next_order(job, &mut orders) {
            Order::Surveyed(survey) => check::show_hosts(settings, &survey),
            Order::Listen(address) => {
                let (bound, port) =
                    listen(&cluster, ORIGIN, address).unwrap_or_else(|line| fail(format_args!("{line}")));
                listener = Some(bound);
                wire::send(socket, &port);
            }
            Order::Start(start) => break start,
            _ => {}
        }
    };
    set_host_mask(mask);
    follow(job, orders);
    *settings = start.settings.clone();
    (builder(&start, ORIGIN, listener.expect("the supervisor has asked for a port"), window.lowest), start.addresses)
}

/// For a supervisor that is a broker. One that is just starting on several hosts has `unsettled` settings to complete, and
/// the signals that come with those may end the wait.
pub(super) fn follow_broker(job: &'static Job, supervisor: Supervisor, unsettled: Option<(&mut Settings, SigSet)>) {
    let mut orders = Lines::new(&job.supervisor.get_or_init(|| supervisor).socket);
    if let Some((settings, interrupts)) = unsettled {
        let mask = set_host_mask(SigSet::ALL.without(interrupts));
        *settings = loop {
            if let Order::Settled(settled) = next_order(job, &mut orders) {
                break *settled;
            }
        };
        set_host_mask(mask);
    }
    follow(job, orders);
}

fn follow(job: &'static Job, mut orders: Lines<'static>) {
    spawn("dexrun-hosts", move || {
        loop {
            next_order(job, &mut orders);
        }
    });
}

/// Carries out those that need no context, and gives the next that does.
fn next_order(job: &Job, orders: &mut Lines<'_>) -> Order {
    loop {
        match orders.wait().and_then(|line| wire::decode(&line)) {
            Some(Order::Fail(line)) => job.fail_as_told(line),
            Some(Order::Remark(line)) => say(format_args!("{line}")),
            Some(Order::Relay(signal)) => relay(job, signal),
            Some(order) => return order,
            None => job.fail_as_told("lost the other hosts: the process dexrun-superv has been killed".into()),
        }
    }
}

/// Before the program runs, the signal stays pending for it.
fn relay(job: &Job, signal: i32) {
    match job.process.get() {
        Some(process) => spawn("dexrun-relay", move || {
            process.checkpointing.inspect(|it| it.note_outside_signal(signal));
            process.relay.relay(signal)
        }),
        None => signal_self(signal),
    }
}

/// The whole life of a node that an agent has started.
pub(super) fn run_node(start: &Start, node: NodeId, listener: TcpListener) -> ! {
    join::run_node(node, builder(start, node, listener, 0), start.settings.clone(), start.origin_pid)
}

pub(super) fn builder(start: &Start, node: NodeId, listener: TcpListener, lowest_descriptor: RawFd) -> Builder {
    let Start { settings, addresses, secret, .. } = start.clone();
    let config = MeshConfig { node, addresses, secret, transport: settings.network.transport };
    Builder::new(config, listener, join::mesh_options(&settings, node, lowest_descriptor))
}
