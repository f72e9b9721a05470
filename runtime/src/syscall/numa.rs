//! Memory policies, on a machine with one NUMA node for each of the job's.
//!
//! A page must come to the thread that uses it. So a thread's policy steers the thread, and its pages follow. A page
//! under a range's policy is only borrowed by other nodes: it goes back when the program moves it or asks where it is.

use dex_comm::{NodeId, NodeSet};
use dex_dsm::space::{MemoryPolicy, Sharing, Touch};
use dex_dsm::{GuestAddr, ORIGIN, PageNumber, PageRange, Pages};
use dex_migrate::MigrationReason;

use super::memory::aligned_range;
use crate::arch::Syscall;
use crate::host::{Capability, EFAULT, EINVAL, EIO, ENODEV, EPERM, SysResult, require};
use crate::origin::Shadow;

const MODE_FLAGS: i32 = libc::MPOL_F_STATIC_NODES | libc::MPOL_F_RELATIVE_NODES | libc::MPOL_F_NUMA_BALANCING;
/// For `get_mempolicy`.
const NODE_OF: u64 = 1;
const AT_ADDRESS: u64 = 2;
const ALLOWED_NODES: u64 = 4;
/// For `mbind` and `move_pages`.
const STRICT: i32 = 1;
const MOVE: i32 = 2;
const MOVE_ALL: i32 = 4;
/// Linux takes masks of up to a page, and knows of this many nodes.
const MOST_MASK_BITS: u64 = 32768;
const MOST_NODES: usize = 1024;

/// The job's nodes in a mask, and whether the mask has any bit set at all. Linux ignores the last of `bits`.
fn read_mask(shadow: &mut Shadow, addr: GuestAddr, bits: u64) -> SysResult<(NodeSet, bool)> {
    let bits = if addr.is_null() { 0 } else { bits.saturating_sub(1) };
    require(bits <= MOST_MASK_BITS, EINVAL)?;
    let bytes = shadow.memory.read_bytes(addr, bits.div_ceil(8) as usize)?;
    let set: Vec<_> = (0..bits as usize).filter(|bit| bytes[bit / 8] >> (bit % 8) & 1 == 1).collect();
    require(set.iter().all(|bit| *bit < MOST_NODES), EINVAL)?;
    let nodes = set.iter().filter(|bit| **bit < shadow.node.machine.nodes).map(|bit| NodeId::new(*bit));
    Ok((nodes.collect(), !set.is_empty()))
}

/// From a mode, a mask and its length, which are the arguments from `first` on.
fn read_policy(shadow: &mut Shadow, call: &Syscall, first: usize) -> SysResult<MemoryPolicy> {
    let (mode, flags) = (call.int(first) & !MODE_FLAGS, call.int(first) & MODE_FLAGS);
    let both = libc::MPOL_F_STATIC_NODES | libc::MPOL_F_RELATIVE_NODES;
    require((0..=MemoryPolicy::WEIGHTED_INTERLEAVE).contains(&mode) && flags & both != both, EINVAL)?;
    let (nodes, has_bits) = read_mask(shadow, call.addr(first + 1), call.args[first + 2])?;
    let (mode, nodes) = match mode {
        libc::MPOL_DEFAULT | libc::MPOL_LOCAL => require(!has_bits, EINVAL).map(|()| (mode, nodes))?,
        libc::MPOL_PREFERRED if !has_bits => require(flags == 0, EINVAL).map(|()| (libc::MPOL_LOCAL, nodes))?,
        _ if nodes.is_empty() => return Err(EINVAL),
        libc::MPOL_PREFERRED => (mode, nodes.iter().take(1).collect()),
        _ => (mode, nodes),
    };
    Ok(MemoryPolicy { mode, flags: if mode == libc::MPOL_DEFAULT { 0 } else { flags }, nodes })
}

