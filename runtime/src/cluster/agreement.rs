//! From the facts of all hosts to the settings of the job.

use dex_comm::Transport;
use dex_migrate::MAX_CPUS;

use super::Cluster;
use super::facts::Facts;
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
        settled.network.transport = Transport::Rdma;
    }
    if cluster.cpus_are_open {
        let nodes = settings.topology.nodes;
        let nodes_on = |host| cluster.nodes_on(host, nodes).count();
        let share = |host: usize| match cluster.hosts[host].cpus {
            Some(cpus) => cpus / nodes_on(host),
            None => {
                let neighbours = (0..facts.len()).filter(|other| machines[*other] == machines[host]);
                facts[host].cpus / neighbours.map(nodes_on).sum::<usize>()
            }
        };
        settled.topology.cpus_per_node = (0..facts.len()).map(share).fold(MAX_CPUS / nodes, usize::min).max(1);
    }
    settled.cluster = Some(Cluster { machines, transport_is_open: false, cpus_are_open: false, ..cluster.clone() });
    Ok(settled)
}
