//! Pipes and socket pairs of which only the job has ends, with what is in them.
#![expect(clippy::disallowed_methods, reason = "it writes only to objects that it has made, and that are no files")]

use std::collections::HashMap;
use std::fs::File;
use std::io::{IoSliceMut, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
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
use crate::checkpoint::files::{FileTable, link_to, open_as_before};
use crate::checkpoint::{Result, checkpoint_error, services};
use crate::origin::{Home, Note, Process, Topic};

/// Nothing more can come.
const READ_HANG_UP: PollFlags = PollFlags::from_bits_retain(libc::POLLRDHUP);

pub(super) struct Table<'a> {
    home: &'a Home,
    /// The open ends of pipes, by their inodes and whether they write, and those of sockets.
    pipe_ends: HashMap<(Inode, bool), &'a Open>,
    sockets: HashMap<u64, &'a Open>,
    /// By the inode of either end.
    pairs: HashMap<u64, [u64; 2]>,
    /// By the inode of a channel's first end.
    indices: HashMap<Inode, u32>,
    pub channels: Vec<Channel>,
}

impl<'a> Table<'a> {
    pub fn new(all: &'a [Open], process: &Process, files: &FileTable<'a>) -> Self {
        let pipes = all.iter().filter(|open| open.status.file_type().is_fifo() && open.flags & libc::O_PATH == 0);
        let ends_of = |open: &'a Open| {
            let ways =
                [(open.flags & libc::O_ACCMODE != libc::O_WRONLY).then_some(false), open.can_write().then_some(true)];
            ways.into_iter().flatten().map(move |writes| ((open.inode(), writes), open))
        };
        let sockets: HashMap<_, _> =
            all.iter().filter(|open| open.is_socket()).map(|open| (open.status.ino(), open)).collect();
        let ends = |note| if let Note::SocketPair(ends) = note { Some(ends) } else { None };
        let mut pairs = Vec::from_iter(files.undo.list(Topic::SocketPairs).into_iter().filter_map(ends));
        pairs.retain(|ends| ends.iter().any(|inode| sockets.contains_key(inode)));
        pairs.iter().for_each(|ends| process.note(Note::SocketPair(*ends)));
        Self {
            home: files.home,
            pipe_ends: pipes.flat_map(ends_of).collect(),
            pairs: pairs.into_iter().flat_map(|pair| pair.map(|end| (end, pair))).collect(),
            sockets,
            indices: HashMap::new(),
            channels: Vec::new(),
        }
    }

    pub fn add(&mut self, open: &Open) -> Result<Object> {
        let (inode, is_pipe) = (open.status.ino(), open.status.file_type().is_fifo());
        let pair = match is_pipe {
            true => [inode; 2],
            false if services::is_connection(open.file.as_raw_fd()) => return self.add_hung_up(open),
            false => *self.pairs.get(&inode).ok_or_else(|| {
                open.refusal(&describe_network_socket(open.file.as_raw_fd()).unwrap_or("a socket".into()))
            })?,
        };
        if !self.indices.contains_key(&(open.status.dev(), pair[0])) {
            self.channels.push(if is_pipe { self.save_pipe(open)? } else { self.save_pair(open, pair)? });
            self.indices.insert((open.status.dev(), pair[0]), self.channels.len() as u32 - 1);
        }
        let index = self.indices[&(open.status.dev(), pair[0])];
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
            return Err(open.refusal(&match open.path.is_absolute() {
                true => format!("the named pipe {:?}, whose other end is not the job's", open.path),
                false => "a pipe to another process".into(),
            }));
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
        Ok(match open.path.is_absolute() && open.status.nlink() > 0 {
            true => Channel::NamedPipe { path: self.home.shorten(&open.path), capacity, contents },
            false => Channel::Pipe { capacity, contents },
        })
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

/// `None` for any other descriptor.
pub(super) fn describe_network_socket(descriptor: RawFd) -> Option<String> {
    let is_network =
        |address: &SockaddrStorage| matches!(address.family(), Some(AddressFamily::Inet | AddressFamily::Inet6));
    let own = getsockname(descriptor).ok().filter(is_network)?;
    Some(match nix::sys::socket::getpeername::<SockaddrStorage>(descriptor) {
        Ok(peer) => format!("a network connection to {peer}"),
        Err(_) => format!("a network socket on {own}"),
    })
}

pub(super) fn restore(channel: &Channel, home: &Home) -> Result<[File; 2]> {
    let fill = |mut ends: [File; 2], capacity: i32, contents: &[u8]| {
        fcntl(&ends[1], FcntlArg::F_SETPIPE_SZ(capacity))?;
        Ok(ends[1].write_all(contents).map(|()| ends)?)
    };
    match channel {
        Channel::Pipe { capacity, contents } => {
            fill(<[_; 2]>::from(pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?).map(File::from), *capacity, contents)
        }
        Channel::NamedPipe { path, capacity, contents } => {
            let path = home.expand(path);
            let pipe = open_as_before(&path, libc::O_RDWR | libc::O_NONBLOCK)?;
            if !pipe.metadata()?.file_type().is_fifo() {
                return Err(checkpoint_error!("{path:?} is no longer a named pipe; put it back as it was"));
            }
            fill([pipe.try_clone()?, pipe], *capacity, contents)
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
        Channel::Pipe { .. } | Channel::NamedPipe { .. } => open_as_before(&link_to(end), flags | libc::O_NONBLOCK),
        Channel::SocketPair { .. } => Ok(end.try_clone()?),
    }
}
