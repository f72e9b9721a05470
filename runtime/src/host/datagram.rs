//! Messages that carry descriptors, on a Unix socket that keeps their borders.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType, recv, recvmsg, sendmsg,
    socketpair,
};

use super::encoding::{decode, encode};

const MOST_BYTES: usize = 128 << 10;
/// Linux's limit.
const MOST_DESCRIPTORS: usize = 253;

pub fn datagram_pair() -> nix::Result<(File, File)> {
    let (one, other) = socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
    Ok((one.into(), other.into()))
}

pub fn send_datagram(socket: &File, message: &impl Encode, descriptors: &[OwnedFd]) -> nix::Result<()> {
    let bytes = encode(message).ok_or(Errno::EINVAL)?;
    let numbers: Vec<_> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&numbers)];
    let rights = if numbers.is_empty() { &[][..] } else { &rights };
    loop {
        match sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&bytes)], rights, MsgFlags::MSG_NOSIGNAL, None) {
            Err(Errno::EINTR) => {}
            sent => return sent.map(drop),
        }
    }
}

/// Says whether something has come within `patience`. Waking a thread that has slept costs more than a quick answer.
pub fn spin_for_datagram(socket: &File, patience: Duration) -> bool {
    let (started, flags) = (Instant::now(), MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT);
    while recv(socket.as_raw_fd(), &mut [], flags) == Err(Errno::EAGAIN) {
        if started.elapsed() >= patience {
            return false;
        }
        std::thread::yield_now();
    }
    true
}

/// `None` once the other end is closed.
pub fn receive_datagram<T: Decode<()>>(socket: &File) -> Option<(T, Vec<OwnedFd>)> {
    let (bytes, descriptors) = receive_bytes(socket)?;
    Some((decode_datagram(&bytes)?, descriptors))
}

pub fn decode_datagram<T: Decode<()>>(bytes: &[u8]) -> Option<T> {
    decode::<T, MOST_BYTES>(bytes)
}

/// `None` once the other end is closed.
pub fn receive_bytes(socket: &File) -> Option<(Vec<u8>, Vec<OwnedFd>)> {
    // Clearing a buffer for the largest message would cost more than asking for this one's length.
    let len = loop {
        match recv(socket.as_raw_fd(), &mut [], MsgFlags::MSG_PEEK | MsgFlags::MSG_TRUNC) {
            Err(Errno::EINTR) => {}
            peeked => break peeked.ok().filter(|len| *len > 0)?,
        }
    };
    let (mut bytes, mut control) = (vec![0; len], nix::cmsg_space!([RawFd; MOST_DESCRIPTORS]));
    let numbers = loop {
        match recvmsg::<()>(
            socket.as_raw_fd(),
            &mut [IoSliceMut::new(&mut bytes)],
            Some(&mut control),
            MsgFlags::MSG_CMSG_CLOEXEC,
        ) {
            Err(Errno::EINTR) => {}
            received => {
                let received = received.ok()?;
                let rights =
                    |control| if let ControlMessageOwned::ScmRights(numbers) = control { numbers } else { Vec::new() };
                break received.cmsgs().into_iter().flatten().flat_map(rights).collect::<Vec<_>>();
            }
        }
    };
    // SAFETY: the kernel has just made them.
    let descriptors = numbers.into_iter().map(|number| unsafe { OwnedFd::from_raw_fd(number) }).collect();
    Some((bytes, descriptors))
}
