//! The origin's table of threads. Every move passes through it, so it always knows where to find one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use dashmap::DashMap;
use dex_comm::{NodeSet, Responder};
use dex_migrate::{Placer, Tid};
use parking_lot::Mutex;

use crate::arch::HostBlock;
use crate::host::fail;
use crate::node::{Call, Migration, Node};
use crate::origin::{Binding, Record};

pub struct ThreadTable {
    node: &'static Node,
    records: DashMap<Tid, Arc<Record>>,
    /// By the shadows' real ids.
    tids: DashMap<i32, Tid>,
    /// The map's own length is not one reading, and exactly one thread must find that it was the last.
    count: AtomicUsize,
    pub(super) placer: Mutex<Placer>,
    /// The nodes that threads have been sent to.
    destinations: Mutex<NodeSet>,
}

impl ThreadTable {
    pub(super) fn new(node: &'static Node) -> Self {
        let placer = Mutex::new(Placer::new(node.placement.policy, node.topology));
        // Counting CPUs, as the default does, would open files among the program's descriptors.
        let (records, tids) = (DashMap::with_shard_amount(32), DashMap::with_shard_amount(32));
        Self { node, records, tids, count: AtomicUsize::new(0), placer, destinations: Mutex::default() }
    }

    pub fn get(&self, tid: Tid) -> Option<Arc<Record>> {
        self.records.get(&tid).map(|record| Arc::clone(&record))
    }

    /// In the order of their ids.
    pub fn all(&self) -> Vec<Arc<Record>> {
        let mut all: Vec<_> = self.records.iter().map(|record| Arc::clone(&record)).collect();
        all.sort_unstable_by_key(|record| record.tid());
        all
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub fn with_host_tid(&self, host_tid: i32) -> Option<Tid> {
        self.tids.get(&host_tid).map(|tid| *tid)
    }

    pub(super) fn add(&self, block: Arc<HostBlock>, binding: Binding, tid: Tid) -> Arc<Record> {
        let (host_tid, affinity) = (block.host_tid.load(Relaxed), binding.cpus(self.node));
        let placement = match self.count.fetch_add(1, SeqCst) {
            0 => self.placer.lock().place_first_thread(tid, &affinity),
            _ => self.placer.lock().place_new_thread(tid, &affinity),
        };
        let record = Record::new(self.node, Some(tid), block, placement, binding);
        self.tids.insert(host_tid, tid);
        self.records.insert(tid, Arc::clone(&record));
        record
    }

    /// Gives the number of threads that are left.
    pub(super) fn remove(&self, record: &Record) -> usize {
        self.records.remove(&record.tid());
        self.tids.remove(&record.host_tid());
        self.placer.lock().note_exit(record.tid());
        record.note_end();
        self.count.fetch_sub(1, SeqCst) - 1
    }

    /// For an exec. A thread that is on its way goes no further.
    pub fn end_all(&self) {
        self.all().iter().for_each(|record| record.note_end());
    }

    /// The other nodes that threads have been sent to since this was last asked.
    pub(super) fn take_destinations(&self) -> NodeSet {
        std::mem::take(&mut self.destinations.lock())
    }

    fn known(&self, tid: Tid) -> Arc<Record> {
        self.get(tid).unwrap_or_else(|| fail(format_args!("a node speaks for thread {}, which does not exist", tid.0)))
    }

    pub(super) fn deliver_call(&self, call: Call, responder: Responder<Call>) {
        self.known(call.tid).deliver_call(call, responder);
    }

    /// Sends a thread that is on its way to where it should now be.
    pub fn route(&self, mut migration: Migration) {
        let record = self.known(migration.state.tid);
        let note_destination = |to| {
            let mut destinations = self.destinations.lock();
            *destinations = destinations.with(to);
        };
        while let Some(unsent) = record.dispatch(migration, note_destination) {
            if !self.node.endpoint.join() {
                record.confine();
            }
            migration = unsent;
        }
    }
}
