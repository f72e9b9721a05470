//! The CPU time and the memory of a process and of its children, over all nodes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::host::{CpuUsage, cpu_of_children, own_cpu_usage};
use crate::node::CpuTime;
use crate::origin::{Account, Process, Resident};

impl Process {
    /// Over all nodes, and all programs of the job.
    pub fn cpu_usage(&self) -> CpuUsage {
        let own = own_cpu_usage();
        let earlier = self.job.earlier_remote_cpu() + *self.unclocked_cpu.lock();
        let start = CpuUsage { total: own.total + earlier, ..own };
        let others = self.node.request_others(&CpuTime(None)).into_iter().flatten();
        let all = others
            .fold(start, |sum, usage| CpuUsage { total: sum.total + usage.total, system: sum.system + usage.system });
        self.node.memory.mappings.note_others_cpu(all.total - own.total);
        all
    }

    /// User and system time, of those that have been waited for.
    pub fn cpu_of_children(&self) -> [Duration; 2] {
        let (real, offset) = (cpu_of_children(), *self.children_cpu_offset.lock());
        [0, 1].map(|part| Duration::from_nanos((real[part].as_nanos() as u64).saturating_add_signed(offset[part])))
    }

    pub fn set_cpu_of_children(&self, wanted: [Duration; 2]) {
        let real = cpu_of_children();
        *self.children_cpu_offset.lock() =
            [0, 1].map(|part| wanted[part].as_nanos() as i64 - real[part].as_nanos() as i64);
    }

    /// What the other nodes have spent on this program.
    pub fn remote_cpu(&self) -> Duration {
        self.node.request_others(&CpuTime(None)).into_iter().flatten().map(|usage| usage.total).sum()
    }

    /// What its relatives are to add to the kernel's figures. `remote_cpu` is of all its programs.
    pub fn account(&self, remote_cpu: Duration, resident: Resident) -> Account {
        let has_left = !remote_cpu.is_zero();
        let elsewhere = resident.now.saturating_sub(self.node.memory.usage().resident_bytes);
        Account {
            cpu: remote_cpu + *self.unclocked_cpu.lock(),
            cpu_of_children: Duration::from_nanos(self.children_cpu_offset.lock().iter().sum::<i64>().max(0) as u64),
            resident_bytes: if has_left { elsewhere } else { 0 },
            peak_bytes: self.children_peak.load(Relaxed).max(if has_left { resident.peak } else { 0 }),
        }
    }

    /// A wait has told of the child with this real id. It gives what is to be added to the kernel's figures.
    pub fn note_wait(&self, child: i32) -> Option<Account> {
        let (account, has_gone) = self.process_table?.settle_account(child)?;
        if has_gone {
            self.children_cpu_offset.lock()[0] += (account.cpu + account.cpu_of_children).as_nanos() as i64;
            self.children_peak.fetch_max(account.peak_bytes, Relaxed);
        }
        Some(account)
    }
}
