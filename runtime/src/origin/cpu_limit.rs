//! `RLIMIT_CPU` for the job's CPU time, of which the origin's kernel sees only its own part.

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use crate::durations::CPU_LIMIT_PAUSE;
use crate::host::{SigInfo, halt_if_closing, spawn};
use crate::origin::Process;

impl Process {
    /// For the start, and whenever the program has set the limit.
    pub fn enforce_cpu_limit(&'static self) {
        if self.node.topology.nodes > 1 && limit().0 != RLIM_INFINITY {
            self.cpu_limit_watcher.call_once(|| spawn("dexrun-cpulimit", || self.watch_cpu_limit()));
        }
    }

    /// Like Linux, it moves the soft limit on by a second with each warning.
    fn watch_cpu_limit(&self) {
        loop {
            std::thread::sleep(CPU_LIMIT_PAUSE);
            halt_if_closing();
            let used = self.cpu_usage().total.saturating_sub(*self.unclocked_cpu.lock());
            let (used, (soft, hard)) = (used.as_secs(), limit());
            if used >= hard {
                self.job.end(dex_lifecycle::Ending::Signal(libc::SIGKILL));
            } else if used >= soft && setrlimit(Resource::RLIMIT_CPU, soft + 1, hard).is_ok() {
                SigInfo::from_self(libc::SIGXCPU, libc::SI_TIMER, 0).queue_for_process();
            }
        }
    }
}

fn limit() -> (u64, u64) {
    getrlimit(Resource::RLIMIT_CPU).expect("Linux has this limit")
}
