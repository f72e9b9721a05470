//! The table of what each host offers, for `--check`.

use std::io::Write;

use dex_comm::{NodeId, Transport};

use crate::cluster::{Facts, HostVerdict, Settings, own_host_name};
use crate::host::{fail, table};

pub fn host_name(settings: &Settings, node: NodeId) -> String {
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
                    remarks.push(format!("note: {name}: rdma: {cause}\n"));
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
        facts.offer.cpus.to_string(),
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

pub fn print(text: &str) {
    if let Err(error) = std::io::stdout().write_all(text.as_bytes()) {
        fail(format_args!("cannot print the table: {error}"));
    }
}
