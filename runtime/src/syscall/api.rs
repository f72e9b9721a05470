//! The calls behind `dex.h` and the `dex` crate. They are a `prctl` option, which plain Linux refuses harmlessly.

use dex_comm::NodeId;
use dex_dsm::{Access, GuestAddr, ORIGIN};
use dex_migrate::{MigrationReason, Tid};

use crate::arch::Syscall;
use crate::host::{EFAULT, EINVAL, ESRCH, SysResult, require};
use crate::node::Node;
use crate::origin::Shadow;
use crate::thread::{Departure, Thread};

/// "DEX1". Released programs have these numbers built in, so they never change.
pub const PRCTL_OPTION: i32 = 0x4445_5831;
const NODE_COUNT: u64 = 0;
const CURRENT_NODE: u64 = 1;
const MIGRATE: u64 = 2;
const MIGRATE_THREAD: u64 = 3;
const NODE_OF: u64 = 4;
const PREFETCH: u64 = 5;
/// Only dexrun's own allocator makes this one.
const NOTE_BLOCK: u64 = 1000;

pub fn request_here(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    // A vfork child is a process of its own, and has one node.
    require(!thread.is_vfork_child(), EINVAL)?;
    match call.args[1] {
        NODE_COUNT => Ok(thread.node.topology.nodes as u64),
        CURRENT_NODE => Ok(thread.node.id.index() as u64),
        MIGRATE => migrate(thread, node_argument(thread.node, &call, 2)?),
        MIGRATE_THREAD if call.int(2) == thread.state.tid.0 => migrate(thread, node_argument(thread.node, &call, 3)?),
        MIGRATE_THREAD => thread.call_origin(call),
        NODE_OF => node_of(thread.node, call.addr(2)).map(|holder| holder.index() as u64),
        PREFETCH => prefetch(thread, call.addr(2), call.args[3] as usize, call.int(4)),
        NOTE_BLOCK => Ok(thread.record_allocation(call.addr(2), call.args[3]).into()),
        _ => Err(EINVAL),
    }
}

pub fn request_at_origin(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let destination = node_argument(shadow.node, &call, 3)?;
    shadow.process.threads.get(Tid(call.int(2))).ok_or(ESRCH)?.request_move(MigrationReason::Program(destination));
    Ok(0)
}

fn node_argument(node: &Node, call: &Syscall, index: usize) -> SysResult<NodeId> {
    let wanted = usize::try_from(call.int(index)).ok().filter(|wanted| *wanted < node.topology.nodes);
    wanted.map(NodeId::new).ok_or(EINVAL)
}

fn migrate(thread: &mut Thread<'_>, destination: NodeId) -> SysResult {
    if destination == thread.node.id {
        let own = Syscall::new(
            libc::SYS_prctl,
            &[PRCTL_OPTION as u64, MIGRATE_THREAD, thread.state.tid.0 as u64, destination.index() as u64],
        );
        let is_pinned = thread.state.placement.allowed == dex_comm::NodeSet::only(destination);
        return if is_pinned { Ok(0) } else { thread.call_origin(own) };
    }
    thread.departure = Some(Departure::Migrate(MigrationReason::Program(destination)));
    Ok(0)
}

/// This node if it has a copy of the page, or if no node has.
fn node_of(node: &Node, addr: GuestAddr) -> SysResult<NodeId> {
    let (_, region) = node.memory.mappings.with_space(|space| space.find(addr.page())).ok_or(EFAULT)?;
    if region.sharing() == dex_dsm::space::Sharing::Anchored {
        return Ok(ORIGIN);
    }
    let holders = node.memory.mappings.holders(addr.page());
    Ok(holders.iter().next().filter(|_| !holders.contains(node.id)).unwrap_or(node.id))
}

fn prefetch(thread: &mut Thread<'_>, addr: GuestAddr, len: usize, mode: i32) -> SysResult {
    let (touch, access) = match mode {
        0 => (dex_dsm::space::Touch::Read, Access::Read),
        1 => (dex_dsm::space::Touch::Write, Access::Write),
        _ => return Err(EINVAL),
    };
    require(thread.memory.accessible(addr, len, touch) == len, EFAULT)?;
    if len > 0 {
        thread.memory.fetch(addr, len, access);
    }
    Ok(0)
}
