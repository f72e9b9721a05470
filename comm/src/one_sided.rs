//! Reading and writing a peer's regions without a handler of the user's.
//!
//! On rdma the adapters do it. On shm the kernel copies a read in one step, if it lets one process look into the other.
//! Otherwise the owner's polling thread does it, in pieces.

#![forbid(unsafe_code)]

use std::ops::Range;

use bincode::{Decode, Encode};

use crate::fabric::remote_access::{MAX_TRANSFER_BYTES, RemoteAccess, Transfer};
use crate::{Access, Builder, Endpoint, Error, Lane, Message, Mode, Region, RegionKey, Request};

/// The most that one emulated step moves. It leaves room in a message for the key.
const PIECE_BYTES: usize = 256 << 10;

const STALE_KEY: Error = Error::Region("its owner has dropped the region");

#[derive(Encode, Decode)]
struct ReadRegion {
    key: RegionKey,
    offset: usize,
    len: usize,
}

impl Message for ReadRegion {
    const KIND: u8 = 1;
    const NAME: &'static str = "region_read";
    const LANE: Lane = Lane::Bulk;
    const BUILT_IN: bool = true;
}

impl Request for ReadRegion {
    type Reply = Option<Vec<u8>>;
}

#[derive(Encode, Decode)]
struct WriteRegion {
    key: RegionKey,
    offset: usize,
}

impl Message for WriteRegion {
    const KIND: u8 = 2;
    const NAME: &'static str = "region_write";
    const LANE: Lane = Lane::Bulk;
    const BUILT_IN: bool = true;
}

impl Request for WriteRegion {
    type Reply = Option<()>;
}

pub fn register(builder: &mut Builder) {
    // A reply fails only if the requester is gone.
    builder.serve::<ReadRegion>(Mode::Inline, |endpoint, incoming, responder| {
        let ReadRegion { key, offset, len } = incoming.message;
        let _ = responder.reply(&endpoint.shared.regions.read(&key, offset, len.min(PIECE_BYTES)));
    });
    builder.serve::<WriteRegion>(Mode::Inline, |endpoint, incoming, responder| {
        let WriteRegion { key, offset } = incoming.message;
        let _ = responder.reply(&endpoint.shared.regions.write(&key, offset, incoming.payload));
    });
}

/// Cuts `len` bytes into `(offset, len)` pieces.
fn pieces(len: usize, piece_bytes: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..len).step_by(piece_bytes).map(move |done| (done, piece_bytes.min(len - done)))
}

impl Endpoint {
    /// Fills `range` of `into` from the peer's region `from`, starting at `offset` there.
    ///
    /// A key whose region has been dropped is refused; on rdma that also breaks the connection. After an error,
    /// `range` may hold anything.
    pub fn read(&self, from: &RegionKey, offset: usize, into: &mut Region, range: Range<usize>) -> Result<(), Error> {
        from.check(Access::Read, offset, range.len())?;
        into.check_local(self, range.start, range.len())?;
        if let Some(rdma) = self.shared.fabric.as_rdma() {
            return self.transfer(rdma, Access::Read, from, offset, into, range);
        }
        self.check_may_wait()?;
        self.shared.peer(from.owner)?;
        let owner = self.shared.fabric.process_of(from.owner);
        if owner.is_some_and(|owner| into.fill_from_process(range.clone(), owner, from, offset)) {
            return Ok(());
        }
        pieces(range.len(), PIECE_BYTES).try_for_each(|(done, len)| {
            let bytes = self.request(from.owner, &ReadRegion { key: *from, offset: offset + done, len }, None)?;
            into.copy_in(range.start + done, &bytes.filter(|bytes| bytes.len() == len).ok_or(STALE_KEY)?)
        })
    }

    /// Stores `range` of `from` in the peer's region `into`, starting at `offset` there. A message sent
    /// afterwards on [`Lane::Bulk`] finds the bytes in place.
    ///
    /// A key whose region has been dropped is refused; on rdma that also breaks the connection.
    pub fn write(&self, into: &RegionKey, offset: usize, from: &Region, range: Range<usize>) -> Result<(), Error> {
        into.check(Access::Write, offset, range.len())?;
        from.check_local(self, range.start, range.len())?;
        if let Some(rdma) = self.shared.fabric.as_rdma() {
            return self.transfer(rdma, Access::Write, into, offset, from, range);
        }
        pieces(range.len(), PIECE_BYTES).try_for_each(|(done, len)| {
            let fill = |piece: &mut [u8]| from.copy_out(range.start + done, piece).expect("the range was checked");
            self.request_with(into.owner, &WriteRegion { key: *into, offset: offset + done }, len, fill, None)?
                .ok_or(STALE_KEY)
        })
    }

    fn transfer(
        &self,
        rdma: &dyn RemoteAccess,
        direction: Access,
        remote: &RegionKey,
        offset: usize,
        local: &Region,
        range: Range<usize>,
    ) -> Result<(), Error> {
        self.check_may_wait()?;
        self.shared.peer(remote.owner)?;
        let changed = &self.shared.fabric.progress(remote.owner, Lane::Bulk).changed;
        pieces(range.len(), MAX_TRANSFER_BYTES).try_for_each(|(done, len)| {
            let transfer = Transfer {
                is_read: direction == Access::Read,
                local: (local.key().address + (range.start + done) as u64, local.local_key().unwrap_or_default()),
                remote: (remote.address.wrapping_add((offset + done) as u64), remote.remote_key),
                len,
            };
            let mut posted = None;
            self.await_peer(remote.owner, changed, None, || {
                posted = posted.or_else(|| rdma.start_transfer(remote.owner, &transfer));
                posted.is_some_and(|request| rdma.has_finished(remote.owner, request))
            })
        })
    }
}
