//! The layout of the memory that the nodes of one machine share.
//!
//! One sparse memfd holds a [`Presence`] for each node, then a channel for each sender, receiver and
//! lane: a [`Queue`] followed by the send ring. A node maps only the channels that it is an end of.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};

use crossbeam::utils::CachePadded;
use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};

use crate::error::OsContext;
use crate::fabric::mirror::SHORT_FRAME_BYTES;
use crate::fabric::ring::{Geometry, PAGE_BYTES};
use crate::{Error, Lane, MAX_NODES, NodeId};

pub const SLOTS: usize = 512;
pub const RING_OFFSET: usize = size_of::<Queue>().next_multiple_of(PAGE_BYTES);
const PRESENCE_BYTES: usize = (MAX_NODES * size_of::<Presence>()).next_multiple_of(PAGE_BYTES);

/// What senders need to know about a node.
#[repr(C, align(128))]
pub struct Presence {
    /// Who is polling, and whether the doorbell has been rung.
    pub attention: AtomicU32,
    /// One bit for each node that has disconnected from this one.
    pub severed: AtomicU64,
    /// Zero until the node has connected.
    pub process: AtomicI32,
}

/// The announcement of one frame.
#[repr(C, align(128))]
pub struct Slot {
    pub stamp: AtomicU64,
    pub short_frame: std::cell::UnsafeCell<[u8; SHORT_FRAME_BYTES]>,
}

#[repr(C)]
pub struct Queue {
    /// Frames that the receiver has finished with.
    pub consumed: CachePadded<AtomicU64>,
    /// The sender has a backlog.
    pub wants_room: CachePadded<AtomicBool>,
    pub slots: [Slot; SLOTS],
}

pub struct Segment {
    file: File,
    /// By offset: all parts, if a limit on file sizes leaves the file empty.
    premapped: BTreeMap<usize, Arc<MmapRaw>>,
    nodes: usize,
    ring_bytes: usize,
}

impl Segment {
    pub fn new(nodes: usize, ring_bytes: usize) -> Result<Self, Error> {
        let file = memfd_create(c"dex-comm", MFdFlags::MFD_CLOEXEC).to("create shared memory")?.into();
        let mut segment = Self { file, premapped: BTreeMap::new(), nodes, ring_bytes };
        let pairs = nodes * (nodes - 1);
        let bytes = (PRESENCE_BYTES + pairs * segment.pair_bytes()) as u64;
        if bytes <= getrlimit(Resource::RLIMIT_FSIZE).to("read the file size limit")?.0 {
            segment.file.set_len(bytes).to("size the shared memory")?;
            return Ok(segment);
        }
        // Each shared mapping of /dev/zero is new memory, which a fork shares and that limit does not count.
        let zeros = File::options().read(true).write(true).open("/dev/zero").to("open /dev/zero")?;
        let channels = (0..pairs).flat_map(|pair| Lane::ALL.map(|lane| segment.extent(pair, lane)));
        let parts = channels.chain([(0, PRESENCE_BYTES)]).map(|(offset, len)| Ok((offset, map(&zeros, 0, len)?)));
        segment.premapped = parts.collect::<Result<_, Error>>()?;
        Ok(segment)
    }

    pub fn descriptor(&self) -> Result<OwnedFd, Error> {
        match self.premapped.is_empty() {
            true => crate::os::duplicate(&self.file, 0),
            false => {
                Err(Error::Config("shared memory is larger than `ulimit -f` allows: raise that, or use tcp".into()))
            }
        }
    }

    pub fn from_descriptor(descriptor: OwnedFd, nodes: usize, ring_bytes: usize) -> Self {
        Self { file: descriptor.into(), premapped: BTreeMap::new(), nodes, ring_bytes }
    }

    fn channel_bytes(&self, lane: Lane) -> usize {
        RING_OFFSET + Geometry::new(lane, self.ring_bytes).bytes()
    }

    fn pair_bytes(&self) -> usize {
        self.channel_bytes(Lane::Control) + self.channel_bytes(Lane::Bulk)
    }

    /// The offset and length of a channel.
    fn extent(&self, pair: usize, lane: Lane) -> (usize, usize) {
        let offset = PRESENCE_BYTES + pair * self.pair_bytes() + lane.index() * self.channel_bytes(Lane::Control);
        (offset, self.channel_bytes(lane))
    }

    fn map(&self, (offset, len): (usize, usize)) -> Result<Arc<MmapRaw>, Error> {
        self.premapped.get(&offset).cloned().map_or_else(|| map(&self.file, offset, len), Ok)
    }

    pub fn map_presences(&self) -> Result<Presences, Error> {
        self.map((0, PRESENCE_BYTES)).map(Presences)
    }

    pub fn map_channel(&self, from: NodeId, to: NodeId, lane: Lane) -> Result<Channel, Error> {
        let pair = from.index() * (self.nodes - 1) + to.index() - usize::from(to > from);
        Ok(Channel { memory: self.map(self.extent(pair, lane))?, geometry: Geometry::new(lane, self.ring_bytes) })
    }
}

fn map(file: &File, offset: usize, len: usize) -> Result<Arc<MmapRaw>, Error> {
    let memory = MmapOptions::new().offset(offset as u64).len(len).map_raw(file).to("map shared memory")?;
    // Dumping core would fill in every untouched page.
    memory.advise(Advice::DontDump).to("keep shared memory out of core dumps")?;
    Ok(Arc::new(memory))
}

pub struct Presences(Arc<MmapRaw>);

impl Presences {
    pub fn of(&self, node: NodeId) -> &Presence {
        // SAFETY: the mapping holds `MAX_NODES` presences, made of atomics for which any bytes are valid.
        unsafe { &*self.0.as_ptr().cast::<Presence>().add(node.index() % MAX_NODES) }
    }
}

pub struct Channel {
    pub memory: Arc<MmapRaw>,
    pub geometry: Geometry,
}

impl Channel {
    pub fn queue(&self) -> &Queue {
        // SAFETY: the mapping starts with a queue, zeroed at first, and all of it is interior-mutable.
        unsafe { &*self.memory.as_ptr().cast() }
    }
}
