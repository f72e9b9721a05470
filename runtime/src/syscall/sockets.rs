//! Socket calls that need more than their shapes. Most take a `msghdr`, with its pointers to an address, data and
//! control messages.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use dex_dsm::GuestAddr;
use dex_dsm::space::Touch;

use super::bounce::Bounce;
use super::relatives::{convert_id, rename_at};
use super::shape::{Piece, read_pieces, without_first};
use crate::arch::Syscall;
use crate::host::{EBADF, EFAULT, EINVAL, EMSGSIZE, SysError, SysResult, require};
use crate::origin::{Note, Shadow};

const LONGEST_ADDRESS: usize = 128;
/// Above what `net.core.optmem_max` allows in practice.
const MOST_CONTROL_BYTES: usize = 1 << 20;
const MOST_MESSAGES: u64 = 1024;
/// `struct mmsghdr` is a header and then the message's length.
const BATCH_STRIDE: u64 = 64;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    name: u64,
    name_len: i32,
    padding: u32,
    vector: u64,
    vector_len: u64,
    control: u64,
    control_len: u64,
    flags: i32,
    end_padding: u32,
}

/// The three buffers of a message, in the guest.
struct Parts {
    name: [Piece; 1],
    data: Vec<Piece>,
    control: [Piece; 1],
}

impl Parts {
    fn of(shadow: &mut Shadow, header: &Header) -> SysResult<Self> {
        require(header.vector_len <= 1024, EMSGSIZE)?;
        require(header.name == 0 || header.name_len >= 0, EINVAL)?;
        let piece = |addr: u64, len: usize| [Piece { addr: GuestAddr(addr), len: if addr == 0 { 0 } else { len } }];
        let (data, done) =
            (read_pieces(&mut shadow.memory, GuestAddr(header.vector), header.vector_len)?, shadow.headway.bytes_done);
        // Control messages go with the first byte.
        let control_len = if done == 0 { header.control_len as usize } else { 0 };
        Ok(Self {
            name: piece(header.name, (header.name_len as usize).min(LONGEST_ADDRESS)),
            data: without_first(data, done),
            control: piece(header.control, control_len.min(MOST_CONTROL_BYTES)),
        })
    }
}

/// Makes the real call on copies of the three buffers. Gives its result and the header as the kernel left it.
fn exchange(
    shadow: &Shadow,
    call: Syscall,
    guest: &Header,
    [name, data, control]: &mut [Bounce; 3],
) -> SysResult<(u64, Header)> {
    let vector = [data.address(), data.bytes().len() as u64];
    let mut real = Header {
        name: if guest.name == 0 { 0 } else { name.address() },
        name_len: name.bytes().len() as i32,
        vector: &raw const vector as u64,
        vector_len: 1,
        control: if guest.control == 0 { 0 } else { control.address() },
        control_len: control.bytes().len() as u64,
        ..*guest
    };
    // SAFETY: the header points only to the copies, with their true lengths.
    unsafe { shadow.syscall(call.number, call.with(1, &raw mut real as u64).args) }.map(|count| (count, real))
}

pub fn sendmsg(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let header: Header = shadow.memory.get(call.addr(1))?;
    let parts = Parts::of(shadow, &header)?;
    let mut gather = |pieces: &[Piece]| Bounce::gather(&mut shadow.memory, pieces);
    let mut copies = [gather(&parts.name)?, gather(&parts.data)?, gather(&parts.control)?];
    convert_credentials(&mut copies[2], |id| shadow.process.real_id(id));
    let passed = messages_of_kind(copies[2].bytes_mut(), libc::SCM_RIGHTS);
    for descriptor in passed.iter().flat_map(|it| it.chunks_exact(4).map(bytemuck::pod_read_unaligned::<i32>)) {
        require(!shadow.process.descriptors.is_runtime(descriptor), EBADF)?;
        shadow.process.descriptors.anchor_mappings_of(descriptor)?;
        shadow.process.offsets.share(descriptor);
    }
    exchange(shadow, call, &header, &mut copies)
        .and_then(|(count, _)| shadow.insist_on_whole(&call, copies[1].bytes().len(), count))
}

/// The data of each of a control buffer's messages of this kind, at the level of sockets.
fn messages_of_kind(mut control: &mut [u8], wanted: i32) -> Vec<&mut [u8]> {
    const HEADER_BYTES: usize = 16;
    let mut found = Vec::new();
    while let Some(header) = control.get(..HEADER_BYTES) {
        let [len, _, level, kind]: [i32; 4] = bytemuck::pod_read_unaligned(header);
        if !(HEADER_BYTES..=control.len()).contains(&(len as usize)) {
            break;
        }
        let (message, rest) = control.split_at_mut((len as usize).next_multiple_of(8).min(control.len()));
        if (level, kind) == (libc::SOL_SOCKET, wanted) {
            found.push(&mut message[HEADER_BYTES..len as usize]);
        }
        control = rest;
    }
    found
}

fn convert_credentials(control: &mut Bounce, convert: impl Fn(i32) -> i32) {
    messages_of_kind(control.bytes_mut(), libc::SCM_CREDENTIALS).into_iter().for_each(|it| convert_id(it, &convert));
}