pub fn set_policy(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let policy = read_policy(shadow, &call, 0)?;
    shadow.record.set_memory_policy(policy);
    let placement = shadow.record.placement();
    let preferred =
        policy.nodes.iter().map(|node| shadow.node.host_of(node)).find(|node| placement.allowed.contains(*node));
    let is_content = policy.interleaves() || policy.nodes.contains(shadow.node.numa_node_of(placement.node));
    if let Some(node) = preferred.filter(|_| !is_content) {
        shadow.record.request_move(MigrationReason::Policy(node));
    }
    Ok(0)
}

pub fn get_policy(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (mask, bits, addr, flags) = (call.addr(1), call.args[2], call.addr(3), call.args[4]);
    let nodes = shadow.node.machine.nodes;
    require(mask.is_null() || (nodes as u64..=MOST_MASK_BITS + 1).contains(&bits), EINVAL)?;
    require(flags <= ALLOWED_NODES && (flags & (AT_ADDRESS | ALLOWED_NODES) != 0 || addr.is_null()), EINVAL)?;
    let policy = match flags {
        ALLOWED_NODES => MemoryPolicy { nodes: NodeSet::first(nodes), ..MemoryPolicy::DEFAULT },
        0 | NODE_OF => shadow.record.binding().memory_policy,
        _ => shadow.node.memory.mappings.with_space(|space| space.find(addr.page())).ok_or(EFAULT)?.1.policy,
    };
    let answer = match flags & NODE_OF {
        0 => policy.mode | policy.flags,
        _ if flags & AT_ADDRESS != 0 => locate_or_touch(shadow, addr)?.index() as i32,
        _ => policy.nodes.iter().next().filter(|_| policy.interleaves()).ok_or(EINVAL)?.index() as i32,
    };
    shadow.memory.put_optional(call.addr(0), &answer)?;
    if !mask.is_null() {
        let mut words = vec![0u64; (bits - 1).div_ceil(64) as usize];
        words.iter_mut().take(1).for_each(|word| *word = policy.nodes.iter().map(|node| 1 << node.index()).sum());
        shadow.memory.write(mask, bytemuck::cast_slice(&words))?;
    }
    Ok(0)
}

pub fn bind(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (policy, flags, memory) = (read_policy(shadow, &call, 2)?, call.int(5), shadow.node.memory);
    require(flags & !(STRICT | MOVE | MOVE_ALL) == 0, EINVAL)?;
    check_right_to_move_all(flags)?;
    let range = aligned_range(call.addr(0), call.args[1], EINVAL)?;
    if range.is_empty() {
        return Ok(0);
    }
    require(memory.mappings.with_space(|space| space.holes(&range).is_empty()), EFAULT)?;
    if flags != 0 && !policy.nodes.is_empty() {
        let held = held_pages(shadow, &range);
        let is_misplaced = |(node, pages): &(NodeId, Pages)| !pages.mask.is_empty() && !policy.nodes.contains(*node);
        require(flags != STRICT || !held.iter().any(is_misplaced), EIO)?;
        for target in policy.nodes.iter().filter(|_| flags != STRICT) {
            let part = |(holder, pages): &(NodeId, Pages)| {
                let wanted = pages.iter().filter(|page| policy.node_for(*page, *holder) == target && *holder != target);
                wanted.map(Pages::one).reduce(|all, page| Pages { mask: all.mask | page.mask, ..all })
            };
            memory.mappings.send_to(shadow.node.host_of(target), &held.iter().filter_map(part).collect::<Vec<_>>());
        }
    }
    memory.mappings.change().set_policy(&range, policy)?;
    shadow.process.moved_pages.lock().remove(range);
    Ok(0)
}

pub fn move_pages(shadow: &mut Shadow, call: Syscall) -> SysResult {
    require(call.int(5) & !(MOVE | MOVE_ALL) == 0, EINVAL)?;
    check_right_to_move_all(call.int(5))?;
    check_is_own(shadow, call.int(0))?;
    for index in 0..call.args[1] {
        let target = match call.addr(3).is_null() {
            true => None,
            false => Some(shadow.memory.get::<u32>(call.addr(3) + 4 * index)? as usize),
        };
        require(target.is_none_or(|target| target < shadow.node.machine.nodes), ENODEV)?;
        let page = GuestAddr(shadow.memory.get(call.addr(2) + 8 * index)?).page();
        let status = match locate(shadow, page, target.map(NodeId::new)) {
            Ok(Some(node)) => node.index() as i32,
            Ok(None) => -libc::ENOENT,
            Err(_) => -libc::EFAULT,
        };
        shadow.memory.put(call.addr(4) + 4 * index, &status)?;
    }
    Ok(0)
}

