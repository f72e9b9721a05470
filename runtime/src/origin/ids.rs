//! The ids that a resumed program knows itself by, and the real ones that the kernel knows. In any other they are the same.

use std::ffi::CString;

use dex_migrate::Tid;
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use crate::host::SigInfo;
use crate::origin::Process;

impl Process {
    /// For the id of a process, a thread or, negated, a group. An id that a child really has stays the child's.
    pub fn real_id(&self, id: i32) -> i32 {
        let real = match id {
            _ if !self.node.is_resumed || id == -1 => return id,
            _ if id.unsigned_abs() == self.node.pid as u32 => std::process::id() as i32 * id.signum(),
            _ => self.threads.get(Tid(id)).map_or(id, |thread| thread.host_tid()),
        };
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        if real != id && waitid(Id::Pid(Pid::from_raw(id.abs())), flags).is_ok() { id } else { real }
    }

    pub fn guest_id(&self, real: i32) -> i32 {
        match real {
            _ if !self.node.is_resumed => real,
            _ if real == std::process::id() as i32 => self.node.pid,
            _ => self.threads.with_host_tid(real).map_or(real, |tid| tid.0),
        }
    }

    /// A CPU clock's id holds that of its process or thread, inverted, above three bits.
    pub fn real_clock(&self, clock: i32) -> i32 {
        if clock < 0 && clock & 3 != 3 { !self.real_id(!(clock >> 3)) << 3 | clock & 7 } else { clock }
    }

    /// With the sender as the program knows it.
    pub fn guest_info(&self, info: SigInfo) -> SigInfo {
        if info.sender() == Some(std::process::id() as i32) { info.sent_by(self.node.pid) } else { info }
    }

    pub fn is_from_outside(&self, info: &SigInfo) -> bool {
        self.guest_info(*info).sender() != Some(self.node.pid)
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
