//! How `dexrun --status` reaches a job: through an abstract Unix socket, on which the origin answers its own user only.
//!
//! Anyone may bind any such name. So the origin's ends with a number that cannot be guessed, and the asker tries all
//! that begin right and checks who has answered.

use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::geteuid;

use super::status::Status;
use super::{aside, screen};
use crate::host::{spawn, warn_once};
use crate::origin::Process;

/// For an asker to send its byte or take the answer. The origin serves one at a time.
const ASKER_TIMEOUT: Duration = Duration::from_secs(5);
/// Reading the names of a large program takes a while.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const WATCH_PAUSE: Duration = Duration::from_millis(750);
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

/// Starts the thread that answers. It sleeps until it is asked.
pub fn serve(process: &'static Process) {
    let (is_aside, wait_until_aside) = std::sync::mpsc::sync_channel::<()>(0);
    spawn("dexrun-status", move || {
        let listener = aside(process).map_err(io::Error::from).and_then(|()| listen(std::process::id() as i32));
        drop(is_aside);
        match listener {
            // An asker that has gone needs no answer.
            Ok(listener) => listener.incoming().map_while(Result::ok).for_each(|asker| drop(answer(process, asker))),
            Err(error) => warn_once(format!("--status cannot reach this job: {error}")),
        }
    });
    // Until then it shares the descriptors that the program is about to use.
    let _ = wait_until_aside.recv();
}

fn listen(pid: i32) -> io::Result<UnixListener> {
    let unguessable = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), pid);
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!("{}{unguessable:x}", name_prefix(pid)))?)
}

fn answer(process: &Process, mut asker: UnixStream) -> io::Result<()> {
    if getsockopt(&asker, PeerCredentials)?.uid() != geteuid().as_raw() {
        return Ok(());
    }
    asker.set_read_timeout(Some(ASKER_TIMEOUT)).and(asker.set_write_timeout(Some(ASKER_TIMEOUT)))?;
    let mut wants_stacks = [0];
    asker.read_exact(&mut wants_stacks)?;
    asker.write_all(&serde_json::to_vec(&Status::of(process, wants_stacks == [1]))?)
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
            std::thread::sleep(WATCH_PAUSE);
            match fetch(pid, query.stacks) {
                Ok(status) => break status,
                Err(_) if std::fs::read_link(format!("/proc/{pid}/exe")).is_ok() => {}
                Err(_) => return Ok(()),
            }
        };
    }
}

fn fetch(pid: i32, with_stacks: bool) -> Result<Status, String> {
    let mut job = connect(pid).ok_or_else(|| {
        format!(
            "process {pid} is not a running dexrun job; give the id of the dexrun that you started, on its host. \
             It bears the program's name in `ps`"
        )
    })?;
    if getsockopt(&job, PeerCredentials).is_ok_and(|owner| owner.uid() != geteuid().as_raw()) {
        return Err(format!("job {pid} belongs to another user, who alone may look at it"));
    }
    let sent = job.set_read_timeout(Some(ANSWER_TIMEOUT)).and_then(|()| job.write_all(&[with_stacks.into()]));
    let status = sent.and_then(|()| Ok(serde_json::from_reader(BufReader::new(job))?));
    status.map_err(|error| format!("job {pid} did not answer ({error}); it may have ended, or be stopped"))
}

fn connect(pid: i32) -> Option<UnixStream> {
    let (sockets, prefix) = (std::fs::read("/proc/net/unix").ok()?, name_prefix(pid));
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.split_whitespace().filter_map(|word| word.strip_prefix('@'));
    names.filter(|name| name.starts_with(&prefix)).find_map(|name| {
        let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
        (getsockopt(&stream, PeerCredentials).ok()?.pid() == pid).then_some(stream)
    })
}
