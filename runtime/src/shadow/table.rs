//! The origin's table of threads. Every move passes through it, so it always knows where to find one.

use std::collections::BTreeMap;
use std::sync::Arc;

use dex_comm::{NodeSet, Responder};
use dex_dsm::{ORIGIN, TIME_BASE};
use dex_migrate::{Placer, Tid};
use parking_lot::{Mutex, RwLock};

use super::record::{Mail, Record};
use crate::job::fail;
use crate::messages::{Call, MigrationReason, Migration};
use crate::node::node;

pub struct ThreadTable {
    records: RwLock<BTreeMap<Tid, Arc<Record>>>,
    pub placer: Mutex<Placer>,
    /// The nodes that threads have been sent to.
    destinations: Mutex<NodeSet>,
}

impl ThreadTable {
    pub fn new(placer: Placer) -> Self {
        Self { records: RwLock::default(), placer: Mutex::new(placer), destinations: Mutex::default() }
    }

    pub fn get(&self, tid: Tid) -> Option<Arc<Record>> {
        self.records.read().get(&tid).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Record>> {
        self.records.read().values().cloned().collect()
    }

    pub(super) fn insert(&self, record: Arc<Record>) {
        self.records.write().insert(record.tid(), record);
    }

    /// Gives the number of threads that are left.
    pub(super) fn remove(&self, record: &Record) -> usize {
        let mut records = self.records.write();
        records.remove(&record.tid());
        self.placer.lock().note_exit(record.tid());
        let mut whereabouts = record.whereabouts.lock();
        (whereabouts.ended, whereabouts.location) = (true, None);
        records.len()
    }

    /// The other nodes that threads have been sent to since this was last asked.
    pub fn take_destinations(&self) -> NodeSet {
        std::mem::take(&mut self.destinations.lock())
    }

    fn known(&self, tid: Tid) -> Arc<Record> {
        self.get(tid).unwrap_or_else(|| fail(format_args!("a node speaks for thread {}, which does not exist", tid.0)))
    }

    pub fn deliver_call(&self, call: Call, responder: Responder<Call>) {
        let record = self.known(call.tid);
        record.whereabouts.lock().mail = Some(Mail::Call(call, responder));
        record.block.event.notify_soon();
    }

    /// Sends a thread that is on its way to where it should now be.
    pub fn route(&self, mut migration: Migration) {
        let record = self.known(migration.state.tid);
        let mut whereabouts = record.whereabouts.lock();
        whereabouts.placement = record.placement_for(migration.reason, whereabouts.placement, &whereabouts.affinity);
        let destination = if matches!(migration.reason, MigrationReason::Visit(_)) { ORIGIN } else { whereabouts.placement.node };
        (whereabouts.location, whereabouts.cpu_time) = (Some(destination), migration.state.cpu_time);
        (migration.state.placement, migration.signal_waiting) = (whereabouts.placement, whereabouts.told_of_signal);
        migration.sent = TIME_BASE.stamp();
        if destination == ORIGIN {
            whereabouts.mail = Some(Mail::Arrival(migration));
            drop(whereabouts);
            record.block.event.notify_soon();
        } else {
            let mut destinations = self.destinations.lock();
            *destinations = destinations.with(destination);
            node().post(destination, &migration);
        }
    }
}
