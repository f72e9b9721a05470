//! The children that this process has from before the program ran, or from a run that it has abandoned.

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::Pid;

use crate::host::list_processes;

/// It leaves out the supervisor of a process 1, whose end sends no signal.
fn is_waitable(id: Id<'_>) -> bool {
    waitid(id, WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT).is_ok()
}

/// Also those that have ended, until they are waited for.
pub(super) fn all() -> Vec<i32> {
    let processes = if is_waitable(Id::All) { list_processes() } else { Vec::new() };
    let own = processes.into_iter().filter(|process| process.parent == std::process::id() as i32);
    own.map(|child| child.pid).filter(|child| is_waitable(Id::Pid(Pid::from_raw(*child)))).collect()
}

/// A program that goes back to a checkpoint will start them again. Their own children end with them.
pub(super) fn end_all(foreign: &[i32]) {
    let own: Vec<_> = all().into_iter().filter(|child| !foreign.contains(child)).collect();
    let (mut doomed, mut generation) = (Vec::new(), own.clone());
    while !generation.is_empty() {
        // One that is stopped starts no other, and keeps its children's ids from being used again.
        generation.iter().for_each(|pid| _ = kill(Pid::from_raw(*pid), Signal::SIGSTOP));
        let next = list_processes().into_iter().filter(|it| generation.contains(&it.parent)).map(|child| child.pid);
        let next = next.collect();
        doomed.extend(std::mem::replace(&mut generation, next));
    }
    doomed.iter().rev().for_each(|pid| _ = kill(Pid::from_raw(*pid), Signal::SIGKILL));
    own.into_iter().for_each(|pid| _ = waitpid(Pid::from_raw(pid), None));
}
