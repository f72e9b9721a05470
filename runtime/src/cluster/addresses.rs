//! Choosing the address at which each host's nodes listen.

use std::net::{IpAddr, UdpSocket};

use super::facts::Facts;
use super::network::{Attachment, has, resolve};
use super::{Cluster, Host};

/// One address for each host.
pub fn choose_addresses(cluster: &Cluster, facts: &[Facts]) -> Result<Vec<IpAddr>, String> {
    let hosts = cluster.hosts.iter().zip(facts);
    if let Some(network) = &cluster.network {
        let choose = |(host, facts): (&Host, &Facts)| {
            let chosen = facts.attachments.iter().find(|attachment| network.includes(attachment));
            chosen.map(|attachment| attachment.subnet.0).ok_or_else(|| lacks(host, facts, "that --interface matches"))
        };
        return hosts.map(choose).collect();
    }
    let origin = &facts[0];
    let elsewhere = |(host, facts): (&Host, &Facts)| {
        let address = || default_address(host, facts, origin).ok_or_else(|| lacks(host, facts, "known to reach it"));
        (!facts.shares_network_with(origin)).then(address).transpose()
    };
    let addresses = hosts.map(elsewhere).collect::<Result<Vec<_>, _>>()?;
    let own = match addresses.iter().zip(&cluster.hosts).find_map(|(address, host)| Some(((*address)?, host))) {
        Some((address, host)) => source_towards(address).map_err(|error| {
            format!("no way leads to {} at {address} ({error}); choose a network with --interface", host.name)
        })?,
        None => std::net::Ipv4Addr::LOCALHOST.into(),
    };
    Ok(addresses.iter().map(|address| address.unwrap_or(own)).collect())
}

fn lacks(host: &Host, facts: &Facts, which: &str) -> String {
    let present: Vec<_> = facts.attachments.iter().map(Attachment::to_string).collect();
    format!("{} has no address {which}; give --interface one of its networks: {}", host.name, present.join(", "))
}

/// Where ssh reached the host, or else what its name stands for, or else its address in one of the origin's subnets.
fn default_address(host: &Host, facts: &Facts, origin: &Facts) -> Option<IpAddr> {
    // Loopback, and the bridges of container engines, have the same address on every machine.
    let is_its_own = |address: &IpAddr| has(&facts.attachments, *address) && !has(&origin.attachments, *address);
    let is_near = |address: &IpAddr| origin.attachments.iter().any(|attachment| attachment.subnet.contains(*address));
    let all = facts.attachments.iter().map(|attachment| attachment.subnet.0);
    (facts.reached_at.filter(is_its_own))
        .or_else(|| resolve(&host.name).into_iter().find(is_its_own))
        .or_else(|| all.filter(is_its_own).find(is_near))
}

/// Connecting a datagram socket consults the routing table, and sends nothing.
fn source_towards(address: IpAddr) -> std::io::Result<IpAddr> {
    let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    socket.connect((address, 9))?;
    Ok(socket.local_addr()?.ip())
}
