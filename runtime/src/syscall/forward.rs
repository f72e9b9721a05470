//! Passing a call to the origin's kernel: copy its inputs in, make it, and copy its outputs back.

use std::os::fd::BorrowedFd;

use nix::sys::socket::{SockType, getsockopt, sockopt};

use super::bounce::Bounce;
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
        if let (libc::SYS_read | libc::SYS_readv, Ok(count), Some(ready)) = (call.number, result, &mut staged[1]) {
            let data = ready.bounce.bytes_mut().get_mut(..count as usize).unwrap_or_default();
            super::relatives::rename_senders(self.process, call.int(0), data);
        }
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
        Self { bounce: Bounce::of(storage), ..Self::default() }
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
