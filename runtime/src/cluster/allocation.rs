//! The hosts of the batch job that dexrun was started in, and how its scheduler starts a process on one.

use std::path::Path;

use super::host::{Host, parse_cpus};
use super::slurm::{self, number, variable};
use super::{Starter, hostfile};

/// `None` outside an allocation.
pub fn find() -> Option<Result<(Vec<Host>, Starter), String>> {
    let in_file = |name| {
        variable(name).map(|path| {
            hostfile::read(Path::new(&path)).map_err(|it| format!("{name}: {it}; name the hosts with --hosts"))
        })
    };
    let (hosts, starter) = if let Some(hosts) = slurm::allocation() {
        (hosts, Starter::Srun)
    } else if let Some(job) = variable("PBS_JOBID") {
        (in_file("PBS_NODEFILE")?.map(count_pbs_cpus), Starter::Pbs(job))
    } else if variable("LSB_JOBID").is_some() {
        (lsf_hosts(&variable("LSB_MCPU_HOSTS")?), Starter::Blaunch)
    } else {
        (variable("JOB_ID").and_then(|_| in_file("PE_HOSTFILE"))?, Starter::Qrsh)
    };
    Some(hosts.map(|hosts| (hosts, starter)))
}

/// A line stands for a process. PBS Professional says how many CPUs each has, and in Torque that is one.
fn count_pbs_cpus(hosts: Vec<Host>) -> Vec<Host> {
    let each = number("NCPUS").unwrap_or(1);
    hosts.into_iter().map(|host| Host { cpus: Some(host.cpus.unwrap_or(1).saturating_mul(each)), ..host }).collect()
}

/// `a 4 b 8 a 2`
fn lsf_hosts(list: &str) -> Result<Vec<Host>, String> {
    let mut hosts = Vec::<Host>::new();
    for pair in Vec::from_iter(list.split_whitespace()).chunks(2) {
        let entry = || Some((Host::parse(pair[0]).ok()?, parse_cpus(pair.get(1)?).ok()?));
        let (host, cpus) =
            entry().ok_or_else(|| format!("cannot read LSF's list of hosts {list:?}; name them with --hosts"))?;
        match hosts.iter_mut().find(|known| known.is_named(&host.name)) {
            Some(known) => known.cpus = known.cpus.map(|before| before + cpus),
            None => hosts.push(Host { cpus: Some(cpus), ..host }),
        }
    }
    Some(hosts).filter(|hosts| !hosts.is_empty()).ok_or_else(|| "LSF lists no host; name them with --hosts".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slots_of_an_lsf_host_add_up() {
        let hosts = lsf_hosts("a 4 b 8 a 2 ").unwrap();
        assert_eq!(Vec::from_iter(hosts.iter().map(|it| (&*it.name, it.cpus))), [("a", Some(6)), ("b", Some(8))]);
        assert!(["a", "a 0", "a 4 -b 1", " "].iter().all(|list| lsf_hosts(list).is_err()));
    }
}
