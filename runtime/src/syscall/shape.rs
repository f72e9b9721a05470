//! What the arguments of a call point to. The kernel cannot fault guest pages in, so it is given copies.

use dex_dsm::GuestAddr;

use crate::arch::Syscall;
use crate::host::{EINVAL, SysResult, require};
use crate::node::{GuestMemory, InlineBuffers, PATH_MAX};

/// Linux moves at most this much in one call, and takes at most this many pieces.
pub const MOST_BYTES: usize = 0x7fff_f000;
const MOST_PIECES: usize = 1024;

/// A null pointer is always passed on as it is. Arguments after the last that is listed are `Int`.
#[derive(Clone, Copy, Debug)]
pub enum Arg {
    /// No pointer and no descriptor.
    Int,
    /// The id of a process or a thread, or negated that of a group.
    Id,
    /// The id of a clock.
    Clock,
    /// A timeout in milliseconds.
    Millis,
    /// A `timespec` that is a timeout.
    Timeout,
    /// A descriptor through which the call neither reads nor changes a file's contents.
    Fd,
    /// One through which it may read them.
    Source,
    /// One through which it may change them.
    Target,
    /// The name of a file whose contents the call neither reads nor changes. It is relative to an `Fd` just before it.
    Path,
    /// The same, where a link at the end is not followed.
    Link,
    /// The name of a file that the call may empty, cut or extend.
    TargetPath,
    /// A string that reaches the kernel as it is.
    Text,
    In(Len),
    /// Written whole, if the call succeeds.
    Out(Len),
    /// Copied back if it has changed, even if the call fails.
    InOut(Len),
    /// Bytes to write, as many as this argument says. As many as are readable will do.
    Data(usize),
    /// The result says how many items were written.
    Filled(Len),
    /// An array of `iovec`, as long as this argument says, to read from.
    Gather(usize),
    /// The same, to write to; the result says how many bytes.
    Scatter(usize),
    /// A buffer whose size goes in and out through the `socklen_t` that this argument points to.
    Sized(usize),
    /// A signal mask that holds while the call waits.
    Mask,
}

impl Arg {
    pub fn is_descriptor(self) -> bool {
        matches!(self, Self::Fd | Self::Source | Self::Target)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Len {
    Bytes(usize),
    /// This `size_t` argument gives the bytes.
    Size(usize),
    /// This `int` argument gives a number of items, of this size.
    Items(usize, usize),
    /// The first argument gives a number of bits, which are kept in words.
    Bits,
    /// A message type, and as many bytes as this argument says.
    Message(usize),
}

impl Len {
    pub fn of(self, call: &Syscall) -> usize {
        let items = |index| call.int(index).max(0) as usize;
        let bytes = match self {
            Self::Bytes(bytes) => bytes,
            Self::Size(index) => call.args[index] as usize,
            Self::Items(index, size) => items(index) * size,
            Self::Bits => items(0).div_ceil(64) * 8,
            Self::Message(index) => (call.args[index] as usize).saturating_add(8),
        };
        bytes.min(MOST_BYTES)
    }
}

/// An `iovec`.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub addr: GuestAddr,
    pub len: usize,
}

pub fn read_pieces(memory: &mut GuestMemory, array: GuestAddr, count: u64) -> SysResult<Vec<Piece>> {
    require(count <= MOST_PIECES as u64, EINVAL)?;
    let mut entries = vec![[0u64; 2]; count as usize];
    memory.read(array, bytemuck::cast_slice_mut(&mut entries))?;
    require(entries.iter().all(|[_, len]| *len as i64 >= 0), EINVAL)?;
    let mut room = MOST_BYTES;
    let piece = |[addr, len]: [u64; 2]| {
        let len = room.min(len as usize);
        room -= len;
        Piece { addr: GuestAddr(addr), len }
    };
    Ok(entries.into_iter().map(piece).collect())
}

/// There are as many pieces as before, of which some may be empty.
pub fn without_first(mut pieces: Vec<Piece>, mut bytes: u64) -> Vec<Piece> {
    for piece in &mut pieces {
        let skipped = bytes.min(piece.len as u64);
        (*piece, bytes) = (Piece { addr: piece.addr + skipped, len: piece.len - skipped as usize }, bytes - skipped);
    }
    pieces
}

/// On the caller's node: what the origin will want to read for this call. It reads the rest, and whatever is
/// unreadable here, through coherent memory.
pub fn gather_inputs(memory: &mut GuestMemory, call: Syscall, shapes: &[Arg]) -> InlineBuffers {
    let mut buffers = InlineBuffers::default();
    for (index, shape) in shapes.iter().enumerate() {
        let addr = call.addr(index);
        match *shape {
            _ if addr.is_null() => {}
            Arg::Path | Arg::Link | Arg::TargetPath | Arg::Text => {
                buffers.0.extend(memory.read_string(addr, PATH_MAX).map(|text| (addr, text.into_bytes_with_nul())));
            }
            Arg::In(len) | Arg::InOut(len) => pack(&mut buffers, memory, addr, len.of(&call)),
            Arg::Data(count) => pack(&mut buffers, memory, addr, Len::Size(count).of(&call)),
            Arg::Timeout => pack(&mut buffers, memory, addr, 16),
            Arg::Mask => pack(&mut buffers, memory, addr, 8),
            Arg::Gather(count) | Arg::Scatter(count) => {
                pack(&mut buffers, memory, addr, Len::Items(count, 16).of(&call));
                if matches!(shape, Arg::Gather(_)) {
                    let pieces = read_pieces(memory, addr, call.int(count) as u64).unwrap_or_default();
                    pieces.iter().for_each(|piece| pack(&mut buffers, memory, piece.addr, piece.len));
                }
            }
            Arg::Int | Arg::Id | Arg::Clock | Arg::Millis | Arg::Fd | Arg::Source | Arg::Target => {}
            Arg::Out(_) | Arg::Filled(_) | Arg::Sized(_) => {}
        }
    }
    buffers
}

fn pack(buffers: &mut InlineBuffers, memory: &mut GuestMemory, addr: GuestAddr, len: usize) {
    if buffers.has_room_for(len) {
        buffers.0.extend(memory.read_bytes(addr, len).map(|bytes| (addr, bytes)));
    }
}
