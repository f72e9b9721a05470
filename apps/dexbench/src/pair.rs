//! Two processes on two cores: a client that measures and a server that polls for it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Event, LocalMesh, Message, Mode, NodeId, Options, RdmaOptions, Request, Transport};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

pub const CLIENT: NodeId = NodeId::new(0);
pub const SERVER: NodeId = NodeId::new(1);

/// A message that is all payload.
#[derive(Encode, Decode)]
pub struct Blob;

impl Message for Blob {
    const KIND: u8 = 0;
    const NAME: &'static str = "blob";
}

/// The server answers it once it has handled all that came before.
#[derive(Encode, Decode)]
pub struct Fence;

impl Message for Fence {
    const KIND: u8 = 1;
    const NAME: &'static str = "fence";
}

impl Request for Fence {
    type Reply = ();
}

/// Parses a payload size.
pub fn payload_size() -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(..=dex_comm::MAX_MESSAGE_BYTES as u64)
}

#[derive(clap::Args)]
pub struct Payloads {
    /// Payload bytes
    #[arg(long, value_delimiter = ',', default_value = "64,4096,65536", value_parser = payload_size())]
    pub sizes: Vec<usize>,
}

/// What the server's main thread does.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Server {
    /// It polls, and handles the messages itself
    Polling,
    /// It sleeps, and each message must wake the service thread
    Idle,
    /// It computes, and the service thread must take the core from it for each message
    Busy,
}

#[derive(clap::Args)]
pub struct Pair {
    /// shm, tcp or rdma
    #[arg(long, default_value = "shm")]
    pub transport: Transport,
    /// What the server's main thread does
    #[arg(long, value_enum, default_value_t = Server::Polling)]
    server: Server,
    /// The RDMA device [default: the first with an active port]
    #[arg(long, value_name = "NAME")]
    rdma_device: Option<String>,
    /// Its port [default: the first active one]
    #[arg(long, value_name = "N")]
    rdma_port: Option<u8>,
    /// The index of the port's GID [default: a routable one]
    #[arg(long, value_name = "N")]
    rdma_gid: Option<u8>,
}

impl Pair {
    /// Forks the server, and runs `measure` in the client. `register` is called in each with its node.
    /// Unless it says otherwise, waiting threads poll and never sleep.
    ///
    /// The process must have one thread, and has one again afterwards.
    pub fn run<T>(
        &self,
        register: impl FnOnce(NodeId, &mut Builder),
        measure: impl FnOnce(&Endpoint) -> Result<T>,
    ) -> Result<T> {
        self.run_both(register, |builder| serve(builder, self.server), measure)
    }

    /// The same with a server that does more than answer.
    pub fn run_both<T>(
        &self,
        register: impl FnOnce(NodeId, &mut Builder),
        serve: impl FnOnce(Builder) -> Result<()>,
        measure: impl FnOnce(&Endpoint) -> Result<T>,
    ) -> Result<T> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let cores: Vec<usize> = (0..CpuSet::count()).filter(|core| allowed.is_set(*core) == Ok(true)).collect();
        let rdma = RdmaOptions { device: self.rdma_device.clone(), port: self.rdma_port, gid_index: self.rdma_gid };
        let options =
            Options { waiter_spin: Duration::MAX, yield_while_spinning: cores.len() == 1, rdma, ..Options::default() };
        let mesh = LocalMesh::new(2, self.transport, options)?;
        // SAFETY: the process has one thread.
        let forked = unsafe { fork() }.context("cannot start the server")?;
        let node = if forked.is_child() { SERVER } else { CLIENT };
        let mut builder = mesh.into_builder(node);
        register(node, &mut builder);
        let pinned = pin(cores[node.index() % cores.len()]);
        let ForkResult::Parent { child } = forked else {
            let served =
                pinned.and_then(|()| serve(builder)).inspect_err(|error| eprintln!("dexbench: server: {error:#}"));
            std::process::exit(served.is_err().into());
        };
        let result = pinned.and_then(|()| measure(&builder.connect()?));
        let status = waitpid(child, None)?;
        sched_setaffinity(Pid::from_raw(0), &allowed)?;
        let result = result?;
        ensure!(status == WaitStatus::Exited(child, 0), "the server failed: {status:?}");
        Ok(result)
    }
}

fn pin(core: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core)?;
    sched_setaffinity(Pid::from_raw(0), &only).with_context(|| format!("cannot run on core {core}"))
}

/// Answers until the client has gone.
fn serve(mut builder: Builder, server: Server) -> Result<()> {
    static CLIENT_GONE: Wakeup = Wakeup::new();
    builder.serve::<Fence>(Mode::Inline, |_, _, responder| drop(responder.reply(&())));
    CLIENT_GONE.watch_peer(&mut builder);
    if server != Server::Polling {
        builder.set_spin(Duration::ZERO, Duration::ZERO);
    }
    let endpoint = builder.connect()?;
    while server == Server::Busy && !CLIENT_GONE.peer_gone.load(Relaxed) {
        // Not a spin-loop hint, at which a hypervisor would take the core away.
        std::hint::black_box(());
    }
    endpoint.wait(&CLIENT_GONE.event, None);
    Ok(())
}

/// Lets a handler wake the main thread, which the peer's death does too.
pub struct Wakeup {
    event: Event,
    peer_gone: AtomicBool,
}

impl Wakeup {
    pub const fn new() -> Self {
        Self { event: Event::new(), peer_gone: AtomicBool::new(false) }
    }

    pub fn watch_peer(&'static self, builder: &mut Builder) {
        builder.on_failure(|_, _| {
            self.peer_gone.store(true, Relaxed);
            self.notify();
        });
    }

    pub fn notify(&self) {
        self.event.notify();
    }

    pub fn wait(&self, endpoint: &Endpoint) -> Result<()> {
        endpoint.wait(&self.event, None);
        ensure!(!self.peer_gone.load(Relaxed), "the server has gone");
        Ok(())
    }
}
