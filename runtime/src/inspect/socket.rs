//! How `dexrun --status` reaches a job: through an abstract Unix socket, on which the origin answers its own user only.
//!
//! Anyone may bind any such name. So the origin's ends with a number that cannot be guessed, and the asker tries all
//! that begin right and checks who has answered.

use std::collections::HashMap;
use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{AddressFamily, Backlog, SockFlag, SockType, UnixAddr, bind, getsockopt, socket};
use nix::unistd::geteuid;

use super::status::Status;
use super::{aside, screen};
use crate::durations::{STATUS_ANSWER_TIMEOUT, STATUS_ASKER_TIMEOUT, STATUS_WATCH_PAUSE};
use crate::host::{list_processes, spawn, warn_once};
use crate::origin::{Process, ProcessTable};

/// Each takes a quarter of a second to answer.
const CHILDREN_AT_ONCE: usize = 64;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
#[command(next_help_heading = "A running job")]
pub struct Query {
    /// Run no program, but show what the nodes and threads of your job with this process id are doing
    #[arg(long, value_name = "PID", conflicts_with_all = ["command", "check"], value_parser = clap::value_parser!(i32).range(1..))]
    pub status: Option<i32>,

    /// With --status: add each thread's backtrace, for which the job pauses a moment
    #[arg(long, requires = "status")]
    stacks: bool,

    /// With --status: show it again every second, until the job ends
    #[arg(long, requires = "status")]
    watch: bool,

    /// With --status: print JSON, on one line each time
    #[arg(long, requires = "status")]
    json: bool,
}

fn name_prefix(pid: i32) -> String {
    format!("dexrun-status-{pid}-")
}

/// A process's end of the socket, or `None` with a warning. Its number is taken before the program runs.
pub fn open_socket() -> Option<OwnedFd> {
    socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)
        .inspect_err(|it| warn_of(&(*it).into()))
        .ok()
}

/// From now on askers find the socket, and wait there. `pid` is the id by which the user knows the process.
pub fn listen(socket: &OwnedFd, pid: i32) {
    let unguessable = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), pid);
    let name = UnixAddr::new_abstract(format!("{}{unguessable:x}", name_prefix(pid)).as_bytes());
    let bound = name.and_then(|name| bind(socket.as_raw_fd(), &name));
    if let Err(errno) = bound.and_then(|()| nix::sys::socket::listen(socket, Backlog::MAXALLOWABLE)) {
        warn_of(&errno.into());
    }
}

fn warn_of(error: &io::Error) {
    warn_once(format!("--status cannot reach this job: {error}"));
}

/// Starts the thread that answers. It sleeps until it is asked.
pub fn serve(process: &'static Process, listener: UnixListener) {
    let answer_aside = move |listener: &UnixListener| -> io::Result<()> {
        // The descriptors that come with other nodes would be missing from this thread's table.
        let _not_joining = process.node.endpoint.prevent_joining();
        aside(process)?;
        // An asker that has gone needs no answer.
        listener.accept().map(|(asker, _)| drop(answer(process, asker)))
    };
    spawn("dexrun-status", move || {
        let serve_next = || {
            poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE)?;
            std::thread::scope(|scope| {
                let answering = std::thread::Builder::new().spawn_scoped(scope, || answer_aside(&listener))?;
                answering.join().expect("a panic ends the job")
            })
        };
        let mut failures = std::iter::repeat_with(serve_next).filter_map(Result::err);
        failures.find(|error| error.kind() != io::ErrorKind::Interrupted).inspect(warn_of);
        // The number stays hidden from the program, so it must stay taken.
        std::mem::forget(listener);
    });
}

fn answer(process: &Process, mut asker: UnixStream) -> io::Result<()> {
    if getsockopt(&asker, PeerCredentials)?.uid() != geteuid().as_raw() {
        return Ok(());
    }
    asker.set_read_timeout(Some(STATUS_ASKER_TIMEOUT)).and(asker.set_write_timeout(Some(STATUS_ASKER_TIMEOUT)))?;
    let mut wants_stacks = [0];
    asker.read_exact(&mut wants_stacks)?;
    let children =
        process.process_table.filter(|_| !process.role.is_child()).map(ProcessTable::other_pids).unwrap_or_default();
    asker.write_all(&serde_json::to_vec(&(Status::of(process, wants_stacks == [1]), children))?)
}

