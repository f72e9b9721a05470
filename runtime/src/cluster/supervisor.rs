//! The process that owns the nodes, so that they are not the program's children and never outlive it.
//!
//! It is an orphan from its birth, so that code which waits for or kills all its children does not find it. It ends its
//! nodes when its socket to the origin ends: because the origin has shut it down, or has been killed.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::os::unix::net::UnixStream;

use dex_comm::{Builder, LocalMesh, NodeId};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

use crate::durations::HELPER_TIMEOUT;
use crate::host::{SigAction, close_all_but, host_action, is_readable_within, say, set_process_name, wait_at_most};
use crate::origin::DescriptorWindow;

pub struct Supervisor {
    /// Readable once it has ended.
    pub pidfd: File,
    pub socket: File,
}

enum Side {
    Origin(Supervisor),
    /// With its end of the socket.
    Supervisor(File),
}

impl Supervisor {
    /// Forks nodes 1 and up of `mesh`, each of which runs `serve`.
    pub fn start(
        mesh: LocalMesh,
        nodes: usize,
        window: &DescriptorWindow,
        unwanted: &[RawFd],
        serve: impl Fn(NodeId, Builder),
    ) -> io::Result<(Self, LocalMesh)> {
        match split(window, unwanted)? {
            Side::Origin(supervisor) => Ok((supervisor, mesh)),
            Side::Supervisor(to_origin) => supervise(mesh, nodes, to_origin, serve),
        }
    }

    /// A supervisor that runs `life`, which must first get out of reach of the terminal's signals.
    pub fn detached(window: &DescriptorWindow, unwanted: &[RawFd], life: impl FnOnce(File)) -> io::Result<Self> {
        match split(window, unwanted)? {
            Side::Origin(supervisor) => Ok(supervisor),
            Side::Supervisor(to_origin) => {
                fill_standard_streams();
                life(to_origin);
                exit()
            }
        }
    }

    /// Returns once every node has been killed and reaped. A supervisor that does not get that far is killed, and its nodes
    /// die with it.
    pub fn end_nodes(&self) {
        if !self.dismiss() {
            // SAFETY: the call is given no pointer.
            unsafe { libc::syscall(libc::SYS_pidfd_send_signal, self.pidfd.as_raw_fd(), libc::SIGKILL, 0usize, 0) };
        }
    }

    /// Says whether it has ended in time. A broker stays for as long as some child has nodes.
    pub fn dismiss(&self) -> bool {
        // SAFETY: the calls write nothing. If the supervisor is gone, its nodes have died with it.
        unsafe {
            libc::shutdown(self.socket.as_raw_fd(), libc::SHUT_WR);
            // One that is stopped would stay for good, and so would its nodes.
            libc::syscall(libc::SYS_pidfd_send_signal, self.pidfd.as_raw_fd(), libc::SIGCONT, 0usize, 0);
        }
        let ended = wait_at_most(HELPER_TIMEOUT, |slice| is_readable_within(&self.pidfd, slice).then_some(()));
        // It is a child only of a process 1.
        let _ =
            waitid(Id::PIDFd(self.pidfd.as_fd()), WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::__WALL);
        ended.is_some()
    }
}

/// The caller has one thread and all signals blocked.
fn split(window: &DescriptorWindow, unwanted: &[RawFd]) -> io::Result<Side> {
    let (to_origin, socket) = UnixStream::pair()?;
    let socket = window.lift(socket)?;
    if let Some(pid) = fork_orphan(&socket, &to_origin)? {
        return Ok(Side::Origin(Supervisor { pidfd: window.lift(open_pidfd(pid)?)?, socket }));
    }
    drop(socket);
    // Holding the program's descriptors would keep its pipes and sockets open after it has closed them.
    for descriptor in window.inherited.iter().chain(unwanted) {
        // SAFETY: this process never uses or drops them.
        unsafe { libc::close(*descriptor) };
    }
    leave_the_program();
    Ok(Side::Supervisor(std::os::fd::OwnedFd::from(to_origin).into()))
}

fn leave_the_program() {
    set_process_name(c"dexrun-superv");
    let _ = std::env::set_current_dir("/");
    // With SIGCHLD ignored, a dead child's id could be another process's by the time it is killed.
    host_action(libc::SIGCHLD, Some(&SigAction::default()));
}

