//! What a host finds out about itself before its nodes start.

use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;

use bincode::{Decode, Encode};
use dex_comm::Transport;
use dex_dsm::Frames;
use nix::sys::resource::{Resource, getrlimit};

use super::network::{self, Attachment};
use super::processor::Processor;
use crate::arch::probe_traps;
use crate::cluster::Settings;
use crate::host::{CpuOffer, check_layout, check_overcommit, claim_cores};

/// The runtime's code, stacks and message rings, and a small program.
const SMALLEST_ADDRESS_SPACE: u64 = 256 << 20;

/// An error names its cause and its cure.
pub type HostVerdict = Result<(), String>;

#[derive(Clone, Debug, Encode, Decode)]
pub struct Facts {
    /// The same for hosts that are containers on one machine.
    pub boot_id: String,
    network_namespace: u64,
    pub kernel: String,
    pub offer: CpuOffer,
    pub claimed_cores: Vec<usize>,
    pub processor: Processor,
    pub attachments: Vec<Attachment>,
    /// The address that ssh connected to.
    pub reached_at: Option<IpAddr>,
    pub traps: HostVerdict,
    pub faults: HostVerdict,
    pub address_space: HostVerdict,
    /// The device that would be used. `None` if the job cannot want one.
    pub rdma: Option<Result<String, String>>,
    /// Usable or not.
    pub has_adapter: bool,
    pub locked_bytes: u64,
    pub descriptors: u64,
}

fn cause_of(error: dex_comm::Error) -> String {
    if let dex_comm::Error::Rdma(cause) = error { cause } else { error.to_string() }
}

impl Facts {
    /// The caller keeps the cores that it claims for that `host` until it ends.
    pub fn gather(settings: &Settings, host: usize) -> Self {
        let offer = CpuOffer::own();
        let kernel_says = |name| std::fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default();
        let may_want_rdma = settings.network.transport == Transport::Rdma
            || settings.cluster.as_ref().is_none_or(|cluster| cluster.transport_is_open || cluster.is_check);
        let connection = std::env::var("SSH_CONNECTION").unwrap_or_default();
        Self {
            boot_id: kernel_says("random/boot_id"),
            network_namespace: std::fs::metadata("/proc/self/ns/net").map_or(0, |namespace| namespace.ino()),
            kernel: kernel_says("osrelease").trim().into(),
            offer,
            claimed_cores: settings
                .cluster
                .as_ref()
                .map_or(Vec::new(), |it| claim_cores(it.cpus_on(host, settings, offer))),
            processor: Processor::own(),
            attachments: network::attachments(),
            reached_at: connection.split(' ').nth(2).and_then(|address| address.parse().ok()),
            traps: probe_traps(),
            faults: Frames::probe().map_err(|error| error.to_string()),
            // Outside a container the layout is not the origin's, which has checked its own.
            address_space: if host == 0 && settings.container.is_some() { Ok(()) } else { check_address_space() },
            rdma: may_want_rdma.then(|| settings.network.rdma.probe().map_err(cause_of)),
            has_adapter: std::fs::read_dir("/sys/class/infiniband").is_ok_and(|mut all| all.next().is_some()),
            locked_bytes: soft_limit(Resource::RLIMIT_MEMLOCK),
            descriptors: soft_limit(Resource::RLIMIT_NOFILE),
        }
    }

    pub fn shares_network_with(&self, other: &Self) -> bool {
        (&self.boot_id, self.network_namespace) == (&other.boot_id, other.network_namespace)
    }

    /// Everything that keeps this host out of a job.
    pub fn problems(&self, origin: &Self, transport: Transport) -> Vec<String> {
        let rdma = self
            .rdma
            .clone()
            .filter(|_| transport == Transport::Rdma)
            .and_then(Result::err)
            .map(|cause| format!("rdma: {cause}"));
        let processor = self.processor.check_against(&origin.processor);
        let verdicts = [&self.traps, &self.faults, &self.address_space, &processor];
        verdicts.into_iter().filter_map(|verdict| verdict.clone().err()).chain(rdma).collect()
    }
}

fn soft_limit(resource: Resource) -> u64 {
    getrlimit(resource).expect("Linux has this limit").0
}

pub fn check_address_space() -> HostVerdict {
    if soft_limit(Resource::RLIMIT_AS) < SMALLEST_ADDRESS_SPACE {
        let least = SMALLEST_ADDRESS_SPACE >> 20;
        return Err(format!(
            "`ulimit -v` is below the {least} MiB that a node needs; ask the scheduler for more memory"
        ));
    }
    check_layout().and(check_overcommit())
}
