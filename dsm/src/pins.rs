//! Keeping pages on this node while its kernel uses them. The kernel cannot fault a page back in, so it would stop short.

use crate::address::{PageRange, Pages};
use crate::coherence::Access;
use crate::fault::Faulter;
use crate::memory::Memory;

impl Memory {
    /// Runs `work` if all of `range` is here, and lets no page leave meanwhile. `work` must not wait for another node.
    pub fn while_pinned<T>(
        &self,
        Faulter { waiter, .. }: &Faulter,
        range: &PageRange,
        access: Access,
        work: impl FnOnce() -> T,
    ) -> Option<T> {
        self.shards.covering(range).for_each(|shard| shard.lock().machine.pin(waiter.clone(), range.clone(), access));
        let is_here = |pages: Pages| self.shard(pages.chunk).lock().machine.lacking(pages, access).is_empty();
        if access == Access::Write {
            let _map = self.map.read();
            self.unsave_range(range);
        }
        let result = Pages::split(range.clone()).all(is_here).then(work);
        let map = self.map.read();
        for shard in self.shards.covering(range) {
            self.drive(&map, &mut shard.lock(), |machine, now| machine.unpin(now, waiter));
        }
        result
    }
}
