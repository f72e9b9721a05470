//! Starting a job's nodes, on this machine and on others. docs/clusters.md is the user's view.
//!
//! The [`supervisor`] owns the nodes. For other hosts it runs a [`launcher`] (ssh, a scheduler's or `--rsh`), which starts an
//! [`agent`]. That forks the host's nodes, and kills them when its input ends or falls silent. Supervisor and agents
//! talk over the launchers' standard streams ([`wire`]). During [`startup`] the supervisor collects each host's
//! [`facts`], reaches an [`agreement`], and hands out the addresses and the secret. From then on the nodes [`watch`]
//! each other.

mod addresses;
mod agent;
mod agreement;
mod allocation;
mod broker;
mod caches;
mod container;
mod facts;
mod host;
mod host_broker;
mod hostfile;
mod image;
mod launcher;
mod network;
mod options;
mod processor;
mod rdma_options;
mod settings;
mod slurm;
mod startup;
mod supervisor;
mod timeouts;
mod watch;
pub mod wire;

use std::net::IpAddr;
use std::ops::RangeInclusive;

use bincode::{Decode, Encode};
use dex_comm::NodeId;

use crate::host::CpuOffer;

pub use agent::{is_agent, serve_if_asked, tell_supervisor};
pub use agreement::fallback_line;
pub use broker::{BrokerReply, BrokerRequest, NodeMaker, broker_locally};
pub use container::{Container, Porter, PorterEnds, PorterRequest, run_supervisor, start_supervisor};
pub use facts::{Facts, HostVerdict, check_address_space};
use host::Host;
use network::Network;
pub use network::listen;
pub use options::{ClusterOptions, own_host_name};
pub use processor::Processor;
pub use rdma_options::AdapterOptions;
pub use settings::{Children, NetworkSettings, Settings};
pub use slurm::is_in_allocation;
use startup::supervise;
pub use supervisor::{Supervisor, become_supervisor, open_pidfd};
pub use timeouts::Timeouts;
pub use watch::{Echo, PeerWatch};

/// The hosts of a job, and how to reach them.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Cluster {
    /// The first is the origin's. Node n runs on host n modulo their number.
    hosts: Vec<Host>,
    starter: Starter,
    /// Where the user started dexrun, and launchers run.
    directory: Vec<u8>,
    network: Option<Network>,
    ports: Option<RangeInclusive<u16>>,
    /// The most hardware threads of a core that count as CPUs, if Slurm was told.
    threads_per_core: Option<usize>,
    /// The user has left these choices to dexrun, and the hosts have not been asked yet.
    transport_is_open: bool,
    cpus_are_open: bool,
    /// For each host, the first that runs on the same kernel, and so on the same cores.
    machines: Vec<usize>,
    /// Where a process listens for the nodes that it asks a broker for.
    pub origin_address: Option<IpAddr>,
    /// The job is `--check`.
    pub is_check: bool,
}

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
enum Starter {
    Ssh,
    Rsh(Vec<String>),
    Srun,
    /// With the job's id. PBS's own launchers pass no input on, so this is ssh, and the agent attaches itself to the job.
    Pbs(String),
    /// LSF's.
    Blaunch,
    /// Grid Engine's.
    Qrsh,
}

impl Starter {
    /// Its counts of CPUs are then the scheduler's, and not the user's.
    fn is_a_schedulers(&self) -> bool {
        !matches!(self, Self::Ssh | Self::Rsh(_))
    }
}

impl Cluster {
    fn host_index(&self, node: NodeId) -> usize {
        node.index() % self.hosts.len()
    }

    pub fn host_name(&self, node: NodeId) -> &str {
        &self.hosts[self.host_index(node)].name
    }

    /// The nodes of a host, out of `nodes` in all.
    fn nodes_on(&self, host: usize, nodes: usize) -> impl Iterator<Item = NodeId> + use<> {
        (host..nodes).step_by(self.hosts.len()).map(NodeId::new)
    }

    /// The CPUs that the job has of a host that makes this `offer`, and has its machine to itself.
    fn cpus_on(&self, host: usize, settings: &Settings, offer: CpuOffer) -> usize {
        let nodes = self.nodes_on(host, settings.topology.nodes);
        match self.cpus_are_open {
            true => self.hosts[host].cpus.unwrap_or(offer.cpus).min(offer.cpus),
            false => nodes.map(|node| settings.topology.cpus_of(node).len()).sum(),
        }
    }

    fn share_a_machine(&self, one: NodeId, other: NodeId) -> bool {
        self.machines[self.host_index(one)] == self.machines[self.host_index(other)]
    }
}
