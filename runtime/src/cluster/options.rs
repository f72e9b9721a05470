//! The options that choose hosts, and the cluster that they describe.

use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dex_comm::MAX_NODES;

use super::{Cluster, Host, Network, Starter, hostfile, network, slurm};

const MOST_HOSTFILE_BYTES: u64 = 16 << 20;
const LONGEST_TIMEOUT_SECONDS: f64 = 86400.0;

#[derive(clap::Args)]
#[command(next_help_heading = "Other machines")]
pub struct ClusterOptions {
    /// Run a node on each of these hosts, written [USER@]HOST[:CPUS]; the first is this machine
    /// [default: the Slurm allocation, if there is one]
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = |text: &str| Host::parse(text.trim()))]
    hosts: Vec<Host>,

    /// Read the hosts from an Open MPI, MPICH or PBS host file; a slot is a CPU
    #[arg(long, value_name = "FILE", conflicts_with = "hosts")]
    hostfile: Option<PathBuf>,

    /// Reach a host by running `CMD HOST sh` [default: ssh, or srun for a Slurm allocation]
    #[arg(long, value_name = "CMD", value_parser = parse_rsh)]
    rsh: Option<Starter>,

    /// Connect the nodes through this interface or subnet, such as ib0 or 10.1.0.0/16
    /// [default: the one by which each host was reached]
    #[arg(long, value_name = "NAME|SUBNET", value_parser = Network::parse)]
    interface: Option<Network>,

    /// End the job within this time of a host falling silent
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_timeout)]
    host_timeout: Duration,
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
    /// The flags tell which choices are left to dexrun.
    pub fn layout(self, nodes: Option<usize>, transport_is_open: bool, cpus_are_open: bool) -> Result<Layout, String> {
        let (mut hosts, starter) = match (&self.hostfile, self.hosts) {
            (Some(path), _) => (read_hostfile(path)?, Starter::Ssh),
            (None, hosts) if !hosts.is_empty() => (hosts, Starter::Ssh),
            (None, _) => match slurm::allocation() {
                Some(hosts) => (start_with_own_node(hosts?)?, Starter::Srun),
                None => return Ok(Layout { nodes, local_cpus: None, cluster: None }),
            },
        };
        if starter == Starter::Ssh {
            start_with_this_machine(&mut hosts, self.rsh.is_some())?;
        }
        let nodes = nodes.unwrap_or(hosts.len());
        if nodes > MAX_NODES {
            return Err(format!(
                "{nodes} hosts are more than the limit of {MAX_NODES}; -n {MAX_NODES} takes the first"
            ));
        }
        hosts.truncate(nodes);
        if let [only] = &hosts[..] {
            return Ok(Layout { nodes: Some(nodes), local_cpus: only.cpus, cluster: None });
        }
        let cluster = Cluster {
            machines: (0..hosts.len()).collect(),
            hosts,
            starter: self.rsh.unwrap_or(starter),
            directory: std::env::current_dir().unwrap_or_else(|_| "/".into()).into_os_string().into_vec(),
            network: self.interface,
            timeout: self.host_timeout,
            transport_is_open,
            cpus_are_open,
            is_check: false,
        };
        Ok(Layout { nodes: Some(nodes), local_cpus: None, cluster: Some(cluster) })
    }
}

fn read_hostfile(path: &Path) -> Result<Vec<Host>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MOST_HOSTFILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the host file {path:?}: {error}"))?;
    if bytes.len() as u64 > MOST_HOSTFILE_BYTES {
        return Err(format!("the host file {path:?} is larger than the limit of {} MiB", MOST_HOSTFILE_BYTES >> 20));
    }
    hostfile::parse(&bytes).map_err(|cause| format!("host file {path:?}: {cause}"))
}

fn position_by_name(hosts: &[Host], own: &str) -> Option<usize> {
    let short = own.split('.').next().unwrap_or(own);
    hosts.iter().position(|host| host.is_named(own) || host.is_named(short))
}

pub fn own_host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

fn start_with_own_node(mut hosts: Vec<Host>) -> Result<Vec<Host>, String> {
    let own = position_by_name(&hosts, &slurm::own_name().unwrap_or_else(own_host_name)).ok_or(
        "this machine is not in the Slurm allocation, and the program starts where dexrun does; \
         use sbatch, or `srun --overlap --nodes=1 --ntasks=1 dexrun ...`",
    )?;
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
