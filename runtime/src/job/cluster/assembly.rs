//! The origin's part in starting a cluster: it follows the supervisor's orders, as an agent does.

use std::net::{IpAddr, TcpListener};
use std::os::fd::RawFd;

use dex_comm::{Builder, MeshConfig, NodeId};
use dex_dsm::ORIGIN;

use super::wire::{self, Lines, Order, Start};
use super::{check, startup};
use crate::job::descriptors::Window;
use crate::job::ending::{self, Job};
use crate::job::supervisor::Supervisor;
use crate::job::{Settings, fail, join, origin};
use crate::signal::{SigSet, set_host_mask};

/// Starts the nodes on all hosts, and completes `settings`. The signals in `interrupts` may end the wait.
pub(in crate::job) fn assemble(
    job: &'static Job,
    settings: &mut Settings,
    window: &Window,
    unwanted: &[RawFd],
    interrupts: SigSet,
) -> Builder {
    let cluster = settings.cluster.clone().expect("the job has a cluster");
    let pid = std::process::id() as i32;
    let supervisor = Supervisor::detached(window, unwanted, |to_origin| startup::supervise(settings, &cluster, to_origin, pid))
        .unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
    let socket = &job.supervisor.get_or_init(|| supervisor).socket;
    let mut orders = Lines::new(socket);
    let mut listener = None;
    let mask = set_host_mask(SigSet::ALL.without(interrupts));
    let start = loop {
        match next_order(&mut orders) {
            Order::Surveyed(survey) => check::show_hosts(settings, &survey),
            Order::Listen(address) => {
                let (socket, port) =
                    listen(address, cluster.host_name(ORIGIN)).unwrap_or_else(|line| fail(format_args!("{line}")));
                listener = Some(socket);
                wire::send(socket, &port);
            }
            Order::Start(start) => break start,
            _ => {}
        }
    };
    set_host_mask(mask);
    origin::spawn("dexrun-hosts", move || {
        loop {
            next_order(&mut orders);
        }
    });
    *settings = start.settings.clone();
    if cluster.is_check {
        check::note_addresses(&start.addresses);
    }
    builder(&start, ORIGIN, listener.expect("the supervisor has asked for a port"), window.lowest)
}

fn next_order(orders: &mut Lines<'_>) -> Order {
    match orders.wait().and_then(|line| wire::decode(&line)) {
        Some(Order::Fail(line)) => ending::fail_as_told(line),
        Some(order) => order,
        None => ending::fail_as_told("lost the other hosts: the process dexrun-superv has been killed".into()),
    }
}

pub fn listen(address: IpAddr, host: &str) -> Result<(TcpListener, u16), String> {
    TcpListener::bind((address, 0))
        .and_then(|listener| listener.local_addr().map(|bound| (listener, bound.port())))
        .map_err(|error| format!("{host} cannot listen at {address} ({error}); choose a network with --interface"))
}

pub fn builder(start: &Start, node: NodeId, listener: TcpListener, lowest_descriptor: RawFd) -> Builder {
    let Start { settings, addresses, secret, .. } = start.clone();
    let config = MeshConfig { node, addresses, secret, transport: settings.transport };
    Builder::new(config, listener, join::mesh_options(&settings, node, lowest_descriptor))
}
