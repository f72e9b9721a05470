//! `--check`: what each host offers, and then how fast its nodes answer in a job without a program.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use dex_comm::{NodeId, Transport};
use dex_dsm::ORIGIN;

use super::facts::{Facts, Verdict};
use super::watch::Echo;
use crate::job::descriptors::Window;
use crate::job::ending::{self, Job};
use crate::job::stats::Stats;
use crate::job::{Ending, Settings, fail, launch, origin};
use crate::node::{Node, node};
use crate::signal::{SigSet, set_host_mask};

const MOST_ROUND_TRIPS: usize = 1000;
const MOST_TIME_PER_NODE: Duration = Duration::from_millis(200);

static ADDRESSES: OnceLock<Vec<SocketAddr>> = OnceLock::new();

pub fn check(mut settings: Settings) -> ! {
    launch::adopt_runtime_limits();
    let interrupts = origin::INTERRUPTS.without(set_host_mask(SigSet::ALL));
    let window = Window::choose(&settings);
    let errors = std::os::fd::AsFd::as_fd(&std::io::stderr()).try_clone_to_owned().and_then(|copy| window.lift(copy));
    let job = Job::install(errors.ok(), None, Stats::default());
    match &mut settings.cluster {
        Some(cluster) => cluster.is_check = true,
        None => show_hosts(&settings, &[Ok(Facts::gather(&settings))]),
    }
    origin::bring_up(job, &mut settings, window, &[], interrupts);
    show_nodes(node());
    ending::end(Ending::Exit(0))
}

pub fn note_addresses(addresses: &[SocketAddr]) {
    ADDRESSES.get_or_init(|| addresses.to_vec());
}

fn host_name(settings: &Settings, node: NodeId) -> String {
    match &settings.cluster {
        Some(cluster) => cluster.host_name(node).into(),
        None => super::options::own_host_name(),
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
                if let Some(Err(cause)) = facts.rdma.as_ref().filter(|_| settings.transport != Transport::Rdma) {
                    remarks.push(format!("note: {name}: {cause}\n"));
                }
                facts.problems(origin, settings.transport).iter().map(|problem| format!("{name}: {problem}")).collect()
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
    let mark = |verdict: &Verdict| if verdict.is_ok() { "ok" } else { "PROBLEM" }.to_string();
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

fn show_nodes(origin: &Node) {
    let settings = &origin.settings;
    let row = |id: NodeId| {
        vec![
            id.to_string(),
            host_name(settings, id),
            settings.topology.cpus_per_node.to_string(),
            settings.transport.to_string(),
            ADDRESSES.get().map_or("local".into(), |addresses| addresses[id.index()].ip().to_string()),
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

fn table(titles: &str, rows: &[Vec<String>]) -> String {
    let titles: Vec<_> = titles.split(',').map(String::from).collect();
    let lines = || [&titles].into_iter().chain(rows);
    let width = |column: usize| lines().filter_map(|line| line.get(column)).map(String::len).max().unwrap_or(0);
    let format = |line: &Vec<String>| {
        let cells: Vec<_> = line.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column))).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    lines().map(format).collect()
}

fn print(text: &str) {
    if let Err(error) = std::io::stdout().write_all(text.as_bytes()) {
        fail(format_args!("cannot print the table: {error}"));
    }
}
