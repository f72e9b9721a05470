//! A reliable connection: its states, and posting to its send queue.

use std::io;
use std::sync::Arc;

use bincode::{Decode, Encode};
use ibverbs_sys::*;

use super::adapter::{Adapter, Pool};
use super::completions::{Completions, Receives};
use super::fitness::needs_global_route;
use super::library::{Object, Parent, Verbs, failed, status};
use super::sender::{SEND_QUEUE_DEPTH, SLOT_BYTES};
use crate::{Error, RdmaPath};

/// 4.096 microseconds times 2 to this power, about half a second, for each of `RETRIES` + 1 tries.
const ACK_TIMEOUT: u8 = 17;
const RETRIES: u8 = 7;
/// For receiver-not-ready, 7 means for ever.
const RETRY_FOR_EVER: u8 = 7;
/// The code for a pause of 0.64 ms after receiver-not-ready.
const NOT_READY_PAUSE: u8 = 12;
const HOP_LIMIT: u8 = 64;
/// Several packets of the largest size, which a link with too small an MTU drops.
const PROOF_BYTES: u32 = 16 << 10;
const MAX_READS_IN_FLIGHT: i32 = 16;

/// What the other end must know to connect.
#[derive(Clone, Copy, Default, Encode, Decode)]
pub struct Address {
    lid: u16,
    gid: [u8; 16],
    needs_global_route: bool,
    mtu: u32,
    /// How many READs this end can answer at once.
    reads: u8,
    number: u32,
    first_packet: u32,
}

fn route(own: &Address, peer: &Address, path: RdmaPath, port_num: u8, gid_index: u8) -> ibv_ah_attr {
    let mut route = ibv_ah_attr { dlid: peer.lid, sl: path.service_level, port_num, ..Default::default() };
    // A LID is enough within one InfiniBand subnet, which the first half of a GID names.
    let is_local = peer.lid != 0 && own.gid[..8] == peer.gid[..8];
    if !is_local || own.needs_global_route || peer.needs_global_route || path.traffic_class != 0 {
        let header = &mut route.grh;
        (header.sgid_index, header.hop_limit, header.traffic_class) = (gid_index, HOP_LIMIT, path.traffic_class);
        (header.dgid.raw, route.is_global) = (peer.gid, 1);
    }
    route
}

/// One work request.
#[derive(Default)]
pub struct Work<'a> {
    pub opcode: ibv_wr_opcode::Type,
    pub pieces: &'a [ibv_sge],
    pub immediate: u32,
    /// The address and key in the peer's memory.
    pub remote: (u64, u32),
}

#[derive(PartialEq, Eq)]
pub enum Posted {
    Started,
    /// The request is queued, but waits for another thread's post. Soft-RoCE starts work with a `write`
    /// that the kernel refuses to a thread that has set its ids since the device was opened.
    Stranded,
}

pub struct QueuePair {
    verbs: &'static Verbs,
    object: Arc<Object<ibv_qp>>,
    max_inline: u32,
    pub address: Address,
}

