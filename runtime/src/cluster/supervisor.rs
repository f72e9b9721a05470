//! The process that owns the nodes, so that they are not the program's children and never outlive it.
//!
//! It is a child that sends no signal when it ends, which hides it from the program's `wait`. It ends its nodes when
//! its socket to the origin ends: because the origin has shut it down, or has been killed.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::os::unix::net::UnixStream;

use dex_comm::{Builder, LocalMesh, NodeId};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{ForkResult, Pid, fork};

use crate::host::{SigAction, host_action, say, set_process_name};
use crate::origin::DescriptorWindow;

pub struct Supervisor {
    pid: libc::pid_t,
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

    /// A supervisor that runs `life` in a session of its own, out of reach of the terminal's signals.
    pub fn detached(window: &DescriptorWindow, unwanted: &[RawFd], life: impl FnOnce(File)) -> io::Result<Self> {
        match split(window, unwanted)? {
            Side::Origin(supervisor) => Ok(supervisor),
            Side::Supervisor(to_origin) => {
                let _ = nix::unistd::setsid();
                // A pipe for a child must not get the number of a standard stream.
                let null = || File::options().read(true).write(true).open("/dev/null").ok();
                while let Some(filler) = null().filter(|file| file.as_raw_fd() <= libc::STDERR_FILENO) {
                    let _ = filler.into_raw_fd();
                }
                life(to_origin);
                exit()
            }
        }
    }

    /// Returns once every node has been killed and reaped.
    pub fn end_nodes(&self) {
        // SAFETY: the calls write nothing. If the supervisor is gone, its nodes have died with it.
        unsafe {
            libc::shutdown(self.socket.as_raw_fd(), libc::SHUT_WR);
            while libc::waitpid(self.pid, std::ptr::null_mut(), libc::__WCLONE) < 0 && Errno::last() == Errno::EINTR {}
        }
    }
}

/// The caller has one thread and all signals blocked.
fn split(window: &DescriptorWindow, unwanted: &[RawFd]) -> io::Result<Side> {
    let (to_origin, socket) = UnixStream::pair()?;
    let socket = window.lift(socket)?;
    // SAFETY: without flags this is a fork, in a process with one thread.
    let pid = Errno::result(unsafe { libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0) })? as libc::pid_t;
    if pid != 0 {
        return Ok(Side::Origin(Supervisor { pid, socket }));
    }
    drop(socket);
    // Holding the program's descriptors would keep its pipes and sockets open after it has closed them.
    for descriptor in window.inherited.iter().chain(unwanted) {
        // SAFETY: this process never uses or drops them.
        unsafe { libc::close(*descriptor) };
    }
    set_process_name(c"dexrun-superv");
    let _ = std::env::set_current_dir("/");
    // With SIGCHLD ignored, a dead child's id could be another process's by the time it is killed.
    host_action(libc::SIGCHLD, Some(&SigAction::default()));
    Ok(Side::Supervisor(std::os::fd::OwnedFd::from(to_origin).into()))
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
