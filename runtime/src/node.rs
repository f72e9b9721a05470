//! What every node has, the origin included, and the handlers through which messages reach it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dex_comm::{Builder, Endpoint, Error, Message, Mode, NodeId, NodeSet, Request};
use dex_dsm::{Memory, ORIGIN, TIME_BASE};

use crate::job::{self, Settings, fail};
use crate::messages::{Call, CpuTime, Futex, SignalNotice, Pause, PlacementNotice, SampleThreads, Migration};
use crate::process::process;
use crate::spin::Spinning;
use crate::syscall::FutexQueues;
use crate::thread::Residents;
use crate::trap::Attention;

pub struct Node {
    pub id: NodeId,
    pub settings: Settings,
    /// The program's process id, which is the origin's.
    pub pid: i32,
    pub endpoint: Endpoint,
    pub memory: &'static Memory,
    pub futexes: FutexQueues,
    pub residents: Residents,
    pub spinning: Option<Spinning>,
    pub threads_run: AtomicU64,
    pub migrations_in: AtomicU64,
}

static NODE: OnceLock<Node> = OnceLock::new();

/// This node. No message that needs it is sent before every node has one.
pub fn node() -> &'static Node {
    NODE.get().expect("the node has joined")
}

pub fn try_node() -> Option<&'static Node> {
    NODE.get()
}

impl Node {
    pub fn install(
        settings: Settings,
        pid: i32,
        endpoint: Endpoint,
        memory: &'static Memory,
        spinning: Option<Spinning>,
    ) -> &'static Self {
        memory.attach(endpoint.clone());
        NODE.get_or_init(|| Self {
            id: endpoint.node(),
            futexes: FutexQueues::new(endpoint.node(), endpoint.nodes()),
            residents: Residents::default(),
            threads_run: AtomicU64::new(0),
            migrations_in: AtomicU64::new(0),
            settings,
            pid,
            endpoint,
            memory,
            spinning,
        })
    }

    pub fn others(&self) -> NodeSet {
        NodeSet::first(self.endpoint.nodes()).without(self.id)
    }

    pub fn post<M: Message>(&self, to: NodeId, message: &M) {
        sent(self.endpoint.post(to, message));
    }

    pub fn request<R: Request>(&self, to: NodeId, request: &R) -> R::Reply {
        reached(self.endpoint.request(to, request, None))
    }

    pub fn request_others<R: Request>(&self, request: &R) -> Vec<R::Reply> {
        reached(self.endpoint.request_all(self.others(), request, None))
    }

    pub fn count(counter: &AtomicU64) {
        counter.fetch_add(1, Relaxed);
    }
}

/// A request that gets no reply ends the job.
pub fn reached<T>(result: Result<T, Error>) -> T {
    result.unwrap_or_else(|error| fail(format_args!("{error}")))
}

pub fn sent(result: Result<(), Error>) {
    reached(result.or_else(Error::excuse_peer_failure));
}

/// Every handler is short and never waits, so all run on whichever thread is polling.
pub fn register_handlers(builder: &mut Builder) {
    builder.on::<Futex>(Mode::Inline, |_, incoming| node().futexes.receive(incoming.from, incoming.message.0));
    builder.serve::<Call>(Mode::Inline, |_, incoming, responder| {
        TIME_BASE.observe(incoming.message.sent);
        process().threads.deliver_call(incoming.message, responder);
    });
    builder.on::<Migration>(Mode::Inline, |_, incoming| {
        TIME_BASE.observe(incoming.message.sent);
        match node().id {
            ORIGIN => process().threads.route(incoming.message),
            _ => node().residents.admit(incoming.message),
        }
    });
    builder.on::<SignalNotice>(Mode::Inline, |_, incoming| node().residents.demand(incoming.message.0, Attention::Signal));
    builder.serve::<PlacementNotice>(Mode::Inline, |_, incoming, responder| {
        node().residents.demand(incoming.message.0, Attention::Orders);
        sent(responder.reply(&()));
    });
    builder.serve::<Pause>(Mode::Inline, |_, incoming, responder| {
        node().residents.set_paused(incoming.message.0);
        sent(responder.reply(&()));
    });
    builder.serve::<CpuTime>(Mode::Inline, |_, incoming, responder| {
        let usage = match incoming.message.0 {
            Some(tid) => node().residents.cpu_time(tid),
            None => Some(job::stats::own_cpu_usage()),
        };
        sent(responder.reply(&usage));
    });
    builder.serve::<SampleThreads>(Mode::Inline, |_, _, responder| sent(responder.reply(&node().residents.sample())));
    job::stats::register_handlers(builder);
}