pub fn recvmsg(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let at = call.addr(1);
    let header: Header = shadow.memory.get(at)?;
    let parts = Parts::of(shadow, &header)?;
    let room = |pieces: &[Piece]| Bounce::room_for(&shadow.memory, pieces);
    let mut copies = [room(&parts.name)?, room(&parts.data)?, room(&parts.control)?];
    let (count, real) = exchange(shadow, call, &header, &mut copies)?;
    convert_credentials(&mut copies[2], |real| shadow.process.guest_id(real));
    let memory = &mut shadow.memory;
    copies[1].scatter(memory, &parts.data, count as usize)?;
    copies[2].scatter(memory, &parts.control, real.control_len as usize)?;
    if header.name != 0 {
        copies[0].scatter(memory, &parts.name, real.name_len as usize)?;
        memory.put(at + offset_of!(Header, name_len) as u64, &real.name_len)?;
    }
    if shadow.headway.bytes_done == 0 {
        memory.put(at + offset_of!(Header, control_len) as u64, &real.control_len)?;
        memory.put(at + offset_of!(Header, flags) as u64, &real.flags)?;
    }
    shadow.insist_on_whole(&call, copies[1].bytes().len(), count)
}

pub fn sendmmsg(shadow: &mut Shadow, call: Syscall) -> SysResult {
    batch(shadow, call, |shadow, _, header| {
        sendmsg(shadow, Syscall::new(libc::SYS_sendmsg, &[call.args[0], header.0, call.args[3]])).map(Some)
    })
}

/// As in Linux, the timeout is looked at only between messages.
pub fn recvmmsg(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let timeout = shadow.memory.get_optional(call.addr(4))?.map(super::time::duration).transpose()?;
    let started = std::time::Instant::now();
    let received = batch(shadow, call, |shadow, index, header| {
        if index > 0 && timeout.is_some_and(|timeout| started.elapsed() >= timeout) {
            return Ok(None);
        }
        let waits = index == 0 || call.int(3) & libc::MSG_WAITFORONE == 0;
        let flags = call.int(3) & !libc::MSG_WAITFORONE | if waits { 0 } else { libc::MSG_DONTWAIT };
        recvmsg(shadow, Syscall::new(libc::SYS_recvmsg, &[call.args[0], header.0, flags as u64])).map(Some)
    })?;
    if let Some(timeout) = timeout {
        shadow.memory.put(call.addr(4), &super::time::timespec(timeout.saturating_sub(started.elapsed())))?;
    }
    Ok(received)
}

/// Does one message after another. An error is reported only if the first has it.
fn batch(
    shadow: &mut Shadow,
    call: Syscall,
    mut one: impl FnMut(&mut Shadow, u64, GuestAddr) -> Result<Option<u64>, SysError>,
) -> SysResult {
    let count = u64::from(call.args[2] as u32).min(MOST_MESSAGES);
    for index in 0..count {
        let header = call.addr(1) + index * BATCH_STRIDE;
        match one(shadow, index, header) {
            Ok(Some(len)) | Err(SysError::PartlyDone(len)) => {
                shadow.memory.put(header + size_of::<Header>() as u64, &(len as u32))?
            }
            Err(failure) if index == 0 => return Err(failure),
            Ok(None) | Err(_) => return Ok(index),
        }
    }
    Ok(count)
}

pub fn getsockopt(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let result = shadow.forward_as_listed(call)?;
    if (call.int(1), call.int(2)) == (libc::SOL_SOCKET, libc::SO_PEERCRED)
        && shadow.memory.get::<u32>(call.addr(4))? >= 4
    {
        rename_at(shadow, call.addr(3))?;
    }
    Ok(result)
}

/// A socket filter is a count and a pointer to that many instructions.
pub fn setsockopt(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let is_filter = [libc::SO_ATTACH_FILTER, libc::SO_ATTACH_REUSEPORT_CBPF].contains(&call.int(2));
    if call.int(1) != libc::SOL_SOCKET || !is_filter || call.int(4) != 16 {
        return shadow.forward_as_listed(call);
    }
    let [count, instructions]: [u64; 2] = shadow.memory.get(call.addr(3))?;
    let copy = shadow.memory.read_bytes(GuestAddr(instructions), usize::from(count as u16) * 8)?;
    let real = [count, copy.as_ptr() as u64];
    // SAFETY: the kernel only reads the two.
    unsafe { shadow.syscall(call.number, call.with(3, &raw const real as u64).args) }
}

pub fn socketpair(shadow: &mut Shadow, call: Syscall) -> SysResult {
    if shadow.process.board().is_none() {
        return shadow.forward_as_listed(call);
    }
    require(shadow.memory.accessible(call.addr(3), 8, Touch::Write) == 8, EFAULT)?;
    let mut ends = [0i32; 2];
    shadow.forward(call.with(3, &raw mut ends as u64), &[])?;
    let [first, second] = ends.map(|end| shadow.process.descriptors.status(end));
    shadow.process.note(Note::SocketPair([first?.st_ino, second?.st_ino]));
    shadow.memory.put(call.addr(3), &ends).map(|()| 0)
}