/// The k-th of the old nodes gives its pages to the k-th of the new.
pub fn migrate_pages(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (from, _) = read_mask(shadow, call.addr(2), call.args[1])?;
    let (to, _) = read_mask(shadow, call.addr(3), call.args[1])?;
    check_is_own(shadow, call.int(0))?;
    let (targets, held): (Vec<_>, _) = (to.iter().collect(), held_pages(shadow, &dex_dsm::GUEST_PAGES));
    require(!targets.is_empty(), EINVAL)?;
    for (source, target) in from.iter().zip(targets.iter().cycle()) {
        let pages: Vec<_> = held.iter().filter(|(holder, _)| *holder == source).map(|(_, pages)| *pages).collect();
        shadow.node.memory.mappings.send_to(shadow.node.host_of(*target), &pages);
    }
    Ok(0)
}

/// What each NUMA node has of `range`.
fn held_pages(shadow: &Shadow, range: &PageRange) -> Vec<(NodeId, Pages)> {
    let held = shadow.node.memory.mappings.held_pages(range).into_iter();
    held.map(|(node, pages)| (shadow.node.numa_node_of(node), pages)).collect()
}

fn check_right_to_move_all(flags: i32) -> SysResult<()> {
    require(flags & MOVE_ALL == 0 || Capability::SysNice.is_held(), EPERM)
}

/// Other processes run natively, on NUMA nodes that the program does not see.
fn check_is_own(shadow: &mut Shadow, pid: i32) -> SysResult<()> {
    if pid == 0 || shadow.process.threads.get(dex_migrate::Tid(pid)).is_some() || pid == shadow.node.pid {
        return Ok(());
    }
    shadow.forward(Syscall::new(libc::SYS_getpgid, &[pid as u64]), &[]).and(Err(EPERM))
}

/// Sends a page to `target`, or back to where its policy wants it, and gives its node. `None` if it is untouched.
fn locate(shadow: &Shadow, page: PageNumber, target: Option<NodeId>) -> SysResult<Option<NodeId>> {
    let memory = shadow.node.memory;
    let (_, region) = memory.mappings.with_space(|space| space.find(page)).ok_or(EFAULT)?;
    if region.sharing() == Sharing::Anchored {
        return Ok(Some(ORIGIN));
    }
    let (holders, own) = (memory.mappings.holders(page), shadow.record.placement().node);
    let Some(holder) = holders.iter().min_by_key(|holder| *holder != own) else { return Ok(None) };
    let holder = shadow.node.numa_node_of(holder);
    let was_moved = shadow.process.moved_pages.lock().contains(&page);
    let node = target.unwrap_or_else(|| if was_moved { holder } else { region.policy.node_for(page, holder) });
    if node != holder {
        memory.mappings.send_to(shadow.node.host_of(node), &[Pages::one(page)]);
    }
    // The page would otherwise go back at the next question. A policy of its own would split the mapping.
    if target.is_some() && region.policy.node_for(page, node) != node {
        shadow.process.moved_pages.lock().insert(page..page + 1);
    } else if target.is_some() {
        shadow.process.moved_pages.lock().remove(page..page + 1);
    }
    Ok(Some(node))
}

/// An untouched page is made, as if the thread had read it.
fn locate_or_touch(shadow: &Shadow, addr: GuestAddr) -> SysResult<NodeId> {
    require(shadow.memory.accessible(addr, 1, Touch::Read) == 1, EFAULT)?;
    if let Some(node) = locate(shadow, addr.page(), None)? {
        return Ok(node);
    }
    shadow.node.memory.mappings.send_to(shadow.record.placement().node, &[Pages::one(addr.page())]);
    locate(shadow, addr.page(), None)?.ok_or(EFAULT)
}
