//! How the processes of a family share each node's memory under `--node-memory`. Each may have what the others leave, and
//! can always claim an equal share from those that have more. A page that several have since a fork is charged once.

use std::sync::atomic::Ordering::Relaxed;

use dex_comm::NodeId;
use dex_dsm::{PAGE_BYTES, Share};

use crate::host::SharedPages;
use crate::origin::{Process, ProcessTable};

/// 8 MiB, below which a process could not make progress.
const SMALLEST_SHARE_PAGES: u64 = 2048;
/// A larger process gains more from the huge pages that the protocol gives it than it loses by its faults.
const LARGEST_UNPAGED_BYTES: u64 = 256 << 20;

pub(super) struct MemorySharing {
    process: &'static Process,
    table: &'static ProcessTable,
    is_capped: bool,
    shared_pages: Option<SharedPages>,
    /// For each node.
    charged: Vec<u64>,
    is_unsettled: bool,
}

impl MemorySharing {
    pub fn new(
        process: &'static Process,
        table: &'static ProcessTable,
        is_capped: bool,
        shared_pages: Option<SharedPages>,
    ) -> Self {
        Self { process, table, is_capped, shared_pages, charged: Vec::new(), is_unsettled: false }
    }

    /// Whether pages were on the move at the last look, or had to go. A thread may be waiting for that.
    pub fn is_unsettled(&self) -> bool {
        self.is_unsettled
    }

    pub fn share(&mut self) {
        let (memory, table) = (self.process.node.memory, self.table);
        if !self.is_capped {
            let resident_bytes = memory.usage().resident_bytes;
            if resident_bytes > LARGEST_UNPAGED_BYTES {
                memory.mappings.start_paging();
            }
            return table.report_resident(&[resident_bytes / PAGE_BYTES as u64], false);
        }
        let shares = memory.evictor.shares();
        let others = Vec::from_iter((0..shares.len()).map(|node| Vec::from_iter(table.others_resident(node))));
        // After those, so that it is as new as the report of a child that has just been forked.
        let discount = self.shared_pages.as_mut().map_or(0, |shared| shared.discount(table.generation()));
        let discount_on = |(node, share): (usize, &Share)| {
            share.resident.min(if node == 0 {
                discount
            } else {
                table.split_cache(node, share.cached, share.cache_size)
            })
        };
        let discounts = Vec::from_iter(shares.iter().enumerate().map(discount_on));
        let charged = Vec::from_iter(shares.iter().zip(&discounts).map(|(share, discount)| share.resident - discount));
        let has_cached = shares.iter().any(|share| share.cached > 0);
        table.report_resident(&charged, has_cached || discount > SMALLEST_SHARE_PAGES / 2);
        let before = std::mem::replace(&mut self.charged, charged);
        let grows_on = |node: usize| self.charged[node] > before.get(node).copied().unwrap_or(0);
        if (0..shares.len()).any(grows_on) {
            table.wake_sharers();
        }
        self.is_unsettled = self.charged != before || shares.iter().any(|share| share.resident > share.cap);
        for (node, (share, others)) in shares.iter().zip(others).enumerate() {
            let (cap, of_others) = (table.caps[node].load(Relaxed), others.iter().sum::<u64>());
            let (rivals, small): (Vec<u64>, Vec<u64>) =
                others.iter().partition(|pages| **pages > SMALLEST_SHARE_PAGES / 2);
            let equal_share =
                (cap.saturating_sub(small.iter().sum()) / (rivals.len() as u64 + 1)).max(SMALLEST_SHARE_PAGES);
            if of_others + self.charged[node] > cap {
                table.wake_those_above(node, equal_share);
            }
            let allowed = cap.saturating_sub(of_others).max(equal_share) + discounts[node];
            if allowed != share.cap {
                memory.evictor.set_cap_of(NodeId::new(node), allowed);
            }
        }
    }
}
