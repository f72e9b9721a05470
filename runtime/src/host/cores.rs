//! This machine's cores: what it offers a job, and which of them each node gets.

use std::fs::File;

use bincode::{Decode, Encode};
use memmap2::{Advice, MmapOptions};
use nix::fcntl::{FcntlArg, fcntl};

use super::cgroup;
use super::scheduling::usable_cpus;

const CPUS: &str = "/sys/devices/system/cpu";
/// Jobs on one core that are told apart. Beyond that, more may choose the same.
const MOST_CLAIMS: i64 = 16;

/// What a machine has for a job.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct CpuOffer {
    /// No more than its cgroup's quota.
    pub cpus: usize,
    pub cores: usize,
    /// 1 unless all cores have the same number.
    pub threads_per_core: usize,
}

impl CpuOffer {
    pub fn own() -> Self {
        let cores = Cores::usable();
        let cpus = usable_cpus().len().min(cgroup::cpu_quota().unwrap_or(usize::MAX));
        Self { cpus, cores: cores.0.len(), threads_per_core: cores.threads_per_core() }
    }

    /// The CPUs of each of `nodes` that divide so many `cpus`. No two have threads of one core, if that can be helped.
    pub fn share(self, cpus: usize, nodes: usize) -> usize {
        let share = (cpus / nodes).max(1);
        if share * nodes <= self.cores || share < self.threads_per_core {
            return share;
        }
        (share - share % self.threads_per_core).max(self.cores / nodes)
    }

    /// How many of the CPUs in use are on one core, when the machine's nodes have so many `cpus` in all.
    pub fn threads_per_core_for(self, cpus: usize) -> usize {
        if cpus <= self.cores { 1 } else { self.threads_per_core }
    }
}

/// The usable hardware threads of each core.
struct Cores(Vec<Vec<usize>>);

impl Cores {
    fn usable() -> Self {
        let has_siblings = std::fs::read(format!("{CPUS}/smt/active")).map_or(true, |it| !it.starts_with(b"0"));
        let siblings = |cpu: usize| std::fs::read(format!("{CPUS}/cpu{cpu}/topology/thread_siblings_list")).ok();
        let mut cores = std::collections::BTreeMap::<_, Vec<usize>>::new();
        for &cpu in usable_cpus() {
            cores.entry(has_siblings.then(|| siblings(cpu)).flatten().ok_or(cpu)).or_default().push(cpu);
        }
        let mut cores = Vec::from_iter(cores.into_values());
        cores.sort_unstable();
        Self(cores)
    }

    fn threads_per_core(&self) -> usize {
        if self.0.iter().all(|core| core.len() == self.0[0].len()) { self.0[0].len() } else { 1 }
    }

    /// The order in which a job that wants so many `cpus` takes them. It gets a core for each if there are enough.
    fn order(&self, cpus: usize, claimed: &[usize]) -> Vec<usize> {
        let mut cores = Vec::from_iter(&self.0);
        cores.sort_by_key(|core| !claimed.contains(&core[0]));
        let threads = if cpus <= cores.len() { 1 } else { usize::MAX };
        cores.into_iter().flat_map(|core| core.iter().copied().take(threads)).collect()
    }
}

/// The real CPUs for those numbered `own`, of the so many `cpus` that a job has on this machine.
pub fn deal_cpus(own: std::ops::Range<usize>, cpus: usize, claimed: &[usize]) -> Vec<usize> {
    if own.len() >= usable_cpus().len() {
        return usable_cpus().to_vec();
    }
    let order = Cores::usable().order(cpus, claimed);
    own.map(|index| order[index % order.len()]).collect()
}

/// Chooses the cores that the fewest other jobs have chosen, for a job that wants so many `cpus`. Gives the first thread of
/// each, or nothing if it needs them all.
///
/// A claim is a lock on a byte of /dev/zero, which all users can take and containers share. A mapping keeps it until this
/// process ends or execs, so it needs no descriptor and leaves nothing behind.
pub fn claim_cores(cpus: usize) -> Vec<usize> {
    let claim = || {
        let cores = (cpus < usable_cpus().len()).then(Cores::usable)?;
        let needed = if cpus <= cores.0.len() { cpus } else { cpus.div_ceil(cores.threads_per_core()) };
        let board = File::options().read(true).write(true).open("/dev/zero").ok().filter(|_| needed < cores.0.len())?;
        let mut claimed = Vec::new();
        for (rank, core) in (0..MOST_CLAIMS).flat_map(|rank| cores.0.iter().map(move |core| (rank, core[0]))) {
            let byte = rank << 32 | core as i64;
            let lock = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: byte, l_len: 1, l_pid: 0 };
            if claimed.len() < needed && !claimed.contains(&core) && fcntl(&board, FcntlArg::F_OFD_SETLK(&lock)).is_ok()
            {
                claimed.push(core);
            }
        }
        // SAFETY: the mapping is never accessed.
        let holder = unsafe { MmapOptions::new().len(1).map_copy_read_only(&board) }.ok()?;
        holder.advise(Advice::DontFork).ok()?;
        std::mem::forget(holder);
        Some(claimed)
    };
    claim().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As Linux numbers them on most servers.
    fn four_cores_of_two_threads() -> Cores {
        Cores((0..4).map(|core| vec![core, core + 4]).collect())
    }

    #[test]
    fn nodes_get_whole_cores() {
        assert_eq!(four_cores_of_two_threads().order(8, &[]), [0, 4, 1, 5, 2, 6, 3, 7]);
        let offer = CpuOffer { cpus: 8, cores: 4, threads_per_core: 2 };
        assert_eq!([1, 2, 3, 8].map(|nodes| offer.share(8, nodes)), [8, 4, 2, 1]);
        assert_eq!(CpuOffer { cores: 8, ..offer }.share(16, 3), 4);
    }

    #[test]
    fn a_small_job_gets_a_core_for_each_cpu_and_its_claims_first() {
        assert_eq!(four_cores_of_two_threads().order(2, &[2, 3]), [2, 3, 0, 1]);
    }
}
