//! What the origin keeps for the program as a whole.

use std::sync::OnceLock;

use dex_dsm::GuestAddr;
use parking_lot::Mutex;

use crate::loader::Image;
use crate::shadow::{Actions, ReservedSignals, ThreadTable};

pub struct Process {
    pub threads: ThreadTable,
    pub actions: Actions,
    pub reserved_signals: ReservedSignals,
    /// Held by the shadow that is stopping the process.
    pub stopping: Mutex<()>,
    pub image: Image,
    /// The end of the heap that `brk` moves.
    pub program_break: Mutex<GuestAddr>,
}

static PROCESS: OnceLock<Process> = OnceLock::new();

/// On the origin, once the program is loaded.
pub fn process() -> &'static Process {
    PROCESS.get().expect("the program is loaded on this node")
}

pub fn try_process() -> Option<&'static Process> {
    PROCESS.get()
}

impl Process {
    pub fn install(threads: ThreadTable, actions: Actions, image: Image) -> &'static Self {
        let program_break = Mutex::new(image.heap_start);
        PROCESS.get_or_init(|| Self {
            threads,
            actions,
            reserved_signals: ReservedSignals::default(),
            stopping: Mutex::default(),
            image,
            program_break,
        })
    }
}
