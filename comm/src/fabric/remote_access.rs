//! What an adapter adds to a transport: registered memory, which it reads and writes without the peer's help.

use std::ptr::NonNull;
use std::sync::Arc;

use crate::{Access, Error, NodeId};

/// The most that one READ or WRITE moves. Devices allow this much or twice as much.
pub const MAX_TRANSFER_BYTES: usize = 1 << 30;

/// Memory that the adapter may access until this is dropped.
pub struct Registration {
    pub local_key: u32,
    pub remote_key: u32,
    pub(super) _region: Arc<dyn Send + Sync>,
}

/// A one-sided operation. Each end is an address and its key.
pub struct Transfer {
    pub is_read: bool,
    pub local: (u64, u32),
    pub remote: (u64, u32),
    pub len: usize,
}

pub trait RemoteAccess {
    /// # Safety
    /// `memory` must stay allocated as long as the registration.
    unsafe fn register(&self, memory: NonNull<[u8]>, access: Access) -> Result<Registration, Error>;

    /// Posts `transfer` if there is room. Its memory must stay registered until it has finished or the peer failed.
    fn start_transfer(&self, peer: NodeId, transfer: &Transfer) -> Option<u64>;

    fn has_finished(&self, peer: NodeId, transfer: u64) -> bool;
}