/// The whole of `dexrun --status`.
pub fn ask(pid: i32, query: &Query) -> Result<(), String> {
    let (mut out, mut status) = (io::stdout(), fetch(pid, query.stacks)?);
    loop {
        let text = match query.json {
            true => serde_json::to_string(&status).map_err(|error| error.to_string())? + "\n",
            false if query.watch && out.is_terminal() => format!("{CLEAR_SCREEN}{}", screen::render(&status)),
            false => screen::render(&status) + if query.watch { "\n" } else { "" },
        };
        match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(format!("cannot print: {error}")),
            Ok(()) if query.watch => {}
            _ => return Ok(()),
        }
        // Between two programs of a job, nothing listens.
        status = loop {
            std::thread::sleep(STATUS_WATCH_PAUSE);
            match fetch(pid, query.stacks) {
                Ok(status) => break status,
                Err(_) if std::fs::read_link(format!("/proc/{pid}/exe")).is_ok() => {}
                Err(_) => return Ok(()),
            }
        };
    }
}

/// A child that has ended or is stopped is left out.
fn fetch(pid: i32, with_stacks: bool) -> Result<Status, String> {
    let (mut status, children) = fetch_process(pid, with_stacks, STATUS_ANSWER_TIMEOUT)?;
    let timeout = if with_stacks { STATUS_ANSWER_TIMEOUT } else { STATUS_ASKER_TIMEOUT };
    for some in children.chunks(CHILDREN_AT_ONCE) {
        std::thread::scope(|scope| {
            let asking =
                Vec::from_iter(some.iter().map(|pid| scope.spawn(move || fetch_process(*pid, with_stacks, timeout))));
            status.children.extend(asking.into_iter().filter_map(|asker| Some(asker.join().ok()?.ok()?.0)));
        });
    }
    Ok(status)
}

/// Also gives the ids of the job's other processes.
fn fetch_process(pid: i32, with_stacks: bool, timeout: Duration) -> Result<(Status, Vec<i32>), String> {
    let mut job = connect(pid).ok_or_else(|| {
        format!(
            "process {pid} is not a running dexrun job; give the id of the dexrun that you started, on its host. \
             It bears the program's name in `ps`"
        )
    })?;
    if getsockopt(&job, PeerCredentials).is_ok_and(|owner| owner.uid() != geteuid().as_raw()) {
        return Err(format!("job {pid} belongs to another user, who alone may look at it"));
    }
    let sent = job.set_read_timeout(Some(timeout)).and_then(|()| job.write_all(&[with_stacks.into()]));
    let status = sent.and_then(|()| Ok(serde_json::from_reader(BufReader::new(job))?));
    status.map_err(|error| format!("job {pid} did not answer ({error}); it may have ended, or be stopped"))
}

fn connect(pid: i32) -> Option<UnixStream> {
    let (sockets, prefix) = (std::fs::read("/proc/net/unix").ok()?, name_prefix(pid));
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.split_whitespace().filter_map(|word| word.strip_prefix('@'));
    names.filter(|name| name.starts_with(&prefix)).find_map(|name| {
        let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
        is_or_descends_from(getsockopt(&stream, PeerCredentials).ok()?.pid(), pid).then_some(stream)
    })
}

/// With `--inside`, the origin is a descendant of the dexrun that the user started.
fn is_or_descends_from(pid: i32, ancestor: i32) -> bool {
    pid == ancestor || {
        let parents: HashMap<_, _> = list_processes().into_iter().map(|it| (it.pid, it.parent)).collect();
        std::iter::successors(Some(pid), |pid| parents.get(pid).copied()).take(parents.len()).any(|it| it == ancestor)
    }
}