/// A pipe for a child must not get the number of a standard stream.
fn fill_standard_streams() {
    let null = || File::options().read(true).write(true).open("/dev/null").ok();
    while let Some(filler) = null().filter(|file| file.as_raw_fd() <= libc::STDERR_FILENO) {
        let _ = filler.into_raw_fd();
    }
}

/// For a process that has just been forked, and needs only the descriptors that are `kept`.
pub fn become_supervisor(kept: Vec<RawFd>, life: impl FnOnce()) -> ! {
    close_all_but(kept);
    leave_the_program();
    fill_standard_streams();
    life();
    exit()
}

pub fn open_pidfd(pid: i32) -> io::Result<File> {
    // SAFETY: the call takes no pointer, and its descriptor is new.
    Ok(unsafe { File::from_raw_fd(Errno::result(libc::syscall(libc::SYS_pidfd_open, pid, 0))? as RawFd) })
}

/// Gives the orphan's id, or `None` in the orphan. Orphans go to process 1, so that one makes a child instead.
fn fork_orphan(mut socket: &File, mut to_origin: &UnixStream) -> io::Result<Option<i32>> {
    // SAFETY: without flags this is a fork whose end sends no signal, in a process with one thread.
    let fork_quietly = || Errno::result(unsafe { libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0) }).map(|pid| pid as i32);
    if std::process::id() == 1 {
        return Ok(Some(fork_quietly()?).filter(|pid| *pid != 0));
    }
    let adopts_orphans = prctl::get_child_subreaper()?;
    prctl::set_child_subreaper(false)?;
    let parent = fork_quietly()?;
    if parent == 0 {
        let orphan = fork_quietly().unwrap_or_else(|errno| -(errno as i32));
        if orphan == 0 {
            let _ = to_origin.write_all(&std::process::id().to_ne_bytes());
            return Ok(None);
        } else if orphan < 0 {
            let _ = to_origin.write_all(&orphan.to_ne_bytes());
        }
        exit();
    }
    let ended = waitpid(Pid::from_raw(parent), Some(WaitPidFlag::__WCLONE))?;
    prctl::set_child_subreaper(adopts_orphans)?;
    if !matches!(ended, WaitStatus::Exited(..)) {
        return Err(Errno::ESRCH.into());
    }
    let mut told = [0; 4];
    socket.read_exact(&mut told)?;
    match i32::from_ne_bytes(told) {
        errno @ ..0 => Err(io::Error::from_raw_os_error(-errno)),
        orphan => Ok(Some(orphan)),
    }
}

fn supervise(mesh: LocalMesh, nodes: usize, to_origin: File, serve: impl Fn(NodeId, Builder)) -> ! {
    let (mut mesh, mut to_origin) = (Some(mesh), Some(to_origin));
    let mut children = Vec::new();
    for id in (1..nodes).map(NodeId::new) {
        let life = || {
            to_origin = None;
            serve(id, mesh.take().expect("each child has its own copy").into_builder(id));
        };
        match fork_node(id, life) {
            Ok(child) => children.push(child),
            // The origin sees the missing node as one that has died.
            Err(errno) => {
                say(format_args!("cannot start node {id} ({errno}); raise `ulimit -u`"));
                break;
            }
        }
    }
    drop(mesh);
    let _ = to_origin.map(|mut to_origin| to_origin.read(&mut [0]));
    kill_and_reap(children.into_iter());
    exit()
}

/// Runs `life` in a child that dies with the caller, which has one thread.
pub(super) fn fork_node(id: NodeId, life: impl FnOnce()) -> nix::Result<Pid> {
    let parent = nix::unistd::getpid();
    // SAFETY: this process has one thread.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return Ok(child);
    }
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as u64) };
    if nix::unistd::getppid() == parent {
        set_process_name(&CString::new(format!("dexrun-node-{id}")).expect("the name has no NUL"));
        life();
    }
    exit()
}

/// `children` are all of the caller's that have not been reaped.
pub(super) fn kill_and_reap(children: impl Iterator<Item = Pid>) {
    for child in children {
        let _ = kill(child, Signal::SIGKILL);
    }
    while nix::sys::wait::wait().is_ok() {}
}

pub(super) fn exit() -> ! {
    // SAFETY: nothing here needs to be flushed.
    unsafe { libc::_exit(0) }
}
