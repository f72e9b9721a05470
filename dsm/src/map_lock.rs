//! The lock on the map, which every fault and every message takes for reading.

use std::sync::PoisonError;

use crossbeam::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};

use crate::memory::Map;

/// Readers on different cores mostly count themselves in different cache lines. A panic ends the job, so poison means
/// nothing.
#[derive(Default)]
pub(crate) struct MapLock(ShardedLock<Map>);

impl MapLock {
    pub fn read(&self) -> ShardedLockReadGuard<'_, Map> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> ShardedLockWriteGuard<'_, Map> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
