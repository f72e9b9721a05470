//! The supervisor's end of one host: the ssh, srun or other process, and threads that serve its streams.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use super::agent::SERVE_FLAG;
use super::image::Image;
use super::wire::{self, Lines, Order, Report};
use super::{Cluster, Starter, slurm};
use crate::durations::{DISMISSAL_TIMEOUT, POLL_PAUSE, STDERR_TAIL_TIMEOUT};
use crate::host::{SigSet, set_host_mask, users_environment};

const STDERR_TAIL_LINES: usize = 2;
const STDERR_TAIL_CHARACTERS: usize = 200;
const IMAGE_PIECE_BYTES: usize = 64 << 10;

pub enum Event {
    Report(Report),
    /// The host has taken another piece of the image.
    Progress,
    /// With the last that the launcher printed.
    Ended(String),
}

enum Outgoing {
    Image,
    Order(Order),
}

pub struct Launcher {
    pub program: String,
    child: Child,
    outgoing: Sender<Outgoing>,
}

/// `None` where the agent can run without a launcher.
fn command_line(cluster: &Cluster, index: usize) -> Option<Vec<String>> {
    let host = &cluster.hosts[index];
    let words = |text: &str| text.split(' ').map(String::from).collect::<Vec<_>>();
    let mut line = match &cluster.starter {
        _ if index == 0 => return None,
        Starter::Ssh if host.user.is_none() && host.is_named(&cluster.hosts[0].name) => return None,
        Starter::Blaunch => vec!["blaunch".into(), host.name.clone()],
        Starter::Qrsh => [words("qrsh -inherit -V"), vec![host.name.clone()]].concat(),
        Starter::Ssh | Starter::Pbs(_) => [words("ssh -T -x -o BatchMode=yes --"), vec![host.destination()]].concat(),
        Starter::Rsh(command) => [command.clone(), vec![host.destination()]].concat(),
        Starter::Srun => {
            let mut line = words("srun --nodes=1 --ntasks=1 --ntasks-per-node=1 --overlap --cpu-bind=none --mpi=none");
            line.extend(words("--whole --gres=none --quiet --job-name=dexrun --chdir=/ --export=ALL"));
            line.push(format!("--nodelist={}", host.name));
            line
        }
    };
    // One plain word means the same to a launcher that execs it as to one that hands it to any login shell.
    line.push("sh".into());
    Some(line)
}

impl Launcher {
    pub fn start(
        cluster: &Cluster,
        host: usize,
        tick: Duration,
        image: &'static Image,
        notify: impl Fn(Event) + Clone + Send + 'static,
    ) -> Result<Self, String> {
        let remote = command_line(cluster, host);
        let pbs_job = if let Starter::Pbs(job) = &cluster.starter { job } else { "" };
        let script = if remote.is_some() { image.bootstrap(pbs_job) } else { String::new() };
        let line = remote.unwrap_or_else(|| vec!["/proc/self/exe".into(), SERVE_FLAG.into()]);
        let program = line[0].clone();
        let mut child = spawn(&line, Path::new(OsStr::from_bytes(&cluster.directory)))
            .map_err(|error| format!("cannot run {program:?} ({error}); install it, or name another with --rsh"))?;
        let (outgoing, queue) = channel();
        let (input, progress) = (child.stdin.take().expect("it is piped"), notify.clone());
        let [output, errors] = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)]
            .map(|stream| File::from(stream.expect("it is piped")));
        let (complain, complaints) = channel();
        in_background(move || drop(feed(input, &script, image, &queue, tick, progress)))?;
        in_background(move || {
            let mut lines = Lines::new(&errors);
            let mut last = Vec::new();
            while let Some(line) = lines.wait() {
                keep_last(&mut last, &line);
            }
            let _ = complain.send(last);
        })?;
        in_background(move || listen(&output, &complaints, notify))?;
        Ok(Self { program, child, outgoing })
    }

    /// If the launcher has ended, [`Event::Ended`] tells.
    pub fn send(&self, order: Order) {
        let _ = self.outgoing.send(Outgoing::Order(order));
    }

    pub fn send_image(&self) {
        let _ = self.outgoing.send(Outgoing::Image);
    }
}

