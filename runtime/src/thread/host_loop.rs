//! The life of a host thread on a node other than the origin: it runs one guest thread after another.

use std::sync::Arc;

use dex_comm::{Builder, Mode};
use dex_dsm::Access;
use parking_lot::Mutex;

use super::HOST_STACK_BYTES;
use super::migration::hot_pages;
use crate::arch::{Cpu, HostBlock};
use crate::host::{SigSet, fail, set_host_mask, set_urgent};
use crate::node::{Host, Late, Migration, Node, counted_as_awake};
use crate::thread::{SystemCalls, Thread};

pub fn accept_threads(builder: &mut Builder, node: Late<Node>, calls: SystemCalls) {
    builder.on::<Migration>(Mode::Inline, move |_, incoming| {
        let (node, migration) = (node.expect(), incoming.message);
        node.memory.pager.observe(migration.sent);
        let hot_pages = hot_pages(&migration.context);
        let host = node.hosts.admit(migration, || start_host(node, calls));
        // They can be on their way while the host thread wakes.
        node.memory
            .mappings
            .unless_dormant(|| hot_pages.iter().for_each(|pages| node.memory.faults.prefetch(pages, Access::Write)));
        host.block.event.notify_soon();
    });
}

fn start_host(node: &'static Node, calls: SystemCalls) -> Arc<Host> {
    let host = Arc::new(Host { block: HostBlock::new(), arrival: Mutex::new(None) });
    let own = Arc::clone(&host);
    let started = Cpu::new(Arc::clone(&host.block)).and_then(|mut cpu| {
        std::thread::Builder::new().name("dexrun-host".into()).stack_size(HOST_STACK_BYTES).spawn(move || {
            cpu.occupy();
            set_urgent(false, node.cores.are_shared);
            set_host_mask(SigSet::ORDINARY);
            counted_as_awake(|| run_arrivals(node, calls, &own, &mut cpu));
            set_host_mask(SigSet::ALL);
        })
    });
    if let Err(error) = started {
        fail(format_args!("node {} cannot start a thread ({error}); raise `ulimit -u` there", node.id));
    }
    host
}

fn run_arrivals(node: &'static Node, calls: SystemCalls, host: &Arc<Host>, cpu: &mut Cpu) {
    loop {
        let mut arrival = host.arrival.lock();
        if let Some(migration) = arrival.take() {
            host.block.set_cpu_time(migration.state.cpu_time);
            drop(arrival);
            Thread::host(node, calls, cpu, None, migration);
            continue;
        }
        drop(arrival);
        if !node.hosts.keeps(host) {
            return;
        }
        if host.arrival.lock().is_none() {
            node.endpoint.wait_idly(&host.block.event, None);
        }
    }
}
