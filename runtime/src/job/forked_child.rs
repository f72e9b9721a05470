//! What a fork hands to the new runtime of its child.

use std::fs::File;
use std::io::{self, Read};

use dex_dsm::space::Protection;
use dex_dsm::{ForkedMemory, GuestAddr, Memory, PageRange, byte_len};
use nix::errno::Errno;

use crate::node::GuestMemory;
use crate::origin::{MemoryState, StoppedThread};

/// What a forked child has of its parent, besides its state and what the kernel gives it.
pub struct ForkedChild {
    pub forked_memory: ForkedMemory,
    pub thread: StoppedThread,
    /// Where the program wants the child's id.
    pub own_id_at: Option<GuestAddr>,
    pub memory_state: MemoryState,
    pub executable: Option<File>,
    /// Pages for which the origin had no room, and the socket on which their contents come.
    pub overflow: Option<(Vec<PageRange>, File)>,
}

impl ForkedChild {
    pub fn receive_overflow(memory: &'static Memory, (runs, mut socket): (Vec<PageRange>, File)) -> io::Result<()> {
        let mut guest = GuestMemory::new(memory);
        for run in runs {
            let mut bytes = vec![0; byte_len(&run)];
            socket.read_exact(&mut bytes)?;
            let (_, region) = memory.mappings.with_space(|space| space.find(run.start)).ok_or(Errno::EFAULT)?;
            memory.mappings.change().protect(&run, Protection::READ_WRITE)?;
            guest.write(run.start.addr(), &bytes).or(Err(Errno::EFAULT))?;
            memory.mappings.change().protect(&run, region.protection)?;
        }
        Ok(())
    }
}
