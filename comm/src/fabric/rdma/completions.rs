//! One lane's completion queue and receive buffers, which serve a group of peers.
//!
//! The buffers wait in one shared queue, or where the device has none, in a queue for each connection. There are enough
//! for every peer's whole window of frames. Should a queue run dry all the same,
//! senders get receiver-not-ready and try again without limit, so nothing is lost.

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::{Arc, Mutex, OnceLock};

use ibverbs_sys::*;

use super::adapter::{Adapter, Pool};
use super::library::{Object, Parent, Verbs, failed, status};
use super::sender::{SEND_QUEUE_DEPTH, SLOT_BYTES, WINDOW_FRAMES};
use crate::Error;

/// Marks the identifier of a receive request, because a failed completion does not say what it was for.
const RECEIVE: u64 = 1 << 63;

/// Receive requests for each peer beyond its window, for acknowledgements.
const SPARE_RECEIVES: usize = 32;

/// Set, it makes any device do without shared receive queues, which is how that path is tested.
const NO_SHARED_QUEUE: &str = "DEX_COMM_NO_SRQ";

/// Completions taken at once.
const BATCH: usize = 16;

/// What the adapter reports about one connection.
pub enum Completion<'a> {
    /// The send queue has got through the request with this number.
    Sent(u64),
    /// A frame has come in a receive buffer.
    Short(&'a [u8]),
    /// A frame has been written to the mirror; the immediate says where.
    Written {
        immediate: u32,
        len: usize,
    },
    /// An immediate without data.
    Notice(u32),
    Failed(String),
}

pub enum Receives {
    Shared(Arc<Object<ibv_srq>>),
    /// Each pair has so many slots, in the order in which they have joined.
    PerPair {
        depth: usize,
        pairs: Vec<OnceLock<Arc<Object<ibv_qp>>>>,
    },
}

pub struct Completions {
    verbs: &'static Verbs,
    pub queue: Arc<Object<ibv_cq>>,
    /// Dropped before the buffers, which the adapter may write to for as long as a queue has them.
    pub receives: Receives,
    buffers: Pool,
    /// Held while completions are taken and handled, which keeps them in order.
    pub reader: Mutex<()>,
    /// How many polls empty a full queue.
    pub batches_when_full: usize,
}

impl Completions {
    pub fn new(adapter: &Adapter, peers: usize) -> Result<Self, Error> {
        let (verbs, limits) = (adapter.port.verbs, &adapter.port.limits);
        let is_shared = limits.max_srq > 0 && std::env::var_os(NO_SHARED_QUEUE).is_none();
        let per_pair = (WINDOW_FRAMES + SPARE_RECEIVES).min(limits.max_qp_wr as usize);
        let depth = (peers.max(1) * per_pair).min(if is_shared { limits.max_srq_wr as usize } else { usize::MAX });
        // An overrun is fatal, and a failing connection completes every request, signalled or not.
        let entries = (depth + peers * SEND_QUEUE_DEPTH) as i32;
        if entries > limits.max_cqe {
            let most = limits.max_cqe;
            return Err(Error::Rdma(format!(
                "{peers} peers need {entries} completion entries, the device has {most}: use fewer nodes"
            )));
        }
        let mut attributes = ibv_srq_init_attr::default();
        (attributes.attr.max_wr, attributes.attr.max_sge) = (depth as u32, 1);
        let parents = [Arc::clone(&adapter.channel) as Parent, Arc::clone(&adapter.domain) as Parent];
        // SAFETY: the parents are live, and each object gets its own destructor.
        let (queue, receives) = unsafe {
            let queue =
                (verbs.ibv_create_cq)(adapter.port.context.raw(), entries, null_mut(), adapter.channel.raw(), 0);
            let queue =
                Object::new(queue, verbs.ibv_destroy_cq, &parents).map_err(failed("create a completion queue"))?;
            let receives = if is_shared {
                let shared = (verbs.ibv_create_srq)(adapter.domain.raw(), &mut attributes);
                let shared = Object::new(shared, verbs.ibv_destroy_srq, &parents);
                Receives::Shared(shared.map_err(failed("create a receive queue"))?)
            } else {
                Receives::PerPair { depth: per_pair, pairs: (0..peers).map(|_| OnceLock::new()).collect() }
            };
            (queue, receives)
        };
        let buffers = adapter
            .pool(depth * SLOT_BYTES, ibv_access_flags::IBV_ACCESS_LOCAL_WRITE)
            .map_err(failed("register receive buffers"))?;
        let completions = Self {
            verbs,
            queue,
            receives,
            buffers,
            reader: Mutex::new(()),
            batches_when_full: (entries as usize).div_ceil(BATCH),
        };
        completions.fill(0..if is_shared { depth } else { 0 })?;
        Ok(completions)
    }

