//! The caches through which a job's processes share pages on the nodes of one host. They belong to whoever forks those nodes.

use std::collections::BTreeMap;

use dex_comm::NodeId;
use dex_dsm::ChunkCache;

#[derive(Default)]
pub(super) struct NodeCaches(BTreeMap<NodeId, Option<ChunkCache>>);

impl NodeCaches {
    /// Before a fork.
    pub fn provide(&mut self, node: NodeId) {
        self.0.entry(node).or_insert_with(ChunkCache::create);
    }

    /// In the child. It keeps no other node's, since nodes share nothing but messages.
    pub fn take(&mut self, node: NodeId) -> Option<ChunkCache> {
        std::mem::take(&mut self.0).remove(&node).flatten()
    }

    /// After a child has ended.
    pub fn sweep(&self) {
        self.0.values().flatten().for_each(ChunkCache::sweep);
    }
}
