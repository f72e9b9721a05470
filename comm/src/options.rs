//! What a user can choose about a node.

use std::fmt;
use std::os::fd::RawFd;
use std::str::FromStr;
use std::time::Duration;

use bincode::{Decode, Encode};

use crate::{Cores, Error};

/// How bytes travel between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Transport {
    /// Shared memory, between processes of one machine.
    Shm,
    /// TCP over IPv4 or IPv6.
    Tcp,
    /// RDMA verbs on InfiniBand or RoCE.
    Rdma,
}

impl fmt::Display for Transport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Shm => "shm",
            Self::Tcp => "tcp",
            Self::Rdma => "rdma",
        })
    }
}

impl FromStr for Transport {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "shm" => Ok(Self::Shm),
            "tcp" => Ok(Self::Tcp),
            "rdma" => Ok(Self::Rdma),
            _ => Err(Error::Config(format!("unknown transport '{name}': choose shm, tcp or rdma"))),
        }
    }
}

/// The settings of one node.
#[derive(Clone, Debug)]
pub struct Options {
    /// The size of the bulk send ring for each peer, from 1 MiB to 1 GiB. Except on rdma, where rings
    /// are pinned, only the part in use takes memory.
    pub ring_bytes: usize,
    /// Threads for [`Mode::Pool`](crate::Mode::Pool) handlers. None starts unless there is such a handler.
    pub workers: usize,
    /// Every descriptor that the endpoint keeps is at or above this number.
    pub lowest_descriptor: RawFd,
    /// How long a waiting thread polls before it sleeps.
    pub waiter_spin: Duration,
    /// How long the service thread polls after a message before it sleeps. With `cores`, it does so only in a burst.
    pub service_spin: Duration,
    /// Give this on a node whose cores also compute, so that polling and computing take turns well.
    pub cores: Option<Cores>,
    /// Yield the core between polls. This helps when the peer needs the same core, and costs a whole
    /// time slice when a computing thread shares it.
    pub yield_while_spinning: bool,
    /// How long [`Builder::connect`](crate::Builder::connect) waits for the other nodes.
    pub connect_timeout: Duration,
    /// Encrypt tcp traffic. All nodes must agree. It means nothing on shm, and rdma refuses it.
    pub encrypt: bool,
    /// Which adapter the rdma transport uses.
    pub rdma: RdmaOptions,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ring_bytes: 32 << 20,
            workers: 2,
            lowest_descriptor: 0,
            waiter_spin: Duration::from_micros(100),
            service_spin: Duration::from_micros(30),
            cores: None,
            yield_while_spinning: false,
            connect_timeout: Duration::from_secs(30),
            encrypt: false,
            rdma: RdmaOptions::default(),
        }
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<(), Error> {
        if !(1 << 20..=1 << 30).contains(&self.ring_bytes) {
            return Err(Error::Config(format!("ring_bytes is {}: choose 1 MiB to 1 GiB", self.ring_bytes)));
        }
        Ok(())
    }
}

/// The choice of an RDMA adapter. What is left as `None` is found automatically.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct RdmaOptions {
    /// A name that `ibv_devices` lists. The default is the device with the fastest port that can be used.
    pub device: Option<String>,
    /// Counted from 1. The default is the fastest active port.
    pub port: Option<u8>,
    /// An index into the port's GID table. On RoCE the default prefers version 2 and an IPv4 address.
    pub gid_index: Option<u8>,
}

impl RdmaOptions {
    /// Describes the device, port and GID that would be used, or says why RDMA cannot be used here.
    pub fn probe(&self) -> Result<String, Error> {
        crate::fabric::rdma::probe(self)
    }
}

/// How RDMA packets are marked for the fabric, as its administrators prescribe. Everything is 0 by default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct RdmaPath {
    /// An index into the port's table of InfiniBand partition keys.
    pub partition_key_index: u16,
    /// From 0 to 15. It chooses the virtual lane on InfiniBand, and the VLAN priority on RoCE.
    pub service_level: u8,
    /// On RoCE version 2 this is the IP header's traffic class, which is four times the DSCP.
    pub traffic_class: u8,
}
