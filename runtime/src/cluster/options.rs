//! The options that choose hosts, and the cluster that they describe.

use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dex_comm::MAX_NODES;

use super::{Cluster, Host, Network, Starter, Timeouts, allocation, hostfile, network, slurm};
use crate::host::CpuOffer;

const LONGEST_TIMEOUT_SECONDS: f64 = 86400.0;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Other machines")]
pub struct ClusterOptions {
    /// Run a node on each of these hosts, written [USER@]HOST[:CPUS]; the first is this machine
    /// [default: the allocation of Slurm, PBS, LSF or Grid Engine, if there is one]
    #[arg(short = 'H', long, alias = "host", value_name = "A,B", value_delimiter = ',', value_parser = parse_host)]
    hosts: Vec<Host>,

    /// Read the hosts from an Open MPI, MPICH, PBS or Grid Engine host file; a slot is a CPU
    #[arg(long, alias = "machinefile", value_name = "FILE", conflicts_with = "hosts")]
    hostfile: Option<PathBuf>,

    /// Reach a host by running `CMD HOST sh` [default: ssh, or the launcher of an allocation's scheduler]
    #[arg(long, value_name = "CMD", value_parser = parse_rsh)]
    rsh: Option<Starter>,

    /// Connect the nodes through this interface or subnet, such as ib0 or 10.1.0.0/16
    /// [default: the one by which each host was reached]
    #[arg(long, value_name = "NAME|SUBNET", value_parser = Network::parse)]
    interface: Option<Network>,

    /// Listen on these TCP ports, one for each node of a host, such as 50000-50015 [default: any]
    #[arg(long, value_name = "LOW-HIGH", value_parser = parse_ports)]
    port_range: Option<RangeInclusive<u16>>,

    /// End the job within this time of a host or a node falling silent [default: 10]
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    host_timeout: Option<Duration>,

    /// Wait this long for a login or a Slurm step to start [default: --host-timeout if it is given, or else 120]
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    start_timeout: Option<Duration>,
}

fn parse_host(text: &str) -> Result<Host, String> {
    let is_named_as_a_file = text.contains('/') || text.ends_with(".txt");
    if is_named_as_a_file { Err(meant_a_hostfile(text)) } else { Host::parse(text.trim()) }
}

fn meant_a_hostfile(name: &str) -> String {
    format!("--hosts takes the names of hosts; to read them from a file, give --hostfile {name:?}")
}

fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (low, high) = text.split_once(['-', ':']).unwrap_or((text, text));
    let ports = low.trim().parse().ok().zip(high.trim().parse().ok()).map(|(low, high)| low..=high);
    ports
        .filter(|ports| !ports.is_empty() && !ports.contains(&0))
        .ok_or("give ports from 1 to 65535, such as 50000-50015")
}

fn parse_rsh(text: &str) -> Result<Starter, &'static str> {
    let words = shlex::split(text).filter(|words| !words.is_empty());
    words.map(Starter::Rsh).ok_or("give a command, with its quotes closed")
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (1.0..=LONGEST_TIMEOUT_SECONDS).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| format!("give 1 to {LONGEST_TIMEOUT_SECONDS} seconds"))
}

/// Where the nodes of a job go.
pub struct Layout {
    /// `None` if neither `-n` nor any host is given.
    pub nodes: Option<usize>,
    /// The CPUs that the job may use, if it has one host and that has a count.
    pub local_cpus: Option<usize>,
    /// `None` if all nodes are on this machine.
    pub cluster: Option<Cluster>,
}

impl ClusterOptions {
    pub fn timeouts(&self) -> Timeouts {
        Timeouts::new(self.host_timeout, self.start_timeout)
    }

