//! Pipes and socket pairs of which no other process has an end, with what is in them.
#![expect(clippy::disallowed_methods, reason = "it writes only to objects that it has made, and that are no files")]

use std::collections::HashMap;
use std::fs::File;
use std::io::{IoSliceMut, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use dex_checkpoint::format::{Channel, Object};
use dex_dsm::Inode;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::PollFlags;
use nix::sys::socket::{
    AddressFamily, MsgFlags, Shutdown, SockFlag, SockType, SockaddrLike, SockaddrStorage, getsockname, getsockopt,
    recvmsg, setsockopt, shutdown, socketpair, sockopt,
};
use nix::unistd::pipe2;

use super::open::{Open, has_event};
use super::options::socket_option;
use crate::checkpoint::files::{link_to, open_as_before};
use crate::checkpoint::{CheckpointError, Result, services};
use crate::origin::FileHistory;

/// Nothing more can come.
const READ_HANG_UP: PollFlags = PollFlags::from_bits_retain(libc::POLLRDHUP);

pub(super) struct Table<'a> {
    /// The open ends of pipes, by their inodes and whether they write, and those of sockets.
    pipe_ends: HashMap<(Inode, bool), &'a Open>,
    sockets: HashMap<u64, &'a Open>,
    /// By the inode of either end.
    pairs: HashMap<u64, [u64; 2]>,
    /// By whether a channel is a pipe, and the inode of its first end.
    indices: HashMap<(bool, u64), u32>,
    pub channels: Vec<Channel>,
}

impl<'a> Table<'a> {
    pub fn new(all: &'a [Open], history: &FileHistory) -> Self {
        let pipes = all.iter().filter(|open| open.status.file_type().is_fifo());
        let sockets: HashMap<_, _> =
            all.iter().filter(|open| open.is_socket()).map(|open| (open.status.ino(), open)).collect();
        let pairs = history.socket_pairs(|inode| sockets.contains_key(inode));
        Self {
            pipe_ends: pipes.map(|open| ((open.inode(), open.can_write()), open)).collect(),
            pairs: pairs.into_iter().flat_map(|pair| pair.map(|end| (end, pair))).collect(),
            sockets,
            indices: HashMap::new(),
            channels: Vec::new(),
        }
    }

    pub fn add(&mut self, open: &Open) -> Result<Object> {
        let (inode, is_pipe) = (open.status.ino(), open.status.file_type().is_fifo());
        let pair = match is_pipe {
            true if open.path.is_absolute() => return Err(open.refusal(&format!("the named pipe {:?}", open.path))),
            true => [inode; 2],
            false if services::is_connection(open.file.as_raw_fd()) => return self.add_hung_up(open),
            false => *self.pairs.get(&inode).ok_or_else(|| refuse_socket(open))?,
        };
        if !self.indices.contains_key(&(is_pipe, pair[0])) {
            self.channels.push(if is_pipe { self.save_pipe(open)? } else { self.save_pair(open, pair)? });
            self.indices.insert((is_pipe, pair[0]), self.channels.len() as u32 - 1);
        }
        let index = self.indices[&(is_pipe, pair[0])];
        Ok(Object::ChannelEnd(index, u8::from(if is_pipe { open.can_write() } else { inode != pair[0] })))
    }

    /// A pair of which the other end is not open.
    fn add_hung_up(&mut self, open: &Open) -> Result<Object> {
        let kind = getsockopt(&*open.file, sockopt::SockType)? as i32;
        self.channels.push(Channel::SocketPair { kind, ends: Default::default() });
        Ok(Object::ChannelEnd(self.channels.len() as u32 - 1, 0))
    }

    fn save_pipe(&self, open: &Open) -> Result<Channel> {
        let end = |writes: bool| self.pipe_ends.get(&(open.inode(), writes));
        if open.flags & libc::O_DIRECT != 0 {
            return Err(open.refusal("a pipe of packets"));
        } else if end(!open.can_write()).is_none() && !has_event(open, PollFlags::POLLHUP | PollFlags::POLLERR)? {
            return Err(open.refusal("a pipe to another process"));
        }
        let (capacity, mut contents) = (fcntl(&*open.file, FcntlArg::F_GETPIPE_SZ)?, Vec::new());
        if let Some(reader) = end(false) {
            let (copy, writer) = pipe2(OFlag::O_CLOEXEC)?;
            fcntl(&writer, FcntlArg::F_SETPIPE_SZ(capacity))?;
            // SAFETY: the call takes no pointer.
            match Errno::result(unsafe {
                libc::tee(reader.file.as_raw_fd(), writer.as_raw_fd(), capacity as usize, libc::SPLICE_F_NONBLOCK)
            }) {
                Ok(_) | Err(Errno::EAGAIN) => drop(writer),
                Err(errno) => return Err(errno.into()),
            }
            File::from(copy).read_to_end(&mut contents)?;
        }
        Ok(Channel::Pipe { capacity, contents })
    }

