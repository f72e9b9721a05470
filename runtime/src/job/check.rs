//! `--check`: what each host offers, and then how fast its nodes answer in a job without a program.

use std::io::Write;

use std::time::{Duration, Instant};

use dex_comm::{NodeId, Transport};
use dex_dsm::ORIGIN;

use super::ending::Job;
use super::start::{INTERRUPTS, Started, start_nodes};
use super::stats::Stats;
use crate::cluster::{Echo, Facts, HostVerdict, Settings, own_host_name};
use crate::host::{Ending, SigSet, adopt_runtime_limits, fail, set_host_mask, table};
use crate::node::Node;
use crate::origin::DescriptorWindow;
use crate::origin::Lifecycle;

const MOST_ROUND_TRIPS: usize = 1000;
const MOST_TIME_PER_NODE: Duration = Duration::from_millis(200);

pub fn check(mut settings: Settings) -> ! {
    adopt_runtime_limits();
    let interrupts = INTERRUPTS.without(set_host_mask(SigSet::ALL));
    let window = DescriptorWindow::with_room_for(settings.descriptors_needed());
    let errors = std::os::fd::AsFd::as_fd(&std::io::stderr()).try_clone_to_owned().and_then(|copy| window.lift(copy));
    let job = Job::begin(errors.ok(), None, Stats::default(), false);
    match &mut settings.cluster {
        Some(cluster) => cluster.is_check = true,
        None => show_hosts(&settings, &[Ok(Facts::gather(&settings))]),
    }
    let started = start_nodes(job, settings, window, &[], interrupts);
    show_nodes(&job.settings, &started);
    job.end(Ending::Exit(0))
}

fn host_name(settings: &Settings, node: NodeId) -> String {
    match &settings.cluster {
        Some(cluster) => cluster.host_name(node).into(),
        None => own_host_name(),
    }
}

/// Ends the check if a host cannot take part.
pub fn show_hosts(settings: &Settings, survey: &[Result<Facts, String>]) {
    let titles = "HOST,KERNEL,CPUS,SYSCALL TRAPS,USERFAULTFD,ADDRESS SPACE,PROCESSOR,OPEN FILES,LOCKED MEMORY,RDMA";
    let (mut rows, mut remarks, mut unfit) = (Vec::new(), Vec::new(), Vec::new());
    for (index, facts) in survey.iter().enumerate() {
        let name = host_name(settings, NodeId::new(index));
        let problems = match facts {
            Ok(facts) => {
                let origin = survey[0].as_ref().unwrap_or(facts);
                rows.push(host_row(&name, facts, origin));
                if let Some(Err(cause)) = facts.rdma.as_ref().filter(|_| settings.network.transport != Transport::Rdma)
                {
                    remarks.push(format!("note: {name}: {cause}\n"));
                }
                facts
                    .problems(origin, settings.network.transport)
                    .iter()
                    .map(|problem| format!("{name}: {problem}"))
                    .collect()
            }
            Err(line) => {
                rows.push(vec![name.clone(), "unreachable".into()]);
                vec![line.clone()]
            }
        };
        remarks.extend(problems.iter().map(|problem| format!("problem: {problem}\n")));
        unfit.extend((!problems.is_empty()).then_some(name));
    }
    print(&(table(titles, &rows) + &remarks.concat()));
    if !unfit.is_empty() {
        fail(format_args!("a job cannot run on {}; the lines marked `problem` give the cures", unfit.join(", ")));
    }
}

fn host_row(name: &str, facts: &Facts, origin: &Facts) -> Vec<String> {
    let mark = |verdict: &HostVerdict| if verdict.is_ok() { "ok" } else { "PROBLEM" }.to_string();
    vec![
        name.into(),
        facts.kernel.clone(),
        facts.cpus.to_string(),
        mark(&facts.traps),
        mark(&facts.faults),
        mark(&facts.address_space),
        mark(&facts.processor.check_against(&origin.processor)),
        facts.descriptors.to_string(),
        match facts.locked_bytes {
            libc::RLIM_INFINITY => "unlimited".into(),
            bytes => format!("{} KiB", bytes >> 10),
        },
        facts.rdma.clone().and_then(Result::ok).unwrap_or_else(|| "none".into()),
    ]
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
    while times.is_empty() || (times.len() < MOST_ROUND_TRIPS && started.elapsed() < MOST_TIME_PER_NODE) {
        let sent = Instant::now();
        origin.request(to, &Echo);
        times.push(sent.elapsed());
    }
    times.sort();
    times[times.len() / 2]
}

fn print(text: &str) {
    if let Err(error) = std::io::stdout().write_all(text.as_bytes()) {
        fail(format_args!("cannot print the table: {error}"));
    }
}