impl QueuePair {
    /// `remote_access` is the most that any memory region can grant through this connection.
    pub fn new(adapter: &Adapter, completions: &Completions, remote_access: ibv_access_flags) -> Result<Self, Error> {
        let (port, verbs) = (&adapter.port, adapter.port.verbs);
        let mut parents = vec![Arc::clone(&completions.queue) as Parent];
        let (srq, own_receives) = match &completions.receives {
            Receives::Shared(queue) => {
                parents.push(Arc::clone(queue) as Parent);
                (queue.raw(), 0)
            }
            Receives::PerPair { depth, .. } => (std::ptr::null_mut(), *depth as u32),
        };
        let create = |max_inline: u32| {
            let mut attributes = ibv_qp_init_attr {
                send_cq: completions.queue.raw(),
                recv_cq: completions.queue.raw(),
                srq,
                qp_type: ibv_qp_type::IBV_QPT_RC,
                ..Default::default()
            };
            let sizes = &mut attributes.cap;
            (sizes.max_send_wr, sizes.max_send_sge, sizes.max_inline_data) = (SEND_QUEUE_DEPTH as u32, 2, max_inline);
            (sizes.max_recv_wr, sizes.max_recv_sge) = (own_receives, own_receives.min(1));
            // SAFETY: the parents are live, and the two verbs are a pair.
            unsafe {
                Object::new(
                    (verbs.ibv_create_qp)(adapter.domain.raw(), &mut attributes),
                    verbs.ibv_destroy_qp,
                    &parents,
                )
            }
            .map(|object| (object, attributes.cap.max_inline_data))
        };
        // No verb tells how much a device can inline.
        let (object, max_inline) = create(SLOT_BYTES as u32)
            .or_else(|_| create(32))
            .or_else(|_| create(0))
            .map_err(failed("create a queue pair"))?;
        let address = Address {
            lid: port.attributes.lid,
            gid: port.gid,
            needs_global_route: port.is_ethernet() || needs_global_route(&port.attributes),
            mtu: port.attributes.active_mtu,
            reads: port.limits.max_qp_rd_atom.min(MAX_READS_IN_FLIGHT) as u8,
            // SAFETY: the object is live.
            number: unsafe { (*object.raw()).qp_num },
            // Random, so that stray packets of an earlier connection with the same numbers do not fit.
            first_packet: getrandom::u32().unwrap_or(0) % (1 << 24),
        };
        let pair = Self { verbs, object, max_inline, address };
        let init = ibv_qp_attr {
            port_num: port.number,
            pkey_index: adapter.path.partition_key_index,
            qp_access_flags: remote_access.0,
            ..Default::default()
        };
        let fields =
            ibv_qp_attr_mask::IBV_QP_PKEY_INDEX | ibv_qp_attr_mask::IBV_QP_PORT | ibv_qp_attr_mask::IBV_QP_ACCESS_FLAGS;
        pair.enter(ibv_qp_state::IBV_QPS_INIT, init, fields).map_err(failed("initialise a queue pair"))?;
        completions.join(&pair.object).map(|()| pair)
    }

    pub fn number(&self) -> u32 {
        self.address.number
    }

    /// Makes the pair ready to receive from and send to `peer`.
    pub fn connect(&self, adapter: &Adapter, peer: &Address) -> io::Result<()> {
        use ibv_qp_attr_mask as Mask;
        let port = &adapter.port;
        let receive = ibv_qp_attr {
            path_mtu: self.address.mtu.min(peer.mtu),
            dest_qp_num: peer.number,
            rq_psn: peer.first_packet,
            max_dest_rd_atomic: self.address.reads,
            min_rnr_timer: NOT_READY_PAUSE,
            ah_attr: route(&self.address, peer, adapter.path, port.number, port.gid_index),
            ..Default::default()
        };
        let fields = Mask::IBV_QP_AV | Mask::IBV_QP_PATH_MTU | Mask::IBV_QP_DEST_QPN | Mask::IBV_QP_RQ_PSN;
        self.enter(
            ibv_qp_state::IBV_QPS_RTR,
            receive,
            fields | Mask::IBV_QP_MAX_DEST_RD_ATOMIC | Mask::IBV_QP_MIN_RNR_TIMER,
        )?;
        let send = ibv_qp_attr {
            timeout: ACK_TIMEOUT,
            retry_cnt: RETRIES,
            rnr_retry: RETRY_FOR_EVER,
            sq_psn: self.address.first_packet,
            max_rd_atomic: port.limits.max_qp_init_rd_atom.min(peer.reads.into()) as u8,
            ..Default::default()
        };
        let fields = Mask::IBV_QP_TIMEOUT | Mask::IBV_QP_RETRY_CNT | Mask::IBV_QP_RNR_RETRY | Mask::IBV_QP_SQ_PSN;
        self.enter(ibv_qp_state::IBV_QPS_RTS, send, fields | Mask::IBV_QP_MAX_QP_RD_ATOMIC)
    }

