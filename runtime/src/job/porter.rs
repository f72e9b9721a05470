//! The life of the dexrun that stays outside a [container](crate::cluster::Container). It runs the tool, forks supervisors,
//! passes signals on, and ends as the tool does.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use dex_lifecycle::Ending;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet as SignalSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{ForkResult, Pid, fork};

use crate::cluster::{PorterEnds, PorterRequest, Settings, become_supervisor, open_pidfd, run_supervisor};
use crate::host::{
    SigAction, SigSet, SoftLimits, abandon, exit_as, fail, host_action, is_readable_within, receive_datagram, say,
    send_datagram, set_host_mask, set_process_name, users_environment,
};

/// The tool starts with these blocked too, so that it outlasts a Ctrl-C that the program handles. Job control stops all alike.
pub(super) const HELD_SIGNALS: SigSet = SigSet::ALL.without(SigSet::of(&[libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU]));

/// With it, the fork has said why it could not run the tool.
const NOT_RUN: Ending = Ending::Signal(libc::SIGKILL);

struct Porter {
    tool: Pid,
    ends: PorterEnds,
    has_arrived: bool,
}

/// `words` are the tool's whole command line. It alone needs the descriptors that are `passed_on`.
pub(super) fn serve(words: &[CString], limits: SoftLimits, ends: PorterEnds, passed_on: &[RawFd]) -> ! {
    let name = words[0].to_string_lossy();
    let on_child = host_action(libc::SIGCHLD, Some(&SigAction::default()));
    // SAFETY: this process has one thread.
    let tool = match unsafe { fork() } {
        Ok(ForkResult::Parent { child }) => child,
        Ok(ForkResult::Child) => {
            limits.give_back();
            host_action(libc::SIGCHLD, Some(&on_child));
            set_host_mask(HELD_SIGNALS.without(SigSet::of(&[libc::SIGCHLD])));
            let Err(errno) = nix::unistd::execvpe(&words[0], words, &users_environment());
            say(format_args!("cannot run {name:?} for --inside: {}", errno.desc()));
            exit_as(NOT_RUN)
        }
        Err(errno) => fail(format_args!("cannot start {name} ({errno}); raise `ulimit -u`")),
    };
    set_process_name(c"dexrun-porter");
    for descriptor in passed_on.iter().filter(|descriptor| **descriptor != libc::STDERR_FILENO) {
        // SAFETY: this process never uses or drops them.
        unsafe { libc::close(*descriptor) };
    }
    let mut porter = Porter { tool, ends, has_arrived: false };
    let ending = porter.run().unwrap_or_else(|errno| fail(format_args!("cannot watch {name}: {errno}")));
    if !porter.has_arrived && ending == NOT_RUN {
        abandon();
    } else if !porter.has_arrived {
        fail(format_args!(
            "{name} has ended without starting dexrun in the container; unless it has said why, note that the --inside command \
             must run the words that follow it, mount /proc (bubblewrap: --proc /proc), and leave descriptors open, which Docker \
             and Podman do not"
        ));
    }
    exit_as(ending)
}

impl Porter {
    fn run(&mut self) -> nix::Result<Ending> {
        let signals =
            SignalFd::with_flags(&SignalSet::thread_get_mask()?, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        let mut takes_requests = true;
        loop {
            let sources = [signals.as_fd()].into_iter().chain(takes_requests.then(|| self.ends.requests.as_fd()));
            let _ = poll(&mut Vec::from_iter(sources.map(|it| PollFd::new(it, PollFlags::POLLIN))), PollTimeout::NONE);
            if takes_requests && is_readable_within(&self.ends.requests, std::time::Duration::ZERO) {
                match receive_datagram(&self.ends.requests) {
                    Some((PorterRequest::Arrived, _)) => self.has_arrived = true,
                    Some((PorterRequest::Supervise { settings, origin_pid }, descriptors)) => {
                        fork_supervisor(&settings, origin_pid, descriptors);
                    }
                    None => takes_requests = false,
                }
            } else if let Some(info) = signals.read_signal()? {
                match info.ssi_signo as i32 {
                    libc::SIGCHLD => match self.reap() {
                        Some(ending) => return Ok(ending),
                        None => continue,
                    },
                    signal => self.pass_on(signal, info.ssi_code),
                }
            }
        }
    }

    fn pass_on(&self, signal: i32, code: i32) {
        if !self.has_arrived
            && SigSet::INTERRUPTS.contains(signal)
            && host_action(signal, None).handler == libc::SIG_DFL as u64
        {
            let _ = kill(self.tool, Signal::SIGKILL);
            exit_as(Ending::Signal(signal));
        }
        // What the terminal sends reaches the origin too.
        if code != libc::SI_KERNEL && ![libc::SIGCONT, libc::SIGPIPE].contains(&signal) {
            let _ = send_datagram(&self.ends.signals, &signal, &[]);
        }
    }

    /// Gives the tool's end, if that has come.
    fn reap(&self) -> Option<Ending> {
        let mut status = 0;
        // SAFETY: the call writes only `status`.
        while let child @ 1.. = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
            if child == self.tool.as_raw() && libc::WIFSIGNALED(status) {
                return Some(Ending::Signal(libc::WTERMSIG(status)));
            } else if child == self.tool.as_raw() {
                return Some(Ending::Exit(libc::WEXITSTATUS(status)));
            }
        }
        None
    }
}

/// The origin sees a failure as the end of the first of the `descriptors`.
fn fork_supervisor(settings: &Settings, origin_pid: i32, descriptors: Vec<OwnedFd>) -> Option<()> {
    // The copies never have the numbers of standard streams.
    let files = descriptors.iter().map(|it| it.try_clone().map(File::from).ok()).collect::<Option<Vec<_>>>()?;
    drop(descriptors);
    let mut files = files.into_iter();
    let (answers, origin, for_broker) = (files.next()?, files.next()?, files.next().zip(files.next()));
    // SAFETY: this process has one thread.
    if let ForkResult::Parent { child } = unsafe { fork() }.ok()? {
        return send_datagram(&answers, &child.as_raw(), &[open_pidfd(child.as_raw()).ok()?.into()]).ok();
    }
    set_host_mask(SigSet::ALL);
    let (control_socket, process_table) = for_broker.unzip();
    let kept = [&origin].into_iter().chain(&control_socket).chain(&process_table).map(File::as_raw_fd).collect();
    become_supervisor(kept, || run_supervisor(settings, origin, origin_pid, control_socket.zip(process_table.as_ref())))
}
