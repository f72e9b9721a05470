//! The guest's vDSO, built from `runtime/vdso`. It is ordinary guest memory; what differs between nodes is behind GS.

use dex_dsm::space::Protection;
use dex_dsm::{GUEST_PAGES, GuestAddr};

use crate::failure::SysResult;
use crate::guest_memory::GuestMemory;
use crate::node::node;

static IMAGE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/vdso.so"));
/// Fixed by layout.lds.
const RESTART_OFFSET: u64 = 0x800;

pub const BASE: GuestAddr = GuestAddr(GUEST_PAGES.end.addr().0 - (1 << 20));
/// Where a thread that was reading a clock starts over.
pub const CLOCK_RESTART: GuestAddr = GuestAddr(BASE.0 + RESTART_OFFSET);

pub(super) fn map(memory: &mut GuestMemory) -> SysResult<()> {
    let pages = BASE.pages(IMAGE.len() as u64);
    node().memory.change().map(pages.clone(), Protection::READ_WRITE, None)?;
    memory.write(BASE, IMAGE)?;
    Ok(node().memory.change().protect(&pages, Protection(libc::PROT_READ | libc::PROT_EXEC))?)
}