    fn save_pair(&self, open: &Open, pair: [u64; 2]) -> Result<Channel> {
        let (kind, ends) =
            (getsockopt(&*open.file, sockopt::SockType)?, pair.map(|inode| self.sockets.get(&inode).copied()));
        if ends.iter().any(Option::is_none) && !has_event(open, PollFlags::POLLHUP)? {
            return Err(open.refusal("a socket to another process"));
        }
        let save = |end: Option<&Open>| -> Result<_> {
            end.map_or(Ok(Default::default()), |end| Ok((peek(end, kind)?, has_event(end, READ_HANG_UP)?)))
        };
        Ok(Channel::SocketPair { kind: kind as i32, ends: [save(ends[0])?, save(ends[1])?] })
    }
}

fn peek(end: &Open, kind: SockType) -> Result<Vec<u8>> {
    if socket_option(end.file.as_raw_fd(), libc::SO_PEEK_OFF).is_some_and(|offset| offset != (-1i32).to_ne_bytes()) {
        return Err(end.refusal("a socket with SO_PEEK_OFF"));
    }
    let mut queued = 0i32;
    // SAFETY: the call writes only `queued`.
    Errno::result(unsafe { libc::ioctl(end.file.as_raw_fd(), libc::FIONREAD, &raw mut queued) })?;
    let mut contents = vec![0; queued as usize];
    let (pieces, flags) = (&mut [IoSliceMut::new(&mut contents)], MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT);
    let is_plain = match recvmsg::<()>(end.file.as_raw_fd(), pieces, None, flags) {
        Err(Errno::EAGAIN) => true,
        Ok(seen) if kind == SockType::Stream => {
            seen.bytes == queued as usize && !seen.flags.contains(MsgFlags::MSG_CTRUNC)
        }
        Ok(_) => queued == 0 && has_event(end, READ_HANG_UP)?,
        Err(_) => false,
    };
    if is_plain { Ok(contents) } else { Err(end.refusal("a socket with datagrams or descriptors in it")) }
}

pub(super) fn refuse_socket(open: &Open) -> CheckpointError {
    let (descriptor, peer) = (open.file.as_raw_fd(), nix::sys::socket::getpeername::<SockaddrStorage>);
    let is_network =
        |address: &SockaddrStorage| matches!(address.family(), Some(AddressFamily::Inet | AddressFamily::Inet6));
    open.refusal(&match (peer(descriptor).ok().filter(is_network), getsockname(descriptor).ok().filter(is_network)) {
        (Some(peer), _) => format!("a network connection to {peer}"),
        (None, Some(own)) => format!("a network socket on {own}"),
        (None, None) => "a socket".into(),
    })
}

pub(super) fn restore(channel: &Channel) -> Result<[File; 2]> {
    match channel {
        Channel::Pipe { capacity, contents } => {
            let (reader, writer) = pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
            fcntl(&writer, FcntlArg::F_SETPIPE_SZ(*capacity))?;
            let mut ends = [reader, writer].map(File::from);
            Ok(ends[1].write_all(contents).map(|()| ends)?)
        }
        Channel::SocketPair { kind, ends: saved } => {
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let mut ends = <[_; 2]>::from(socketpair(AddressFamily::Unix, SockType::try_from(*kind)?, None, flags)?)
                .map(File::from);
            for (writer, (contents, is_shut)) in ends.iter_mut().rev().zip(saved) {
                if contents.len() > getsockopt(writer, sockopt::SndBuf)? / 2 {
                    setsockopt(writer, sockopt::SndBuf, &contents.len())?;
                }
                writer.write_all(contents)?;
                if *is_shut {
                    shutdown(writer.as_raw_fd(), Shutdown::Write)?;
                }
            }
            Ok(ends)
        }
    }
}

/// A description of its own for a pipe's end, of which the program may have several.
pub(super) fn open_end(channel: &Channel, end: &File, flags: i32) -> Result<File> {
    match channel {
        Channel::Pipe { .. } => open_as_before(&link_to(end), flags | libc::O_NONBLOCK),
        Channel::SocketPair { .. } => Ok(end.try_clone()?),
    }
}
