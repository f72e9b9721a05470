//! Messages of any length, and descriptors, between two of the job's processes that meet at an abstract socket.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use bincode::{Decode, Encode};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, accept4, getsockopt, recvmsg, send, sendmsg, sockopt,
};

use super::{decode, encode, is_readable_within, wait_at_most};

const MOST_BYTES: usize = 4 << 30;

fn address(place: u64) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("dexrun-meeting.{place:x}"))
}

/// Anybody can come, so the host must look who has.
pub struct MeetingPlace {
    pub socket: File,
    pub name: u64,
}

impl MeetingPlace {
    pub fn open() -> io::Result<Self> {
        let name = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::process::id());
        Ok(Self { socket: OwnedFd::from(UnixListener::bind_addr(&address(name)?)?).into(), name })
    }

    /// The next to come in time, with its real id.
    pub fn admit(&self, timeout: Duration) -> io::Result<Option<(i32, Conversation)>> {
        if !is_readable_within(&self.socket, timeout) {
            return Ok(None);
        }
        // SAFETY: the descriptor is new.
        let guest =
            Conversation(unsafe { File::from_raw_fd(accept4(self.socket.as_raw_fd(), SockFlag::SOCK_CLOEXEC)?) });
        Ok(Some((guest.peer()?, guest)))
    }
}

/// Its thread blocks all signals.
pub struct Conversation(pub File);

impl Conversation {
    /// `host` is the real id of the process that must be there.
    pub fn join(place: u64, host: i32) -> io::Result<Self> {
        let joined = Self(OwnedFd::from(UnixStream::connect_addr(&address(place)?)?).into());
        if joined.peer()? == host { Ok(joined) } else { Err(io::ErrorKind::ConnectionRefused.into()) }
    }

    fn peer(&self) -> io::Result<i32> {
        Ok(getsockopt(&self.0, sockopt::PeerCredentials)?.pid())
    }

    pub fn send(&self, message: &impl Encode) -> io::Result<()> {
        let body = encode(message).ok_or(io::ErrorKind::InvalidData)?;
        send_all(&self.0, &[&body.len().to_ne_bytes()[..], &body].concat())
    }

    pub fn receive<T: Decode<()>>(&self) -> io::Result<T> {
        let (mut socket, mut len) = (&self.0, [0; 8]);
        socket.read_exact(&mut len)?;
        let mut body = vec![0; usize::from_ne_bytes(len).min(MOST_BYTES)];
        socket.read_exact(&mut body)?;
        decode::<T, MOST_BYTES>(&body[..]).ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Returns once the other has said something, or has gone.
    pub fn wait(&self, bound: Duration) -> io::Result<&Self> {
        wait_at_most(bound, |slice| is_readable_within(&self.0, slice).then_some(self))
            .ok_or(io::ErrorKind::TimedOut.into())
    }

    pub fn send_descriptor(&self, descriptor: RawFd) -> io::Result<()> {
        let rights = [ControlMessage::ScmRights(std::slice::from_ref(&descriptor))];
        Ok(sendmsg::<()>(self.0.as_raw_fd(), &[IoSlice::new(&[0])], &rights, MsgFlags::MSG_NOSIGNAL, None).map(drop)?)
    }

    /// It is closed on exec.
    pub fn receive_descriptor(&self) -> io::Result<File> {
        let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
        let pieces = &mut [IoSliceMut::new(&mut byte)];
        let message = recvmsg::<()>(self.0.as_raw_fd(), pieces, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)?;
        match message.cmsgs().map_err(|_| nix::errno::Errno::EMFILE)?.next() {
            // SAFETY: the kernel has just made it.
            Some(ControlMessageOwned::ScmRights(numbers)) => Ok(unsafe { File::from_raw_fd(numbers[0]) }),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}

/// It raises no SIGPIPE.
pub fn send_all(socket: &impl AsRawFd, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[send(socket.as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL)?..];
    }
    Ok(())
}
