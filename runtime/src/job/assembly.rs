//! The origin's part in starting a cluster: it follows the supervisor's orders, as an agent does.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::RawFd;

use dex_comm::{Builder, MeshConfig, NodeId};
use dex_dsm::{ChunkCache, ORIGIN};

use super::state::Job;
use super::{join, survey};
use crate::cluster::wire::{self, Heard, Lines, Order, Start};
use crate::cluster::{Settings, Supervisor, listen, start_supervisor};
use crate::durations::HELPER_TIMEOUT;
use crate::host::{SigSet, fail, say, set_host_mask, signal_self, spawn, wait_at_most};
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
    let supervisor = start_supervisor(settings, window, unwanted, pid, None)
        .unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
    let socket = &job.supervisor.get_or_init(|| supervisor).socket;
    let mut orders = Lines::new(socket);
    let mut listener = None;
    let mask = set_host_mask(SigSet::ALL.without(interrupts));
    let start = loop {
        match next_order(job, &mut orders, true) {
            Order::Surveyed(survey) => survey::show_hosts(settings, &survey),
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
            if let Order::Settled(settled) = next_order(job, &mut orders, true) {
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
            next_order(job, &mut orders, false);
        }
    });
}

/// Carries out those that need no context, and gives the next that does. While the job `is_starting`, the supervisor speaks
/// whenever a host does.
fn next_order(job: &Job, orders: &mut Lines<'_>, is_starting: bool) -> Order {
    let lost = |state: &str| format!("lost the other hosts: the process dexrun-superv {state}").into();
    let mut hear = |slice| Some(orders.next(slice, None)).filter(|heard| !matches!(heard, Heard::Nothing));
    loop {
        let heard = match is_starting {
            true => wait_at_most(job.fixed.requested.timeouts.start + HELPER_TIMEOUT, |slice| hear(Some(slice))),
            false => hear(None),
        };
        let order = match heard {
            Some(Heard::Line(line)) => wire::decode(&line),
            Some(_) => None,
            None => job.fail_as_told(lost("does not answer")),
        };
        match order {
            Some(Order::Fail(failure)) => job.fail_as_told(failure),
            Some(Order::Remark(line)) => say(format_args!("{line}")),
            Some(Order::Relay(signal)) => relay(job, signal),
            Some(order) => return order,
            None => job.fail_as_told(lost("has been killed")),
        }
    }
}

/// Before the program runs, the signal stays pending for it.
pub(super) fn relay(job: &Job, signal: i32) {
    match job.process.get() {
        Some(process) => spawn("dexrun-relay", move || {
            process.board().inspect(|it| it.note_outside_signal(signal));
            process.relay.relay(signal)
        }),
        None => signal_self(signal),
    }
}

/// The whole life of a node that an agent has started.
pub(super) fn run_node(start: &Start, node: NodeId, listener: TcpListener, cache: Option<ChunkCache>) -> ! {
    join::run_node(node, builder(start, node, listener, 0), start.settings.clone(), start.origin_pid, cache)
}

pub(super) fn builder(start: &Start, node: NodeId, listener: TcpListener, lowest_descriptor: RawFd) -> Builder {
    let Start { settings, addresses, secret, .. } = start.clone();
    let config = MeshConfig { node, addresses, secret, transport: settings.network.transport };
    Builder::new(config, listener, join::mesh_options(&settings, node, lowest_descriptor))
}