    /// Gives a new pair its buffers, unless they are shared.
    pub fn join(&self, pair: &Arc<Object<ibv_qp>>) -> Result<(), Error> {
        let Receives::PerPair { depth, pairs } = &self.receives else { return Ok(()) };
        let index = pairs.iter().position(|place| place.set(Arc::clone(pair)).is_ok()).expect("each peer has a place");
        self.fill(index * depth..(index + 1) * depth)
    }

    fn fill(&self, mut slots: std::ops::Range<usize>) -> Result<(), Error> {
        slots.try_for_each(|slot| self.post_receive(slot)).map_err(failed("post a receive buffer"))
    }

    fn post_receive(&self, slot: usize) -> std::io::Result<()> {
        let addr = self.buffers.address() + (slot * SLOT_BYTES) as u64;
        let mut piece = ibv_sge { addr, length: SLOT_BYTES as u32, lkey: self.buffers.registration.local_key };
        let mut request =
            ibv_recv_wr { wr_id: RECEIVE | slot as u64, next: null_mut(), sg_list: &mut piece, num_sge: 1 };
        // SAFETY: the queue is live, the slot is registered and unused, and the verb copies the request.
        status(unsafe {
            let verbs = &(*(*self.queue.raw()).context).ops;
            match &self.receives {
                Receives::Shared(queue) => verbs.post_srq_recv.expect("a device with shared queues can post")(
                    queue.raw(),
                    &mut request,
                    &mut null_mut(),
                ),
                Receives::PerPair { depth, pairs } => {
                    let pair = pairs[slot / depth].get().expect("only a pair that has joined has slots");
                    verbs.post_recv.expect("a mandatory verb")(pair.raw(), &mut request, &mut null_mut())
                }
            }
        })
    }

    /// Asks for an event on the channel at the next completion.
    pub fn arm(&self) {
        // SAFETY: the queue is live.
        let code =
            unsafe { (*(*self.queue.raw()).context).ops.req_notify_cq.expect("a mandatory verb")(self.queue.raw(), 0) };
        status(code).expect("the adapter refused to arm a completion queue");
    }

    /// Passes a batch of completions to `handle`, each with the number of its queue pair, and posts their
    /// buffers again. Returns how many there were, or `None` if the device has failed. Hold `reader`.
    pub fn poll(&self, mut handle: impl FnMut(u32, Completion<'_>)) -> Option<usize> {
        let mut entries = [ibv_wc::default(); BATCH];
        // SAFETY: the queue is live, and the verb fills in at most `BATCH` entries.
        let count = unsafe {
            let poll = (*(*self.queue.raw()).context).ops.poll_cq.expect("a mandatory verb");
            poll(self.queue.raw(), BATCH as i32, entries.as_mut_ptr())
        };
        let entries = &entries[..usize::try_from(count).ok()?];
        for entry in entries {
            let slot = (entry.wr_id() & RECEIVE != 0).then_some((entry.wr_id() & !RECEIVE) as usize);
            handle(entry.qp_num, self.interpret(entry, slot));
            // A pair that has failed would only hand its own buffer back at once.
            let is_spent = entry.error().is_some() && matches!(self.receives, Receives::PerPair { .. });
            slot.filter(|_| !is_spent).map_or(Ok(()), |slot| self.post_receive(slot)).ok()?;
        }
        Some(entries.len())
    }

    fn interpret(&self, entry: &ibv_wc, slot: Option<usize>) -> Completion<'_> {
        if let Some((status, _)) = entry.error() {
            // SAFETY: the verb returns a static string for any value.
            let text = unsafe { CStr::from_ptr((self.verbs.ibv_wc_status_str)(status)) };
            return Completion::Failed(format!("the adapter reports: {}", text.to_string_lossy()));
        }
        let Some(slot) = slot else { return Completion::Sent(entry.wr_id()) };
        match entry.imm_data().map(u32::from_be) {
            Some(immediate) if entry.opcode() == ibv_wc_opcode::IBV_WC_RECV_RDMA_WITH_IMM => {
                Completion::Written { immediate, len: entry.len() }
            }
            Some(immediate) => Completion::Notice(immediate),
            // SAFETY: the slot is one that was posted, and the adapter is done with it until it is posted again.
            None => Completion::Short(unsafe {
                std::slice::from_raw_parts(
                    self.buffers.memory.as_ptr().add(slot * SLOT_BYTES),
                    entry.len().min(SLOT_BYTES),
                )
            }),
        }
    }
}
