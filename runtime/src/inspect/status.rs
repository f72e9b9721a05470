//! What `--status` shows. docs/debugging.md describes the JSON.

use std::collections::BTreeMap;
use std::time::Instant;

use dex_comm::NodeId;
use dex_migrate::Tid;
use serde::{Deserialize, Serialize};

use super::backtrace::Unwinder;
use super::census::{self, Gauges, Sighting, StopTheWorld};
use super::core_name::thread_name;
use super::modules::{Frame, Modules};
use crate::arch::{Occupation, Syscall, syscall_name};
use crate::durations::STATUS_INTERVAL;
use crate::origin::Process;

/// What glibc's threads expect a mutex's first word to be while they wait, and where its holder's id lies.
const CONTENDED_MUTEX: i32 = 2;
const MUTEX_OWNER_OFFSET: u64 = 8;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub pid: i32,
    pub program: String,
    pub transport: String,
    pub nodes: Vec<NodeStatus>,
    pub threads: Vec<ThreadStatus>,
    /// The job's other processes, with `--children spread`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub children: Vec<Status>,
}

#[derive(Serialize, Deserialize)]
pub struct NodeStatus {
    pub node: usize,
    pub cpus: usize,
    pub threads: usize,
    /// Missing if the node did not answer.
    #[serde(flatten)]
    pub figures: Option<Figures>,
}

#[derive(Serialize, Deserialize)]
pub struct Figures {
    pub host: String,
    /// CPUs in use.
    pub load: f64,
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
    pub memory_cap_bytes: u64,
    pub pages_in: u64,
    pub pages_out: u64,
    pub pages_in_per_second: f64,
    pub pages_out_per_second: f64,
    pub bytes_sent_per_second: f64,
}

#[derive(Serialize, Deserialize)]
pub struct ThreadStatus {
    pub tid: i32,
    pub name: String,
    pub node: usize,
    #[serde(flatten)]
    pub state: State,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stack: Option<Vec<Frame>>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum State {
    Computing,
    Spinning,
    /// Between two nodes, or on one that did not answer.
    Unknown,
    Page {
        address: u64,
        variable: Option<String>,
    },
    Lock {
        address: u64,
        variable: Option<String>,
        holder: Option<i32>,
    },
    Join {
        thread: i32,
    },
    Call {
        call: String,
        arguments: [u64; 6],
    },
}

impl Status {
    pub fn of(process: &Process, with_stacks: bool) -> Self {
        let origin = process.node;
        let (before, started) = (census::gauges(origin), Instant::now());
        std::thread::sleep(STATUS_INTERVAL);
        let (after, seconds) = (census::gauges(origin), started.elapsed().as_secs_f64());
        let (modules, sightings) = (Modules::of(origin.memory), census::threads(process));
        let describe = |tid: Tid, placed_on: NodeId| ThreadStatus {
            tid: tid.0,
            name: String::from_utf8_lossy(&thread_name(process, tid)).into_owned(),
            node: sightings.get(&tid).map_or(placed_on, |thread| thread.node).index(),
            state: sightings.get(&tid).map_or(State::Unknown, |thread| state(thread, &sightings, &modules)),
            stack: None,
        };
        let records = process.threads.all();
        let mut threads: Vec<_> = records.iter().map(|it| describe(it.tid(), it.placement().node)).collect();
        // Pausing would wait for a node that does not answer.
        if with_stacks && after.iter().all(Option::is_some) {
            add_stacks(process, &modules, &mut threads);
        }
        let nodes = before.into_iter().zip(after).enumerate().map(|(node, (before, after))| NodeStatus {
            node,
            cpus: origin.topology.cpus_of(NodeId::new(node)).len(),
            threads: threads.iter().filter(|thread| thread.node == node).count(),
            figures: before.zip(after).map(|(before, after)| figures(&before, after, seconds)),
        });
        Self {
            pid: std::process::id() as i32,
            program: process.image.executable.to_string_lossy().into_owned(),
            transport: origin.endpoint.transport().to_string(),
            nodes: nodes.collect(),
            threads,
            children: Vec::new(),
        }
    }
}

fn figures(before: &Gauges, after: Gauges, seconds: f64) -> Figures {
    Figures {
        load: after.cpu.saturating_sub(before.cpu).as_secs_f64() / seconds,
        cpu_seconds: after.cpu.as_secs_f64(),
        resident_bytes: after.resident_bytes,
        memory_cap_bytes: after.cap_bytes,
        pages_in: after.pages_in,
        pages_out: after.pages_out,
        pages_in_per_second: (after.pages_in - before.pages_in) as f64 / seconds,
        pages_out_per_second: (after.pages_out - before.pages_out) as f64 / seconds,
        bytes_sent_per_second: (after.bytes_sent - before.bytes_sent) as f64 / seconds,
        host: after.host,
    }
}

fn state(thread: &Sighting, all: &BTreeMap<Tid, Sighting>, modules: &Modules) -> State {
    match thread.occupation {
        Occupation::Computing => State::Computing,
        Occupation::Spinning => State::Spinning,
        Occupation::Page(address) => State::Page { address, variable: modules.variable(address) },
        Occupation::Call(call) if is_futex_wait(&call) && is_join(&call, all) => State::Join { thread: call.int(2) },
        Occupation::Call(call) if is_futex_wait(&call) => {
            State::Lock { address: call.args[0], variable: modules.variable(call.args[0]), holder: None }
        }
        Occupation::Call(call) => State::Call { call: syscall_name(call.number), arguments: call.args },
    }
}

/// The word that ends a join holds the id of its thread, and the kernel's wake is not a private one.
fn is_join(call: &Syscall, all: &BTreeMap<Tid, Sighting>) -> bool {
    call.int(1) & libc::FUTEX_PRIVATE_FLAG == 0 && all.contains_key(&Tid(call.int(2)))
}

fn is_futex_wait(call: &Syscall) -> bool {
    let waits = [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET, libc::FUTEX_LOCK_PI, libc::FUTEX_LOCK_PI2];
    call.number == libc::SYS_futex && waits.contains(&(call.int(1) & libc::FUTEX_CMD_MASK))
}

fn add_stacks(process: &Process, modules: &Modules, threads: &mut [ThreadStatus]) {
    let (memory, still) = (process.node.memory, StopTheWorld::begin(process));
    let frozen = memory.mappings.freeze();
    let mut unwinder = Unwinder::new(memory, &frozen, modules);
    let mut walk = |thread: &mut ThreadStatus| {
        let sighting = still.threads.get(&Tid(thread.tid))?;
        if let (State::Lock { address, holder, .. }, Occupation::Call(call)) = (&mut thread.state, sighting.occupation)
            && (call.args[0], call.int(2)) == (*address, CONTENDED_MUTEX)
        {
            let owner = unwinder.word(*address + MUTEX_OWNER_OFFSET).map(|word| word as i32);
            *holder = owner.filter(|owner| still.threads.contains_key(&Tid(*owner)));
        }
        Some(unwinder.walk(sighting.context.as_ref()?))
    };
    let stacks: Vec<_> = threads.iter_mut().map(&mut walk).collect();
    // Reading names can take seconds, for which the program need not wait.
    drop(frozen);
    drop(still);
    for (thread, addresses) in threads.iter_mut().zip(stacks) {
        thread.stack = addresses.map(|addresses| addresses.iter().flat_map(|addr| modules.frames(*addr)).collect());
    }
}
