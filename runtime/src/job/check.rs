//! `--check`: what each host offers, and then how fast its nodes answer in a job without a program.

use std::time::{Duration, Instant};

use dex_comm::NodeId;
use dex_dsm::ORIGIN;
use dex_lifecycle::{Ending, Role};

use super::nodes::{Started, start_nodes};
use super::state::{Fixed, Job};
use super::survey::{host_name, print, show_hosts};
use crate::cluster::{Echo, Facts, Settings};
use crate::durations::CHECK_TIME_PER_NODE;
use crate::host::{SigSet, adopt_runtime_limits, set_error_stream, set_host_mask, table};
use crate::node::Node;
use crate::origin::{DescriptorWindow, JobControl};

const MOST_ROUND_TRIPS: usize = 1000;

pub fn check(mut settings: Settings) -> ! {
    adopt_runtime_limits();
    let interrupts = SigSet::INTERRUPTS.without(set_host_mask(SigSet::ALL));
    let window = DescriptorWindow::with_room_for(settings.descriptors_needed());
    let errors = std::os::fd::AsFd::as_fd(&std::io::stderr()).try_clone_to_owned().and_then(|copy| window.lift(copy));
    set_error_stream(errors.ok());
    let job = Job::begin(Fixed::new(Role::Program, settings.clone()));
    match &mut settings.cluster {
        Some(cluster) => cluster.is_check = true,
        None => show_hosts(&settings, &[Ok(Facts::gather(&settings, 0))]),
    }
    let started = start_nodes(job, settings, window, &[], interrupts);
    show_nodes(&job.settings, &started);
    job.end(Ending::Exit(0))
}

fn show_nodes(settings: &Settings, Started { node: origin, addresses, .. }: &Started) {
    let row = |id: NodeId| {
        vec![
            id.to_string(),
            host_name(settings, id),
            settings.topology.cpus_of(id).len().to_string(),
            origin.endpoint.transport().to_string(),
            addresses.get(id.index()).map_or("local".into(), |address| address.ip().to_string()),
            if id == ORIGIN {
                "origin".into()
            } else {
                format!("{:.1} us", round_trip(origin, id).as_secs_f64() * 1e6)
            },
        ]
    };
    let rows: Vec<_> = (0..settings.topology.nodes).map(NodeId::new).map(row).collect();
    print(&format!("\n{}", table("NODE,HOST,CPUS,TRANSPORT,ADDRESS,ROUND TRIP", &rows)));
}

/// The median, for a small request to an idle node.
fn round_trip(origin: &Node, to: NodeId) -> Duration {
    let (started, mut times) = (Instant::now(), Vec::new());
    while times.is_empty() || (times.len() < MOST_ROUND_TRIPS && started.elapsed() < CHECK_TIME_PER_NODE) {
        let sent = Instant::now();
        origin.request(to, &Echo);
        times.push(sent.elapsed());
    }
    times.sort();
    times[times.len() / 2]
}