    /// The flags tell which choices are left to dexrun.
    pub fn layout(self, nodes: Option<usize>, transport_is_open: bool, cpus_are_open: bool) -> Result<Layout, String> {
        let (mut hosts, starter) = match (&self.hostfile, self.hosts) {
            (Some(path), _) => (hostfile::read(path)?, Starter::Ssh),
            (None, hosts) if names_a_file(&hosts) => return Err(meant_a_hostfile(&hosts[0].name)),
            (None, hosts) if !hosts.is_empty() => (hosts, Starter::Ssh),
            (None, _) => match allocation::find() {
                Some(found) => found?,
                None => return Ok(Layout { nodes, local_cpus: None, cluster: None }),
            },
        };
        if starter == Starter::Srun {
            hosts = start_with_own_node(hosts)?;
        } else {
            start_with_this_machine(&mut hosts, self.rsh.is_some())?;
        }
        let nodes = nodes.unwrap_or(hosts.len());
        if nodes > MAX_NODES {
            return Err(format!(
                "{nodes} hosts are more than the limit of {MAX_NODES}; -n {MAX_NODES} takes the first"
            ));
        }
        hosts.truncate(nodes);
        let threads_per_core = slurm::threads_per_core().filter(|_| starter == Starter::Srun);
        if let [only] = &hosts[..] {
            let offer = CpuOffer::own();
            let usable = || slurm::usable_of(offer.cpus, offer.cores, threads_per_core);
            let local_cpus =
                if starter.is_a_schedulers() { Some(usable().min(only.cpus.unwrap_or(usize::MAX))) } else { only.cpus };
            return Ok(Layout { nodes: Some(nodes), local_cpus, cluster: None });
        }
        let cluster = Cluster {
            machines: (0..hosts.len()).collect(),
            hosts,
            starter: self.rsh.unwrap_or(starter),
            directory: std::env::current_dir().unwrap_or_else(|_| "/".into()).into_os_string().into_vec(),
            network: self.interface,
            ports: self.port_range,
            threads_per_core,
            transport_is_open,
            cpus_are_open,
            origin_address: None,
            is_check: false,
        };
        Ok(Layout { nodes: Some(nodes), local_cpus: None, cluster: Some(cluster) })
    }
}

/// A lone host must be this machine, so any other name that a file has is a mistake.
fn names_a_file(hosts: &[Host]) -> bool {
    let is_here = |host: &Host| {
        position_by_name(hosts, &own_host_name()).is_some() || network::is_this_machine(&host.name) == Some(true)
    };
    matches!(hosts, [only] if Path::new(&only.name).is_file() && !is_here(only))
}

fn position_by_name(hosts: &[Host], own: &str) -> Option<usize> {
    let short = own.split('.').next().unwrap_or(own);
    // Schedulers often write the domain, which a host's own name may lack.
    let with_domain = |host: &Host| host.name.split_once('.').is_some_and(|(first, _)| first.eq_ignore_ascii_case(own));
    hosts
        .iter()
        .position(|host| host.is_named(own) || host.is_named(short))
        .or_else(|| hosts.iter().position(with_domain))
}

pub fn own_host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

fn start_with_own_node(mut hosts: Vec<Host>) -> Result<Vec<Host>, String> {
    let own = position_by_name(&hosts, &slurm::own_name().unwrap_or_else(own_host_name)).ok_or_else(|| {
        format!(
            "this machine is not in the Slurm allocation, and the program starts where dexrun does; use sbatch, or \
             `{} dexrun ...`",
            slurm::ONE_STEP
        )
    })?;
    hosts[..=own].rotate_right(1);
    Ok(hosts)
}

/// One list serves on each of its hosts. Names that only the user's `--rsh` command knows are taken on trust.
fn start_with_this_machine(hosts: &mut [Host], has_rsh: bool) -> Result<(), String> {
    let own_name = own_host_name();
    if position_by_name(&hosts[..1], &own_name).is_some() {
        return Ok(());
    }
    let is_here = |host: &Host| network::is_this_machine(&host.name);
    let own = match is_here(&hosts[0]) {
        Some(true) => Some(0),
        None if has_rsh => Some(position_by_name(hosts, &own_name).unwrap_or(0)),
        _ => position_by_name(hosts, &own_name).or_else(|| hosts.iter().position(|host| is_here(host) == Some(true))),
    };
    let own = own.ok_or_else(|| {
        let first = &hosts[0].name;
        format!(
            "none of the hosts is this machine, where the program starts; list {own_name}, or run dexrun on {first}"
        )
    })?;
    hosts[..=own].rotate_right(1);
    Ok(())
}
