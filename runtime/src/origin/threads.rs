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
        let records = DashMap::with_shard_amount(32);
        Self { node, records, count: AtomicUsize::new(0), placer, destinations: Mutex::default() }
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

    /// See [`dex_migrate::Balancer::gathered_time`].
    pub fn gathered_time(&self) -> std::time::Duration {
        self.placer.lock().gathered_time()
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    /// Places a new thread, whose shadow has this block.
    pub fn add(&self, block: Arc<HostBlock>, binding: Binding) -> Arc<Record> {
        let (tid, affinity) = (Tid(block.host_tid.load(Relaxed)), binding.cpus(self.node.topology));
        let placement = match self.count.fetch_add(1, SeqCst) {
            0 => self.placer.lock().place_first_thread(tid, &affinity),
            _ => self.placer.lock().place_new_thread(tid, &affinity),
        };
        let record = Record::new(self.node, block, placement, binding);
        self.records.insert(tid, Arc::clone(&record));
        record
    }

    /// Gives the number of threads that are left.
    pub(super) fn remove(&self, record: &Record) -> usize {
        self.records.remove(&record.tid());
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
    pub fn route(&self, migration: Migration) {
        self.known(migration.state.tid).dispatch(migration, |to| {
            let mut destinations = self.destinations.lock();
            *destinations = destinations.with(to);
        });
    }
}
