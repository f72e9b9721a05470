//! Keeping pages on this node while its kernel uses them. The kernel cannot fault a page back in, so it would stop short.

use super::{Faulter, Faults};
use crate::address::{PageRange, Pages};
use crate::coherence::Access;

impl Faults {
    /// Runs `work` if all of `range` is here, and lets no page leave meanwhile. `work` must not wait for another node.
    pub fn while_pinned<T>(
        &self,
        Faulter { waiter, .. }: &Faulter,
        range: &PageRange,
        access: Access,
        work: impl FnOnce() -> T,
    ) -> Option<T> {
        if !self.pager.frames.is_paged() {
            let _transfer = self.unpaged_transfers.read();
            if !self.pager.frames.is_paged() {
                return Some(work());
            }
        }
        self.pager
            .shards
            .covering(range)
            .for_each(|shard| shard.lock().machine.pin(waiter.clone(), range.clone(), access));
        let is_here = |pages: Pages| self.pager.shard(pages.chunk).lock().machine.lacking(pages, access).is_empty();
        if access == Access::Write {
            let _map = self.pager.map.read();
            self.pager.unsave_range(range);
        }
        let result = Pages::split(range.clone()).all(is_here).then(work);
        let map = self.pager.map.read();
        for shard in self.pager.shards.covering(range) {
            self.pager.drive(&map, &mut shard.lock(), |machine, now| machine.unpin(now, waiter));
        }
        result
    }
}
