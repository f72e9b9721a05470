//! File offsets that are lent to other nodes, so that their threads can `read` from a [window](crate::node::ReadWindow).
//!
//! While an offset is lent, the kernel's lags behind. So only a **private** descriptor's is: one that the process has opened
//! itself and never duplicated or handed on. Every other use of it passes through here, and recalls the offset first.

use std::collections::HashMap;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dex_comm::NodeId;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::uio::pread;
use nix::unistd::{Whence, lseek};
use parking_lot::{Mutex, RwLock};

use crate::node::{FilePart, INLINE_BYTES, Node, RecallOffset};
use crate::origin::{Process, Shadow};

/// The node that has the offset, and the number of its lease. A call that uses the descriptor holds a reference.
type Lease = Arc<Mutex<Option<(NodeId, u64)>>>;

#[derive(Default)]
struct Table {
    private: HashMap<RawFd, Lease>,
    /// Forks and the like that are under way, and those that have ended.
    sharings: (u32, u64),
}

pub struct Offsets {
    node: &'static Node,
    table: RwLock<Table>,
    last_lease: AtomicU64,
}

/// While it lives, the descriptor's offset stays with the kernel.
pub struct OffsetInUse {
    _lease: Lease,
}

/// While it lives, no descriptor is private.
pub struct AllShared<'a>(&'a Offsets);

impl Drop for AllShared<'_> {
    fn drop(&mut self) {
        let (under_way, ended) = &mut self.0.table.write().sharings;
        (*under_way, *ended) = (*under_way - 1, *ended + 1);
    }
}

impl Offsets {
    pub(super) fn new(node: &'static Node) -> Self {
        Self { node, table: RwLock::default(), last_lease: AtomicU64::new(0) }
    }

    /// Runs `open`, whose descriptor is then private unless a child may have got it too.
    pub fn open_private<E>(&self, open: impl FnOnce() -> Result<u64, E>) -> Result<u64, E> {
        if self.node.topology.nodes == 1 {
            return open();
        }
        let (_, ended) = self.table.read().sharings;
        let opened = open()?;
        let mut table = self.table.write();
        if table.sharings == (0, ended) {
            table.private.insert(opened as RawFd, Lease::default());
        }
        Ok(opened)
    }

    /// Before a call that names the descriptor.
    pub fn reclaim(&self, descriptor: RawFd) -> Option<OffsetInUse> {
        let lease = Arc::clone(self.table.read().private.get(&descriptor)?);
        self.recall(descriptor, &mut lease.lock());
        Some(OffsetInUse { _lease: lease })
    }

    pub fn reclaim_all(&self) {
        self.private().into_iter().for_each(|descriptor| _ = self.reclaim(descriptor));
    }

    /// Before the descriptor is closed, duplicated or handed on.
    pub fn share(&self, descriptor: RawFd) {
        if let Some(_in_use) = self.reclaim(descriptor) {
            self.table.write().private.remove(&descriptor);
        }
    }

    fn share_all(&self) -> AllShared<'_> {
        self.table.write().sharings.0 += 1;
        self.private().into_iter().for_each(|descriptor| self.share(descriptor));
        AllShared(self)
    }

    fn private(&self) -> Vec<RawFd> {
        self.table.read().private.keys().copied().collect()
    }

    fn recall(&self, descriptor: RawFd, lease: &mut Option<(NodeId, u64)>) {
        if let Some((holder, lease)) = lease.take() {
            let moved = self.node.request(holder, &RecallOffset { descriptor, lease });
            // The file is regular, and had that many bytes from the offset on.
            let _ = lseek(borrow(descriptor), moved as i64, Whence::SeekCur);
        }
    }

    /// Lends the offset with what `read` finds there, unless a call is using it.
    fn lend(&self, descriptor: RawFd, to: NodeId, read: impl FnOnce(u64) -> Option<Vec<u8>>) -> Option<(Vec<u8>, u64)> {
        let table = self.table.read();
        let lease = Arc::clone(table.private.get(&descriptor)?);
        drop(table);
        let mut holder = lease.lock();
        // A call that comes later waits for the lock. One that has shared the descriptor has taken the table's reference.
        let table = self.table.write();
        let is_free = Arc::strong_count(&lease) == 2 && Arc::ptr_eq(table.private.get(&descriptor)?, &lease);
        drop(table);
        is_free.then(|| self.recall(descriptor, &mut holder))?;
        let bytes = read(lseek(borrow(descriptor), 0, Whence::SeekCur).ok()? as u64)?;
        let number = self.last_lease.fetch_add(1, Relaxed) + 1;
        *holder = Some((to, number));
        Some((bytes, number))
    }
}

impl Process {
    /// A window for another node, and for a `read` the number of its lease. `None` if the file is not fit for one.
    pub fn read_ahead(&self, part: FilePart, to: NodeId) -> Option<(Vec<u8>, Option<u64>)> {
        // Files that the kernel makes up as they are read have no blocks.
        let status = self.descriptors.status(part.descriptor).ok()?;
        (status.st_mode & libc::S_IFMT == libc::S_IFREG && status.st_blocks > 0).then_some(())?;
        let file = borrow(part.descriptor);
        fcntl(file, FcntlArg::F_GETFL).ok().filter(|flags| flags & libc::O_DIRECT == 0)?;
        // A store to a mapping changes the file without a call.
        (!self.node.memory.mappings.maps_file((status.st_dev, status.st_ino))).then_some(())?;
        let read = |position: u64| {
            let mut bytes = vec![0; part.len.min(INLINE_BYTES)];
            let len = pread(file, &mut bytes, position.try_into().ok()?).ok()?;
            bytes.truncate(len);
            Some(bytes)
        };
        match part.position {
            Some(position) => Some((read(position)?, None)),
            None => self.offsets.lend(part.descriptor, to, read).map(|(bytes, lease)| (bytes, Some(lease))),
        }
    }
}

fn borrow(descriptor: RawFd) -> BorrowedFd<'static> {
    // SAFETY: it has been open, and if another thread closes it, calls on it only fail.
    unsafe { BorrowedFd::borrow_raw(descriptor) }
}

impl Shadow {
    /// Before another process or program gets the descriptors. A vfork child has a table of its own, in which nothing is private.
    pub fn share_all_offsets(&self) -> Option<AllShared<'static>> {
        self.vfork_child.is_none().then(|| self.process.offsets.share_all())
    }
}
