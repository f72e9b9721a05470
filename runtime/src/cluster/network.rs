//! Choosing the address at which each host's nodes listen.

use std::fmt;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs};

use bincode::{Decode, Encode};
use dex_comm::NodeId;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;

use super::Cluster;

/// What `--interface` names.
#[derive(Clone, Debug, Encode, Decode)]
pub enum Network {
    Interface(String),
    Subnet(Subnet),
}

/// An address, and the length of its network's prefix.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Subnet(pub IpAddr, u32);

/// An address of an interface that is up.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Attachment {
    interface: String,
    pub subnet: Subnet,
}

/// An address, aligned so that its first bit is the highest.
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Subnet {
    pub fn contains(self, address: IpAddr) -> bool {
        self.0.is_ipv4() == address.is_ipv4() && (bits(self.0) ^ bits(address)).leading_zeros() >= self.1
    }
}

impl Network {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let subnet = |(address, prefix): (&str, &str)| {
            let (address, prefix) = (address.parse::<IpAddr>().ok()?, prefix.parse().ok()?);
            (prefix <= if address.is_ipv4() { 32 } else { 128 }).then_some(Self::Subnet(Subnet(address, prefix)))
        };
        let network = match text.split_once('/') {
            Some(parts) => subnet(parts),
            None => (!text.is_empty() && text.parse::<IpAddr>().is_err()).then(|| Self::Interface(text.into())),
        };
        network.ok_or("give an interface such as eth1, or a subnet such as 10.1.0.0/16")
    }

    pub fn includes(&self, attachment: &Attachment) -> bool {
        match self {
            Self::Interface(name) => attachment.interface == *name,
            Self::Subnet(subnet) => subnet.contains(attachment.subnet.0),
        }
    }
}

impl fmt::Display for Attachment {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}/{}", self.interface, self.subnet.0, self.subnet.1)
    }
}

/// This machine's, IPv4 first. Link-local IPv6 addresses mean nothing without an interface, and are left out.
pub fn attachments() -> Vec<Attachment> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|address| IpAddr::from(address.ip()));
        v4.or(address
            .as_sockaddr_in6()
            .map(|address| address.ip())
            .filter(|ip| !ip.is_unicast_link_local())
            .map(Into::into))
    };
    let up =
        nix::ifaddrs::getifaddrs().into_iter().flatten().filter(|entry| entry.flags.contains(InterfaceFlags::IFF_UP));
    let mut found: Vec<_> = up
        .filter_map(|entry| {
            let subnet = Subnet(ip(entry.address?)?, bits(ip(entry.netmask?)?).leading_ones());
            Some(Attachment { interface: entry.interface_name, subnet })
        })
        .collect();
    found.sort_by_key(|attachment| attachment.subnet.0.is_ipv6());
    found
}

pub fn resolve(name: &str) -> Vec<IpAddr> {
    (name, 0).to_socket_addrs().into_iter().flatten().map(|address| address.ip()).collect()
}

pub fn has(attachments: &[Attachment], address: IpAddr) -> bool {
    attachments.iter().any(|attachment| attachment.subnet.0 == address)
}

/// `None` if the name is unknown.
pub fn is_this_machine(name: &str) -> Option<bool> {
    let (addresses, own) = (resolve(name), attachments());
    (!addresses.is_empty()).then(|| addresses.iter().any(|address| address.is_loopback() || has(&own, *address)))
}

/// Gives the listener of `node`, and its port.
pub fn listen(cluster: &Cluster, node: NodeId, address: IpAddr) -> Result<(TcpListener, u16), String> {
    let candidates: Vec<_> =
        cluster.ports.clone().unwrap_or(0..=0).map(|port| SocketAddr::new(address, port)).collect();
    let bound = TcpListener::bind(&candidates[..]).and_then(|listener| Ok((listener.local_addr()?.port(), listener)));
    bound.map(|(port, listener)| (listener, port)).map_err(|error| {
        let cure = match error.kind() {
            ErrorKind::AddrInUse | ErrorKind::PermissionDenied => {
                "give a --port-range with a free port for each of its nodes"
            }
            _ => "choose a network with --interface",
        };
        format!("{} cannot listen at {address} ({error}); {cure}", cluster.host_name(node))
    })
}
