//! Between the ids that a resumed job knows and the real ones. In any other job they are the same.

use std::ffi::CString;

use crate::host::SigInfo;
use crate::origin::{Aliases, Process};

impl Process {
    pub fn aliases(&self) -> &'static Aliases {
        self.undo.map_or(Aliases::NONE, |undo| undo.board.aliases())
    }

    /// For the id of a process, a thread or, negated, a group.
    pub fn real_id(&self, id: i32) -> i32 {
        self.aliases().real(id)
    }

    pub fn guest_id(&self, real: i32) -> i32 {
        self.aliases().guest(real)
    }

    /// A CPU clock's id holds that of its process or thread, inverted, above three bits.
    pub fn real_clock(&self, clock: i32) -> i32 {
        if clock < 0 && clock & 3 != 3 { !self.real_id(!(clock >> 3)) << 3 | clock & 7 } else { clock }
    }

    /// With the sender as the program knows it.
    pub fn guest_info(&self, info: SigInfo) -> SigInfo {
        info.map_pid(|real| self.guest_id(real))
    }

    /// For /proc/PID and /proc/PID/task/TID, and what is under them.
    pub fn real_proc_path(&self, path: CString) -> CString {
        let Some(rest) = path.to_str().ok().and_then(|path| path.strip_prefix("/proc/")) else { return path };
        let mut parts: Vec<_> = rest.split('/').map(String::from).collect();
        for index in [0, 2] {
            if let Some(id) = parts.get(index).and_then(|part| part.parse().ok())
                && (index == 0 || parts[1] == "task")
            {
                parts[index] = self.real_id(id).to_string();
            }
        }
        CString::new(format!("/proc/{}", parts.join("/"))).expect("it is made of a C string and digits")
    }
}
