//! Passing a call to the origin's kernel: copy its inputs in, make it, and copy its outputs back.

use std::os::fd::BorrowedFd;

use dex_dsm::PAGE_BYTES;
use dex_dsm::space::Touch;
use memmap2::{MmapMut, MmapOptions};
use nix::sys::socket::{SockType, getsockopt, sockopt};

use super::shape::{Arg, Len, Piece, read_pieces, without_first};
use super::time::{Timespec, duration, timespec};
use super::{procfs, streams};
use crate::arch::{Attention, Syscall};
use crate::host::{EFAULT, SigSet, SysError, SysResult, require};
use crate::node::{GuestMemory, PATH_MAX};
use crate::origin::Shadow;

/// Stands in for a guest pointer that is no good, so that the kernel reports what it would have, in its own order.
const BAD_POINTER: u64 = 8;
/// Linux's limit on a socket option or address that it returns is far below this.
const MOST_SIZED_BYTES: usize = 1 << 20;
const LARGE_BYTES: usize = 16 << 20;

/// The runtime's copy of a guest buffer.
#[derive(Default)]
pub struct Bounce {
    storage: Vec<u8>,
    /// Takes the place of `storage` for a large buffer.
    mapping: Option<MmapMut>,
    start: usize,
    len: usize,
}

impl Bounce {
    pub fn zeroed(len: usize) -> Self {
        // A program may offer gigabytes for a few bytes, and the kernel refuses malloc more than the machine has.
        let mapped = (len >= LARGE_BYTES).then(|| MmapOptions::new().len(len).no_reserve_swap().map_anon().ok());
        if let mapping @ Some(_) = mapped.flatten() {
            return Self { mapping, len, ..Self::default() };
        }
        // O_DIRECT takes only whole blocks, and wants them aligned.
        let alignment = if len.is_multiple_of(512) { PAGE_BYTES } else { 8 };
        let storage = vec![0; len + alignment];
        Self { start: storage.as_ptr().align_offset(alignment), storage, mapping: None, len }
    }

    /// The pieces, end to end.
    pub fn gather(memory: &mut GuestMemory, pieces: &[Piece]) -> SysResult<Self> {
        let mut bounce = Self::zeroed(usable_len(memory, pieces, Touch::Read)?);
        let mut rest = bounce.bytes_mut();
        for piece in pieces {
            let part = rest.split_off_mut(..piece.len.min(rest.len())).unwrap_or_default();
            memory.read(piece.addr, part)?;
        }
        Ok(bounce)
    }

    /// Room for as much as the pieces can take.
    pub fn room_for(memory: &GuestMemory, pieces: &[Piece]) -> SysResult<Self> {
        usable_len(memory, pieces, Touch::Write).map(Self::zeroed)
    }

    pub fn scatter(&self, memory: &mut GuestMemory, pieces: &[Piece], len: usize) -> SysResult<()> {
        let mut rest = &self.bytes()[..len.min(self.len)];
        for piece in pieces {
            let part = rest.split_off(..piece.len.min(rest.len())).unwrap_or_default();
            if !part.is_empty() {
                memory.write(piece.addr, part)?;
            }
        }
        Ok(())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.mapping.as_deref().unwrap_or(&self.storage)[self.start..][..self.len]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.mapping.as_deref_mut().unwrap_or(&mut self.storage)[self.start..][..self.len]
    }

    /// Where the kernel finds it. The address stays the same when the value is moved.
    pub fn address(&mut self) -> u64 {
        self.bytes_mut().as_mut_ptr() as u64
    }
}

/// The bytes up to the first that cannot be touched; EFAULT if that is the very first.
fn usable_len(memory: &GuestMemory, pieces: &[Piece], touch: Touch) -> SysResult<usize> {
    let mut total = 0;
    for piece in pieces {
        let usable = memory.accessible(piece.addr, piece.len, touch);
        total += usable;
        if usable < piece.len {
            return require(total > 0, EFAULT).map(|()| total);
        }
    }
    Ok(total)
}

/// One pointer argument, as the kernel gets it.
#[derive(Default)]
struct Staged {
    bounce: Bounce,
    pieces: Vec<Piece>,
    /// What an `InOut` buffer held before the call.
    before: Vec<u8>,
    /// The single `iovec` that stands for the guest's.
    vector: [u64; 2],
}