/// Ends each launcher's input, at which its agent kills its nodes, and returns once all launchers are gone.
pub fn dismiss(launchers: impl Iterator<Item = Launcher>) {
    let children: Vec<_> = launchers.map(|launcher| launcher.child).collect();
    let deadline = Instant::now() + DISMISSAL_TIMEOUT;
    for mut child in children {
        // Until it is reaped, its id can name no other process group.
        let pid = Pid::from_raw(child.id() as i32);
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        while waitid(Id::Pid(pid), peek) == Ok(WaitStatus::StillAlive) && Instant::now() < deadline {
            std::thread::sleep(POLL_PAUSE);
        }
        let _ = killpg(pid, Signal::SIGKILL);
        let _ = child.wait();
    }
}

pub fn in_background(body: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let thread = std::thread::Builder::new().spawn(body);
    thread.map(drop).map_err(|error| format!("cannot start a thread ({error}); raise `ulimit -u`"))
}

fn spawn(line: &[String], directory: &Path) -> io::Result<Child> {
    let mut command = Command::new(&line[0]);
    command.args(&line[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
    // The program may have removed the folder before its exec.
    command.current_dir(if directory.is_dir() { directory } else { Path::new("/") });
    command.env_clear();
    for entry in users_environment() {
        let mut parts = entry.as_bytes().splitn(2, |byte| *byte == b'=').map(OsStr::from_bytes);
        let variable = parts.next().zip(parts.next());
        command.envs(variable.filter(|(name, _)| slurm::is_for_steps(&name.to_string_lossy())));
    }
    let unblock = || {
        set_host_mask(SigSet(0));
        Ok(())
    };
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(unblock) }.spawn()
}

fn feed(
    mut input: ChildStdin,
    script: &str,
    image: &Image,
    queue: &Receiver<Outgoing>,
    tick: Duration,
    notify: impl Fn(Event),
) -> io::Result<()> {
    input.write_all(script.as_bytes())?;
    // Before the first order, a beat would be taken for a part of the script or the image.
    let mut agent_listens = false;
    loop {
        match queue.recv_timeout(tick) {
            Ok(Outgoing::Image) => {
                for piece in image.bytes().chunks(IMAGE_PIECE_BYTES) {
                    input.write_all(piece)?;
                    notify(Event::Progress);
                }
            }
            Ok(Outgoing::Order(order)) => {
                agent_listens = true;
                wire::send(&input, &order);
            }
            Err(RecvTimeoutError::Timeout) if agent_listens => wire::send(&input, &Order::Beat),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
    }
}

fn listen(output: &File, complaints: &Receiver<Vec<String>>, notify: impl Fn(Event)) {
    let (mut lines, mut chatter) = (Lines::new(output), Vec::new());
    while let Some(line) = lines.wait() {
        match wire::decode(&line) {
            Some(report) => {
                chatter.clear();
                notify(Event::Report(report));
            }
            None => keep_last(&mut chatter, &line),
        }
    }
    let complaints = complaints.recv_timeout(STDERR_TAIL_TIMEOUT).ok().filter(|lines| !lines.is_empty());
    notify(Event::Ended(complaints.unwrap_or(chatter).join(" ")));
}

fn keep_last(kept: &mut Vec<String>, line: &str) {
    let printable = line.trim().chars().filter(|character| !character.is_control());
    kept.extend(Some(printable.take(STDERR_TAIL_CHARACTERS).collect::<String>()).filter(|line| !line.is_empty()));
    kept.drain(..kept.len().saturating_sub(STDERR_TAIL_LINES));
}
