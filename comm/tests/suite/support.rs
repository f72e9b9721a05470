//! Meshes, messages and processes for the tests.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex};
use std::{fs, thread};

use bincode::{Decode, Encode};
use dex_comm::{Builder, Endpoint, Lane, LocalMesh, Message, Mode, NodeId, Options, Request, Transport};
use libtest_mimic::Failed;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, alarm};

const TIMEOUT_SECONDS: u32 = 120;

pub const FIRST: NodeId = NodeId::new(0);
pub const SECOND: NodeId = NodeId::new(1);

/// Defines a message that holds one number.
macro_rules! numbered {
    ($name:ident, $kind:literal, $lane:ident) => {
        #[derive(Debug, Encode, Decode)]
        pub struct $name(pub u64);

        impl Message for $name {
            const KIND: u8 = $kind;
            const NAME: &'static str = stringify!($name);
            const LANE: Lane = Lane::$lane;
        }
    };
}

numbered!(Note, 0, Control);
numbered!(Data, 1, Bulk);
numbered!(Chore, 2, Control);
numbered!(Ask, 3, Control);
numbered!(Echo, 255, Control);

impl Request for Ask {
    type Reply = u64;
}

impl Request for Echo {
    type Reply = u64;
}

/// Small rings, so that tests fill them.
pub fn options() -> Options {
    Options { ring_bytes: 1 << 20, ..Options::default() }
}

/// Answers [`Echo`] with its number, and connects.
pub fn connect(mut builder: Builder) -> Endpoint {
    builder.serve::<Echo>(Mode::Inline, |_, incoming, responder| drop(responder.reply(&incoming.message.0)));
    builder.connect().unwrap()
}

/// A mesh inside this process. `register` is called for each node.
pub fn mesh_with<const N: usize>(
    transport: Transport,
    options: Options,
    mut register: impl FnMut(NodeId, &mut Builder),
) -> [Endpoint; N] {
    let builders = LocalMesh::new(N, transport, options).unwrap().into_builders();
    let start = |(index, mut builder)| {
        register(NodeId::new(index), &mut builder);
        thread::spawn(|| connect(builder))
    };
    let connecting: Vec<_> = builders.into_iter().enumerate().map(start).collect();
    connecting.into_iter().map(|node| node.join().unwrap()).collect::<Vec<_>>().try_into().unwrap()
}

pub fn mesh<const N: usize>(transport: Transport, register: impl FnMut(NodeId, &mut Builder)) -> [Endpoint; N] {
    mesh_with(transport, options(), register)
}

/// Returns in the parent with the child's id, and in the child, which dies with its parent, with `None`.
pub fn fork() -> Option<Pid> {
    // SAFETY: tests fork only while they have one thread.
    match unsafe { nix::unistd::fork() }.unwrap() {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
            None
        }
    }
}

pub fn run_and_exit(body: impl FnOnce()) -> ! {
    std::process::exit(catch_unwind(AssertUnwindSafe(body)).is_err().into())
}

/// Runs `test` in a child with a timeout. A panic on any of its threads fails it.
pub fn isolate(test: impl FnOnce()) -> Result<(), Failed> {
    let Some(child) = fork() else {
        alarm::set(TIMEOUT_SECONDS);
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            std::process::exit(1);
        }));
        run_and_exit(test)
    };
    match waitpid(child, None)? {
        WaitStatus::Exited(_, 0) => Ok(()),
        WaitStatus::Signaled(_, Signal::SIGALRM, _) => Err("timed out".into()),
        status => Err(format!("{status:?}").into()),
    }
}

/// A mesh of processes. The caller is node 0, and `peer` is the life of each other node.
pub fn fork_mesh(nodes: usize, transport: Transport, options: Options, peer: impl Fn(Builder)) -> (Builder, Vec<Pid>) {
    let mesh = LocalMesh::new(nodes, transport, options).unwrap();
    let mut children = Vec::new();
    for index in 1..nodes {
        match fork() {
            Some(child) => children.push(child),
            None => run_and_exit(|| peer(mesh.into_builder(NodeId::new(index)))),
        }
    }
    (mesh.into_builder(FIRST), children)
}

/// The life of a node that answers until node 0 has gone.
pub fn serve_until_alone(mut builder: Builder) {
    let gone = Log::default();
    builder.on_failure(with!(gone => move |node, _| if node == FIRST { gone.push(()) }));
    let _endpoint = connect(builder);
    gone.wait_for(1);
}

pub fn expect_success(children: Vec<Pid>) {
    for child in children {
        assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
    }
}

/// Evaluates an expression, usually a closure, with its own clones of some variables.
macro_rules! with {
    ($($name:ident),+ => $body:expr) => {{
        $(let $name = $name.clone();)+
        $body
    }};
}
pub(crate) use with;

/// A list that threads add to and wait for. With `()` as its item it is a latch.
pub struct Log<T>(Arc<(Mutex<Vec<T>>, Condvar)>);

impl<T> Default for Log<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: Clone> Log<T> {
    pub fn push(&self, item: T) {
        self.0.0.lock().unwrap().push(item);
        self.0.1.notify_all();
    }

    /// All items, once there are at least `count`.
    pub fn wait_for(&self, count: usize) -> Vec<T> {
        self.0.1.wait_while(self.0.0.lock().unwrap(), |items| items.len() < count).unwrap().clone()
    }

    pub fn len(&self) -> usize {
        self.0.0.lock().unwrap().len()
    }
}

/// Bytes that differ with the seed and with the position.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).map(|index| (seed * 7 + index * 13) as u8).collect();
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}

/// The first word after `key:` in a file of /proc.
pub fn proc_field(path: &str, key: &str) -> String {
    field_of(&fs::read_to_string(path).unwrap(), key)
}

fn field_of(text: &str, key: &str) -> String {
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).unwrap();
    value.split_whitespace().next().unwrap().into()
}

/// A field of the status of each thread but the main one.
pub fn thread_fields(key: &str) -> Vec<String> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().file_name().into_string().unwrap());
    let others = tasks.filter(|task| *task != std::process::id().to_string());
    // One that has been joined is listed for a moment longer.
    let statuses = others.filter_map(|task| fs::read_to_string(format!("/proc/self/task/{task}/status")).ok());
    statuses.map(|status| field_of(&status, key)).collect()
}