impl Shadow {
    /// `shapes` must describe every argument that is a pointer, and the call must not be one that the runtime emulates.
    pub(super) fn forward(&mut self, call: Syscall, shapes: &[Arg]) -> SysResult {
        let mut staged: [Option<Staged>; 6] = Default::default();
        let (mut real, mut mask) = (call, None);
        for ((index, shape), slot) in shapes.iter().enumerate().zip(&mut staged) {
            match shape {
                Arg::Int | Arg::Fd | Arg::Source | Arg::Target => {}
                Arg::Id | Arg::Clock if self.vfork_child.is_some() && call.int(index) == self.tid().0 => {}
                Arg::Id => real.args[index] = self.process.real_id(call.int(index)) as u64,
                Arg::Clock => real.args[index] = self.process.real_clock(call.int(index)) as u64,
                Arg::Millis if call.int(index) <= 0 => {}
                Arg::Millis => {
                    real.args[index] = (call.int(index) as u64).saturating_sub(self.headway.waited.as_millis() as u64)
                }
                _ if call.addr(index).is_null() => {}
                Arg::Mask => mask = Some((index, self.memory.get::<SigSet>(call.addr(index))?)),
                _ => match self.stage(&call, shapes, index) {
                    Ok(ready) => slot.insert(ready).point_to(&mut real, index, *shape),
                    Err(EFAULT) => real.args[index] = BAD_POINTER,
                    Err(failure) => return Err(failure),
                },
            }
        }
        // SAFETY: every pointer is to a copy that is as long as the kernel is told, and descriptors have been checked.
        let make = |shadow: &Self, real: Syscall| unsafe { shadow.syscall(real.number, real.args) };
        let data = staged[1].as_ref().map(|ready| &ready.bounce);
        let result = match mask {
            Some((index, mask)) => {
                self.with_temporary_mask(mask, |shadow, mask| make(shadow, real.with(index, &raw const mask as u64)))
            }
            None => streams::count(self, &call, data, || make(self, real)),
        };
        let len = data.map_or(0, |data| data.len);
        for (shape, ready) in shapes.iter().zip(&staged).filter_map(|(shape, slot)| Some((shape, slot.as_ref()?))) {
            let written = match (*shape, result) {
                (Arg::InOut(_), _) if ready.bounce.bytes() != ready.before => usize::MAX,
                (Arg::Out(_), Ok(_)) => usize::MAX,
                (Arg::Filled(Len::Items(_, size)), Ok(count)) => count as usize * size,
                (Arg::Filled(Len::Message(_)), Ok(count)) => count as usize + 8,
                (Arg::Filled(_) | Arg::Scatter(_), Ok(count)) => count as usize,
                (Arg::Sized(size), Ok(_)) => staged[size]
                    .as_ref()
                    .map_or(0, |size| bytemuck::pod_read_unaligned::<u32>(size.bounce.bytes()) as usize),
                _ => 0,
            };
            ready.bounce.scatter(&mut self.memory, &ready.pieces, written)?;
        }
        self.insist_on_whole(&call, len, result?)
    }

    /// Programs count on some calls to move all `len` bytes, unless a handler runs. This tells the thread to go on with
    /// one that has been cut short after `count`.
    pub(super) fn insist_on_whole(&self, call: &Syscall, len: usize, count: u64) -> SysResult {
        if !(1..len as u64).contains(&count) || !self.record.block.wants(Attention::Signal) {
            return Ok(count);
        }
        let flags = match call.number {
            libc::SYS_write | libc::SYS_writev | libc::SYS_sendto | libc::SYS_sendmsg => {
                return Err(SysError::PartlyDone(count));
            }
            libc::SYS_recvfrom => call.int(3),
            libc::SYS_recvmsg => call.int(2),
            _ => 0,
        };
        // SAFETY: if another thread closes it, the question only fails.
        let is_stream =
            || getsockopt(&unsafe { BorrowedFd::borrow_raw(call.int(0)) }, sockopt::SockType) == Ok(SockType::Stream);
        let waits_for_all = flags & (libc::MSG_WAITALL | libc::MSG_PEEK) == libc::MSG_WAITALL && is_stream();
        if waits_for_all { Err(SysError::PartlyDone(count)) } else { Ok(count) }
    }

