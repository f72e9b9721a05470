//! Threads of the runtime that have a copy of the table of descriptors, and so take no number from the program.

use std::io;
use std::os::fd::{IntoRawFd, RawFd};

use nix::errno::Errno;
use nix::sched::CloneFlags;
use nix::sys::wait::{WaitPidFlag, waitpid};

use crate::host::{SigSet, close_all_but, set_host_mask, warn_once};

const CLOSERS_STACK_BYTES: usize = 64 << 10;

/// Runs `work` on a thread that has all descriptors.
pub fn with_own_descriptors<E: From<io::Error> + Send>(work: impl FnOnce() -> Result<(), E> + Send) -> Result<(), E> {
    let aside = || {
        set_host_mask(SigSet::ALL);
        copy_table().map_err(io::Error::from)?;
        let result = work();
        // The end of the thread would close them too, but perhaps after the program has gone on.
        close_copies_but(Vec::new());
        result
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().spawn_scoped(scope, aside)?.join().expect("a panic ends the job")
    })
}

/// Leaves the calling thread only the `kept` descriptors, so that it keeps none of the program's open.
pub fn set_thread_aside(kept: Vec<RawFd>) -> nix::Result<()> {
    copy_table().map(|()| close_copies_but(kept))
}

/// Another process's descriptor in this thread's own table. That of a message queue stays until the table is emptied.
pub struct ReceivedDescriptor(RawFd);

impl ReceivedDescriptor {
    pub fn new(received: impl IntoRawFd) -> Self {
        Self(received.into_raw_fd())
    }

    pub fn number(&self) -> RawFd {
        self.0
    }
}

impl Drop for ReceivedDescriptor {
    fn drop(&mut self) {
        if !is_message_queue(self.0) {
            // SAFETY: it is this value's own.
            unsafe { libc::close(self.0) };
        }
    }
}

/// From a folder of /proc. It includes the descriptor that the listing itself had.
pub fn list_descriptors(folder: &str) -> io::Result<Vec<RawFd>> {
    Ok(std::fs::read_dir(folder)?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect())
}

pub fn is_message_queue(number: RawFd) -> bool {
    // SAFETY: the call takes no attributes and gives none.
    unsafe { libc::syscall(libc::SYS_mq_getsetattr, number, 0usize, 0usize) == 0 }
}

fn copy_table() -> nix::Result<()> {
    // SAFETY: the range has no descriptor in it. Containers allow this call, but not `unshare`.
    Errno::result(unsafe { libc::syscall(libc::SYS_close_range, u32::MAX, u32::MAX, libc::CLOSE_RANGE_UNSHARE) })
        .map(drop)
}

fn close_copies_but(kept: Vec<RawFd>) {
    let mut queues = list_descriptors("/proc/thread-self/fd").unwrap_or_default();
    queues.retain(|number| is_message_queue(*number) && !kept.contains(number));
    if !queues.is_empty()
        && let Err(error) = close_in_another_process(&queues)
    {
        warn_once(format!("cannot start a process ({error}), so `mq_notify` may be cancelled; raise `ulimit -u`"));
    }
    close_all_but(kept);
}

/// Linux cancels a process's `mq_notify` when any of its threads closes any descriptor of the queue.
fn close_in_another_process(numbers: &[RawFd]) -> nix::Result<()> {
    let close = || {
        // SAFETY: the table is the calling thread's copy, and that has no more use for them.
        numbers.iter().for_each(|number| _ = unsafe { libc::close(*number) });
        0
    };
    let flags = CloneFlags::CLONE_VM | CloneFlags::CLONE_FILES | CloneFlags::CLONE_VFORK;
    let mask = set_host_mask(SigSet::ALL);
    // SAFETY: this thread stands still until the child, which needs little stack, has ended.
    let closer = unsafe { nix::sched::clone(Box::new(close), &mut vec![0; CLOSERS_STACK_BYTES], flags, None) };
    set_host_mask(mask);
    // It ends without a signal, so the program's usual waits do not see it.
    let _ = waitpid(closer?, Some(WaitPidFlag::__WCLONE));
    Ok(())
}
