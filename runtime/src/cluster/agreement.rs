//! From the facts of all hosts to the settings of the job.

use dex_comm::Transport;
use dex_migrate::{MAX_CPUS, Topology};

use super::facts::Facts;
use super::{Cluster, slurm};
use crate::cluster::Settings;

/// Refuses a host that cannot take part, and makes the choices that the user has left open.
pub fn settle(settings: &Settings, cluster: &Cluster, facts: &[Facts]) -> Result<Settings, String> {
    for (host, own) in cluster.hosts.iter().zip(facts) {
        if let Some(problem) = own.problems(&facts[0], settings.network.transport).first() {
            return Err(format!("cannot use {}: {problem}", host.name));
        }
    }
    let first_on_machine = |own: &Facts| facts.iter().take_while(|other| other.boot_id != own.boot_id).count();
    let machines: Vec<_> = facts.iter().map(first_on_machine).collect();
    let mut settled = settings.clone();
    if cluster.transport_is_open && facts.iter().all(|facts| matches!(facts.rdma, Some(Ok(_)))) {
        (settled.network.transport, settled.network.may_fall_back) = (Transport::Rdma, true);
    }
    let nodes = settings.topology.nodes;
    let neighbours_of =
        |host: usize| (0..facts.len()).filter(|other| machines[*other] == machines[host]).collect::<Vec<_>>();
    if cluster.cpus_are_open {
        let nodes_on = |host| cluster.nodes_on(host, nodes).count();
        let share = |host: usize| {
            let offer = facts[host].offer;
            let usable = slurm::usable_of(offer.cpus, offer.cores, cluster.threads_per_core);
            match cluster.hosts[host].cpus {
                Some(cpus) if cluster.starter.is_a_schedulers() => offer.share(cpus.min(usable), nodes_on(host)),
                Some(cpus) => cpus / nodes_on(host),
                None => offer.share(usable, neighbours_of(host).into_iter().map(nodes_on).sum()),
            }
        };
        settled.topology = within_the_limit((0..nodes).map(|node| share(node % facts.len()).max(1)).collect());
        settled.keep_cpus();
    }
    let threads_per_core = |host: usize| {
        let neighbours = neighbours_of(host).into_iter().flat_map(|other| cluster.nodes_on(other, nodes));
        facts[host].offer.threads_per_core_for(neighbours.map(|node| settled.topology.cpus_of(node).len()).sum())
    };
    let is_uniform = (0..facts.len()).all(|host| threads_per_core(host) == threads_per_core(0));
    settled.topology = settled.topology.with_threads_per_core(if is_uniform { threads_per_core(0) } else { 1 });
    // Hosts that share a machine take its cores in turn.
    let claimed =
        |host: usize| if neighbours_of(host).len() == 1 { facts[host].claimed_cores.clone() } else { Vec::new() };
    settled.claimed_cores = (0..facts.len()).map(claimed).collect();
    settled.cluster = Some(Cluster { machines, transport_is_open: false, cpus_are_open: false, ..cluster.clone() });
    Ok(settled)
}

/// Why `auto` cannot try RDMA. A cluster without any adapter needs no explanation.
pub fn explain_tcp(cluster: &Cluster, facts: &[Facts]) -> Option<String> {
    let refusals =
        cluster.hosts.iter().zip(facts).filter_map(|(host, own)| Some((host, own, own.rdma.as_ref()?.as_ref().err()?)));
    let (host, _, cause) = refusals.min_by_key(|(_, own, _)| !own.has_adapter)?;
    let is_surprising = cluster.transport_is_open && facts.iter().any(|own| own.has_adapter);
    is_surprising.then(|| fallback_line(&host.name, cause))
}

pub fn fallback_line(host: &str, cause: &str) -> String {
    format!("using tcp, because {host} cannot use RDMA: {cause}")
}

/// The largest nodes give up CPUs until the job has no more than it may.
fn within_the_limit(mut counts: Vec<usize>) -> Topology {
    while counts.iter().sum::<usize>() > MAX_CPUS {
        let largest = counts.iter().copied().max().unwrap_or(0);
        counts.iter_mut().for_each(|count| *count = (*count).min(largest - 1));
    }
    Topology::new(&counts)
}
