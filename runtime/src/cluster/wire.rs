//! What supervisor and agents say to each other, and supervisor and origin.
//!
//! A message is a line: a mark, then bincode in hexadecimal. That survives launchers that buffer or label lines, and
//! sets messages apart from whatever a login script prints.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use dex_comm::Secret;
use dex_lifecycle::Failure;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::facts::Facts;
use crate::cluster::Settings;
use crate::host;

const MARK: &str = "dexrun-says:";
pub const MOST_LINE_BYTES: usize = 4 << 20;

/// From the supervisor.
#[derive(Clone, Encode, Decode)]
pub enum Order {
    /// To an agent: be this host, and report its facts.
    Survey(Box<Settings>, usize),
    /// To the origin of a `--check`: each host's facts, or why there are none.
    Surveyed(Vec<Result<Facts, String>>),
    /// Listen here, once for each of your nodes, and report the ports.
    Listen(IpAddr),
    Start(Box<Start>),
    /// To the origin, from a broker: the hosts are ready to be asked for nodes.
    Settled(Box<Settings>),
    /// The supervisor is still there.
    Beat,
    /// To the origin.
    Fail(Failure),
    /// To the origin: print this line.
    Remark(String),
    /// To the origin: pass this signal on to the program.
    Relay(i32),
}

#[derive(Clone, Encode, Decode)]
pub struct Start {
    pub settings: Settings,
    pub addresses: Vec<SocketAddr>,
    pub secret: Secret,
    pub origin_pid: i32,
}

/// To the supervisor.
#[derive(Encode, Decode)]
pub enum Report {
    /// From the shell: this host lacks dexrun.
    WantsImage,
    /// The agent has taken over from the shell, which might have read ahead.
    Started,
    Facts(Box<Facts>),
    Ports(Vec<u16>),
    /// Slurm has sent this signal to the job's steps.
    Signalled(i32),
    Failed(Failure),
}

pub fn encode(message: &impl Encode) -> String {
    let bytes = host::encode(message).expect("these types always encode");
    format!("{MARK}{}\n", hex::encode(bytes))
}

/// `None` for a line that is no message.
pub fn decode<T: Decode<()>>(line: &str) -> Option<T> {
    let bytes = hex::decode(line.split_once(MARK)?.1.trim_end()).ok()?;
    host::decode::<T, MOST_LINE_BYTES>(&bytes[..])
}

/// A reader that has gone shows as the end of its own stream, so an error here needs no handling.
pub fn send(mut stream: impl Write, message: &impl Encode) {
    let _ = stream.write_all(encode(message).as_bytes()).and_then(|()| stream.flush());
}

pub enum Heard {
    Line(String),
    Nothing,
    End,
}

/// Cuts a stream into lines, without ever waiting longer than asked.
pub struct Lines<'a> {
    stream: &'a File,
    unread: Vec<u8>,
}

impl<'a> Lines<'a> {
    pub fn new(stream: &'a File) -> Self {
        Self { stream, unread: Vec::new() }
    }

    /// Gives up after `timeout`, or when `alarm` can be read.
    pub fn next(&mut self, timeout: Option<Duration>, alarm: Option<BorrowedFd<'_>>) -> Heard {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                return Heard::Line(String::from_utf8_lossy(self.unread.drain(..=end).as_slice()).into_owned());
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let timeout = left.map_or(PollTimeout::NONE, |left| left.try_into().unwrap_or(PollTimeout::MAX));
            let watched = [self.stream.as_fd()].into_iter().chain(alarm);
            let mut watched: Vec<_> = watched.map(|stream| PollFd::new(stream, PollFlags::POLLIN)).collect();
            match poll(&mut watched, timeout) {
                Err(nix::Error::EINTR) => continue,
                Ok(_) if watched[0].any() == Some(false) => return Heard::Nothing,
                _ => {}
            }
            let mut bytes = [0; 4096];
            match self.stream.read(&mut bytes) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Ok(0) | Err(_) if self.unread.is_empty() => return Heard::End,
                Ok(0) | Err(_) => self.unread.push(b'\n'),
                Ok(_) if self.unread.len() > MOST_LINE_BYTES => return Heard::End,
                Ok(count) => self.unread.extend(&bytes[..count]),
            }
        }
    }

    /// Waits as long as it takes. `None` at the end.
    pub fn wait(&mut self) -> Option<String> {
        if let Heard::Line(line) = self.next(None, None) { Some(line) } else { None }
    }
}
