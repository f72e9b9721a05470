//! The process that a launcher starts on a host. It forks the host's nodes, reports their deaths, and outlives none.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, FromRawFd};
use std::time::Duration;

use dex_comm::NodeId;
use dex_dsm::{ChunkCache, ORIGIN};
use dex_lifecycle::{Failure, Witness};
use nix::sys::signal::{SigSet as SignalSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::caches::NodeCaches;
use super::facts::Facts;
use super::image::Image;
use super::timeouts::TICKS_PER_TIMEOUT;
use super::wire::{self, Heard, Lines, Order, Report, Start};
use super::{Children, Starter, listen, supervisor};
use crate::durations::FIRST_AGENT_TICK;
use crate::host::{
    SigAction, SigSet, adopt_runtime_limits, complain, fail, host_action, on_failure, set_host_mask, set_process_name,
    tune_malloc,
};

pub const SERVE_FLAG: &str = "--serve-nodes";
const BUILD_ID_FLAG: &str = "--build-id";

/// The whole life of a node, which listens for its peers on this socket.
pub type RunNode = fn(&Start, NodeId, TcpListener, Option<ChunkCache>) -> !;

pub fn is_agent(arguments: &[OsString]) -> bool {
    matches!(arguments, [_, flag] if flag == SERVE_FLAG)
}

/// Never returns if `arguments` are those with which bootstrap.sh runs dexrun.
pub fn serve_if_asked(arguments: &[OsString], run_node: RunNode) {
    let [_, flag] = arguments else { return };
    if flag == BUILD_ID_FLAG {
        println!("{}", Image::own().unwrap_or_else(|cause| fail(format_args!("{cause}"))).build_id);
        supervisor::exit();
    }
    if flag != SERVE_FLAG {
        return;
    }
    adopt_runtime_limits();
    tune_malloc();
    set_process_name(c"dexrun-agent");
    let _ = std::env::set_current_dir("/");
    on_failure(complain);
    // SAFETY: nothing else in this process uses standard input.
    let input = unsafe { File::from_raw_fd(libc::STDIN_FILENO) };
    let mut agent = Agent {
        run_node,
        orders: Lines::new(&input),
        tick: FIRST_AGENT_TICK,
        signals: None,
        is_relay: false,
        has_broker: false,
        nodes: Vec::new(),
        caches: NodeCaches::default(),
    };
    agent.serve();
    supervisor::kill_and_reap(agent.nodes.iter().map(|(pid, _)| *pid));
    supervisor::exit()
}

/// For an agent or its node: tells the origin of a failure, without using the mesh.
pub fn tell_supervisor(failure: impl Into<Failure>) {
    report(&Report::Failed(failure.into()));
}

fn report(report: &Report) {
    wire::send(io::stdout(), report);
}

struct Agent<'a> {
    run_node: RunNode,
    orders: Lines<'a>,
    tick: Duration,
    signals: Option<SignalFd>,
    /// Slurm signals all steps alike, so one agent passes that on to the program.
    is_relay: bool,
    /// Nodes then end by themselves, with their processes.
    has_broker: bool,
    /// Those that have not been reaped.
    nodes: Vec<(Pid, NodeId)>,
    caches: NodeCaches,
}

impl Agent<'_> {
    /// Returns when the job is over, or the supervisor is out of reach.
    fn serve(&mut self) -> Option<()> {
        report(&Report::Started);
        let Order::Survey(settings, host) = self.next_order()? else { return None };
        let cluster = settings.cluster.as_ref()?;
        let is_step = cluster.starter == Starter::Srun;
        (self.tick, self.is_relay) = (settings.timeouts.tick(), is_step && host == 1);
        self.watch(if is_step { SignalSet::all() } else { Signal::SIGCHLD.into() }).map_err(tell_supervisor).ok()?;
        report(&Report::Facts(Box::new(Facts::gather(&settings, host))));

        self.has_broker = settings.children == Children::Spread;
        let own: Vec<_> = cluster.nodes_on(host, settings.topology.nodes).filter(|node| *node != ORIGIN).collect();
        // A broker asks again for each process.
        loop {
            let Order::Listen(address) = self.next_order()? else { return None };
            let listening = own.iter().map(|node| listen(cluster, *node, address));
            let (listeners, ports): (Vec<_>, _) = listening.collect::<Result<_, _>>().map_err(tell_supervisor).ok()?;
            report(&Report::Ports(ports));

            let Order::Start(start) = self.next_order()? else { return None };
            self.fork_nodes(&start, own.iter().copied().zip(listeners).collect()).map_err(tell_supervisor).ok()?;
        }
    }

    fn watch(&mut self, signals: SignalSet) -> Result<(), String> {
        host_action(libc::SIGCHLD, Some(&SigAction::default()));
        let watched = signals.thread_block().and_then(|()| SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK));
        self.signals = Some(watched.map_err(|errno| format!("an agent cannot watch its nodes: {errno}"))?);
        Ok(())
    }

    fn fork_nodes(&mut self, start: &Start, mut waiting: Vec<(NodeId, TcpListener)>) -> Result<(), String> {
        let mask = set_host_mask(SigSet::ALL);
        while let Some((id, listener)) = waiting.pop() {
            let name = start.settings.describe(id);
            if self.has_broker {
                self.caches.provide(id);
            }
            let serve = || {
                waiting.clear();
                (self.run_node)(start, id, listener, self.caches.take(id))
            };
            let pid = supervisor::fork_node(id, serve)
                .map_err(|errno| format!("cannot start {name} ({errno}); raise `ulimit -u` there"))?;
            self.nodes.push((pid, id));
        }
        set_host_mask(mask);
        Ok(())
    }

    fn next_order(&mut self) -> Option<Order> {
        let mut silent_ticks = 0;
        while silent_ticks < TICKS_PER_TIMEOUT {
            match self.orders.next(Some(self.tick), self.signals.as_ref().map(AsFd::as_fd)) {
                Heard::Line(line) => match wire::decode(&line)? {
                    Order::Beat => silent_ticks = 0,
                    order => return Some(order),
                },
                Heard::Nothing if self.report_signal() => {}
                Heard::Nothing => silent_ticks += 1,
                Heard::End => break,
            }
        }
        None
    }

    /// Returns whether there was one.
    fn report_signal(&mut self) -> bool {
        let Some(Ok(Some(info))) = self.signals.as_ref().map(SignalFd::read_signal) else { return false };
        let signal = info.ssi_signo as i32;
        // Slurm suspends and resumes the origin by itself.
        if self.is_relay
            && info.ssi_code == libc::SI_USER
            && ![libc::SIGTSTP, libc::SIGCONT, libc::SIGPIPE].contains(&signal)
        {
            report(&Report::Signalled(signal));
        }
        self.nodes.retain(|(pid, node)| {
            let cause = match waitpid(*pid, Some(WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::StillAlive) => return true,
                Ok(WaitStatus::Signaled(_, Signal::SIGKILL, _)) => {
                    "was killed by SIGKILL, perhaps for lack of memory".into()
                }
                Ok(WaitStatus::Signaled(_, signal, _)) => format!("was killed by {signal}"),
                _ if self.has_broker => return false,
                _ => "has ended".into(),
            };
            tell_supervisor(Failure::LostNode { node: *node, witness: Witness::Agent, cause: format!("it {cause}") });
            false
        });
        self.caches.sweep();
        true
    }
}
