//! The process that owns the local nodes, so that they are not the program's children and never outlive it.
//!
//! It is a child that sends no signal when it ends, which hides it from the program's `wait`. It ends its nodes when
//! the origin says so through a pipe, or when that pipe closes because the origin has been killed.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read, Write};

use dex_comm::{Builder, LocalMesh, NodeId};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::unistd::{ForkResult, fork, pipe2};

use super::descriptors::Window;

pub(super) struct Keeper {
    pid: libc::pid_t,
    leash: File,
}

impl Keeper {
    /// Forks nodes 1 and up of `mesh`, each of which runs `serve`. The caller has one thread and all signals blocked.
    pub(super) fn start(
        mesh: LocalMesh,
        nodes: usize,
        window: &Window,
        unwanted: &[i32],
        serve: impl Fn(NodeId, Builder),
    ) -> io::Result<(Self, LocalMesh)> {
        let (tether, leash) = pipe2(OFlag::O_CLOEXEC)?;
        let leash = window.lift(leash)?;
        // SAFETY: without flags this is a fork, in a process with one thread.
        let pid = Errno::result(unsafe { libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0) })? as libc::pid_t;
        if pid != 0 {
            return Ok((Self { pid, leash }, mesh));
        }
        drop(leash);
        // Holding the program's descriptors would keep its pipes and sockets open after it has closed them.
        for descriptor in window.inherited.iter().chain(unwanted) {
            // SAFETY: this process never uses or drops them.
            unsafe { libc::close(*descriptor) };
        }
        keep(mesh, nodes, File::from(tether), serve)
    }

    /// Returns once every node has been killed and reaped.
    pub(super) fn end_nodes(&self) {
        // If the keeper is gone, its nodes have died with it.
        let _ = (&self.leash).write(&[0]);
        // SAFETY: the call writes nothing.
        while unsafe { libc::waitpid(self.pid, std::ptr::null_mut(), libc::__WCLONE) } < 0
            && Errno::last() == Errno::EINTR
        {}
    }
}

fn keep(mesh: LocalMesh, nodes: usize, mut tether: File, serve: impl Fn(NodeId, Builder)) -> ! {
    set_name(c"dexrun-keeper");
    let _ = std::env::set_current_dir("/");
    // With SIGCHLD ignored, a dead node's id could be another process's by the time it is killed.
    crate::signal::host_action(libc::SIGCHLD, Some(&crate::signal::SigAction::default()));
    let keeper = nix::unistd::getpid();
    let mut children = Vec::new();
    for index in 1..nodes {
        // SAFETY: this process has one thread.
        match unsafe { fork() } {
            Ok(ForkResult::Parent { child }) => children.push(child.as_raw()),
            Ok(ForkResult::Child) => {
                drop(tether);
                // SAFETY: the call takes no pointer.
                unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as u64) };
                if nix::unistd::getppid() == keeper {
                    set_name(&std::ffi::CString::new(format!("dexrun-node-{index}")).expect("the name has no NUL"));
                    serve(NodeId::new(index), mesh.into_builder(NodeId::new(index)));
                }
                exit();
            }
            // The origin sees the missing node as one that has died.
            Err(errno) => {
                super::ending::say(format_args!("cannot start node {index} ({errno}); raise `ulimit -u`"));
                break;
            }
        }
    }
    drop(mesh);
    let _ = tether.read(&mut [0]);
    // SAFETY: the ids are of our own children, none of which has been reaped, and the calls write nothing.
    unsafe {
        for child in children {
            libc::kill(child, libc::SIGKILL);
        }
        while libc::wait(std::ptr::null_mut()) > 0 {}
    }
    exit()
}

pub(super) fn set_name(name: &CStr) {
    // SAFETY: the name is a C string.
    unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) };
}

fn exit() -> ! {
    // SAFETY: nothing here needs to be flushed.
    unsafe { libc::_exit(0) }
}