    fn stage(&mut self, call: &Syscall, shapes: &[Arg], index: usize) -> SysResult<Staged> {
        let shape = shapes[index];
        if matches!(shape, Arg::Timeout) {
            let asked: Timespec = self.memory.get(call.addr(index))?;
            let left = duration(asked).map_or(asked, |whole| timespec(whole.saturating_sub(self.headway.waited)));
            return Ok(Staged::of(bytemuck::bytes_of(&left).to_vec()));
        } else if !matches!(shape, Arg::Path | Arg::Link | Arg::TargetPath | Arg::Text) {
            let done = if index == 1 { self.headway.bytes_done } else { 0 };
            return stage_buffer(&mut self.memory, call, index, shape, done);
        }
        let text = self.memory.read_string(call.addr(index), PATH_MAX)?;
        let folder = if matches!(shapes[..index], [.., Arg::Fd]) { call.int(index - 1) } else { libc::AT_FDCWD };
        let text = match shape {
            Arg::Text => text,
            _ => procfs::real_path(self, folder, text, !matches!(shape, Arg::Link)),
        };
        Ok(Staged::of(text.into_bytes_with_nul()))
    }
}

/// Without the first `done` bytes.
fn stage_buffer(memory: &mut GuestMemory, call: &Syscall, index: usize, shape: Arg, done: u64) -> SysResult<Staged> {
    let addr = call.addr(index);
    let pieces = match shape {
        Arg::In(len) | Arg::Out(len) | Arg::InOut(len) | Arg::Filled(len) => vec![Piece { addr, len: len.of(call) }],
        Arg::Data(count) => vec![Piece { addr, len: Len::Size(count).of(call) }],
        Arg::Gather(count) | Arg::Scatter(count) => read_pieces(memory, addr, call.int(count) as u64)?,
        Arg::Sized(size) => vec![Piece { addr, len: memory.get::<i32>(call.addr(size))?.max(0) as usize }],
        _ => unreachable!("the other shapes point to no buffer"),
    };
    let pieces = without_first(pieces, done);
    let bounce = match shape {
        Arg::In(_) | Arg::InOut(_) | Arg::Data(_) | Arg::Gather(_) => Bounce::gather(memory, &pieces)?,
        // The kernel reads the size for itself, so the copy has all of it whatever the guest's buffer has.
        Arg::Sized(_) => {
            return require(pieces[0].len <= MOST_SIZED_BYTES, EFAULT).map(|()| Staged {
                bounce: Bounce::zeroed(pieces[0].len),
                pieces,
                ..Staged::default()
            });
        }
        _ => Bounce::room_for(memory, &pieces)?,
    };
    let may_be_shorter =
        matches!(shape, Arg::Data(_) | Arg::Filled(Len::Size(_) | Len::Items(..)) | Arg::Gather(_) | Arg::Scatter(_));
    require(may_be_shorter || bounce.len == pieces[0].len, EFAULT)?;
    let before = if matches!(shape, Arg::InOut(_)) { bounce.bytes().to_vec() } else { Vec::new() };
    Ok(Staged { bounce, pieces, before, vector: [0; 2] })
}

impl Staged {
    fn of(storage: Vec<u8>) -> Self {
        Self { bounce: Bounce { len: storage.len(), storage, ..Bounce::default() }, ..Self::default() }
    }

    /// Makes `real` use this copy, and tell the kernel its true length. `self` must then stay where it is.
    fn point_to(&mut self, real: &mut Syscall, index: usize, shape: Arg) {
        let len = self.bounce.len as u64;
        real.args[index] = self.bounce.address();
        match shape {
            Arg::Data(count) | Arg::Filled(Len::Size(count)) => real.args[count] = len,
            Arg::In(Len::Size(count)) | Arg::Out(Len::Size(count)) | Arg::InOut(Len::Size(count)) => {
                real.args[count] = len
            }
            Arg::Filled(Len::Items(count, size)) if real.int(count) > 0 => real.args[count] = len / size as u64,
            Arg::Gather(count) | Arg::Scatter(count) if !self.pieces.is_empty() => {
                self.vector = [real.args[index], len];
                (real.args[index], real.args[count]) = (&raw const self.vector as u64, 1);
            }
            _ => {}
        }
    }
}