    /// Writes the start of `pool` to `mirror` as a frame would be written, which completes at both ends.
    pub fn post_proof(&self, pool: &Pool, mirror: (u64, u32)) -> io::Result<()> {
        let pieces = &[ibv_sge { addr: pool.address(), length: PROOF_BYTES, lkey: pool.registration.local_key }];
        let work = Work { opcode: ibv_wr_opcode::IBV_WR_RDMA_WRITE_WITH_IMM, pieces, immediate: 0, remote: mirror };
        // SAFETY: the piece is registered, and the adapter only reads it, for a peer that ignores it.
        unsafe { self.post(0, &work, true) }.map(drop)
    }

    /// Stops the adapter from touching memory on behalf of this connection.
    pub fn halt(&self) {
        // Any state may go to this one, so it fails only if the device is gone.
        let _ = self.enter(ibv_qp_state::IBV_QPS_ERR, ibv_qp_attr::default(), ibv_qp_attr_mask(0));
    }

    fn enter(
        &self,
        state: ibv_qp_state::Type,
        mut attributes: ibv_qp_attr,
        fields: ibv_qp_attr_mask,
    ) -> io::Result<()> {
        attributes.qp_state = state;
        let fields = (fields | ibv_qp_attr_mask::IBV_QP_STATE).0 as i32;
        // SAFETY: the object is live, and the verb only reads the attributes.
        status(unsafe { (self.verbs.ibv_modify_qp)(self.object.raw(), &mut attributes, fields) })
    }

    /// Posts `work`, inline if it is small enough.
    ///
    /// # Safety
    /// The pieces must be registered, and must be left alone until the work is done or the pair halted.
    pub unsafe fn post(&self, id: u64, work: &Work<'_>, signalled: bool) -> io::Result<Posted> {
        let len: u32 = work.pieces.iter().map(|piece| piece.length).sum();
        let inline = (1..=self.max_inline).contains(&len) && work.opcode != ibv_wr_opcode::IBV_WR_RDMA_READ;
        let flag = |wanted: bool, flag: ibv_send_flags| if wanted { flag.0 } else { 0 };
        let mut request = ibv_send_wr {
            wr_id: id,
            sg_list: work.pieces.as_ptr().cast_mut(),
            num_sge: work.pieces.len() as i32,
            opcode: work.opcode,
            send_flags: flag(signalled, ibv_send_flags::IBV_SEND_SIGNALED)
                | flag(inline, ibv_send_flags::IBV_SEND_INLINE),
            ..Default::default()
        };
        request.__bindgen_anon_1.imm_data = work.immediate.to_be();
        (request.wr.rdma.remote_addr, request.wr.rdma.rkey) = work.remote;
        let mut refused = &raw mut request;
        // SAFETY: the object is live, the verb copies the request, and the caller vouches for the memory.
        let code = unsafe {
            let post = (*(*self.object.raw()).context).ops.post_send.expect("a mandatory verb");
            post(self.object.raw(), &mut request, &mut refused)
        };
        if code == libc::EACCES && refused.is_null() {
            Ok(Posted::Stranded)
        } else {
            status(code).map(|()| Posted::Started)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_has_a_global_header_when_either_end_or_the_path_needs_one() {
        let plain = Address { lid: 7, ..Address::default() };
        let (demanding, far) = (Address { needs_global_route: true, ..plain }, Address { gid: [1; 16], ..plain });
        let is_global = |own, peer| route(&own, &peer, RdmaPath::default(), 1, 0).is_global == 1;
        assert!(!is_global(plain, plain));
        assert!(is_global(demanding, plain) && is_global(plain, demanding) && is_global(plain, far));

        let marked =
            route(&plain, &plain, RdmaPath { service_level: 3, traffic_class: 106, ..RdmaPath::default() }, 1, 0);
        assert_eq!((marked.sl, marked.is_global, marked.grh.traffic_class), (3, 1, 106));
    }
}
