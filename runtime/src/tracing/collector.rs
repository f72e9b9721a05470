//! The origin's thread that fetches every node's events, merges them, and writes them out.
//!
//! It pulls, so a slow disk fills the nodes' bounded buffers and never holds up the program.

use std::ffi::CStr;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Lane, Message, Mode, NodeId, Request};
use dex_dsm::{ORIGIN, Stamp, TIME_BASE};
use dex_trace::file::Writer;
use dex_trace::recorder::{self, Batch};
use dex_trace::{Event, Merger, Record};
use parking_lot::{Condvar, Mutex};

use super::{Tracing, clock, log};
use crate::durations::{TRACE_DISK_TIMEOUT, TRACE_INTERVAL};
use crate::host::{spawn, warn_once};
use crate::node::{Node, messages};

/// Asks a node for its oldest events.
#[derive(Encode, Decode)]
pub struct TakeEvents(Stamp);

messages! {
    96 "trace_events" Bulk TakeEvents -> Batch;
}

pub struct Collector {
    node: &'static Node,
    /// Never held while waiting for another node.
    output: Mutex<Output>,
    phase: Mutex<Phase>,
    phase_changed: Condvar,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Collecting,
    Ending,
    Ended,
}

pub(super) fn register(builder: &mut Builder) {
    builder.serve::<TakeEvents>(Mode::Inline, |_, incoming, responder| {
        TIME_BASE.observe(incoming.message.0);
        // It fails only if the origin is gone.
        let _ = responder.reply(&recorder::take());
    });
}

impl Collector {
    /// On the origin, once all nodes are ready and before `program` is loaded. `None` if nothing is recorded.
    pub fn start(node: &'static Node, tracing: &'static Tracing, program: &CStr) -> Option<&'static Self> {
        tracing.is_on().then_some(())?;
        let (nodes, file) = (node.topology.nodes, tracing.file().map(|file| Writer::new(Descriptor(file))));
        let mut output = Output { tracing, merger: Merger::new(nodes), file };
        let event = Event::Exec { program: program.to_string_lossy().into(), nodes: nodes as u8 };
        // It comes first, before what the other nodes have recorded while joining.
        let started_ns = clock();
        output.emit(Record { time_ns: started_ns, node: 0, thread: 0, event });
        let cpus = (0..nodes).map(|index| node.topology.cpus_of(NodeId::new(index)).len() as u16).collect();
        output.emit(Record { time_ns: started_ns, node: 0, thread: 0, event: Event::Topology { cpus } });
        output.flush();
        let (output, phase) = (Mutex::new(output), Mutex::new(Phase::Collecting));
        let collector: &Self = Box::leak(Box::new(Self { node, output, phase, phase_changed: Condvar::new() }));
        tracing.start_recording();
        spawn("dexrun-trace", || collector.collect());
        Some(collector)
    }

    /// Before the other nodes are ended: writes what is left. `wait` repeats a timed wait for as long as it is worth it.
    pub fn finish(&self, wait: impl FnOnce(&dyn Fn(Duration) -> bool) -> bool) {
        self.enter(Phase::Ending);
        if wait(&|slice| self.reaches(Phase::Ended, slice)) {
            return;
        }
        match self.output.try_lock_for(TRACE_DISK_TIMEOUT) {
            Some(mut output) => output.close_all(false),
            None => warn_once("the --trace file ends early, since a write to it does not return".into()),
        }
    }

    fn enter(&self, phase: Phase) {
        *self.phase.lock() = phase;
        self.phase_changed.notify_all();
    }

    fn reaches(&self, wanted: Phase, timeout: Duration) -> bool {
        !self.phase_changed.wait_while_for(&mut self.phase.lock(), |phase| *phase < wanted, timeout).timed_out()
    }

    fn collect(&self) {
        while !self.reaches(Phase::Ending, TRACE_INTERVAL) {
            self.catch_up();
            self.output.lock().flush();
        }
        self.catch_up();
        self.output.lock().close_all(true);
        recorder::stop();
        self.enter(Phase::Ended);
    }

    /// Fetches everything that has happened until now.
    fn catch_up(&self) {
        let now = clock();
        let laggard = || self.output.lock().merger.laggard().filter(|(_, until_ns)| *until_ns < now);
        while let Some((index, _)) = laggard() {
            let batch = self.take_from(NodeId::new(index.into()));
            let mut output = self.output.lock();
            match batch {
                Some(batch) => {
                    let until_ns = batch.until_ns;
                    TIME_BASE.observe(Stamp(until_ns as i64));
                    output.merger.add(index, batch.into_records(index), until_ns);
                }
                None => output.merger.close(index, false),
            }
            output.drain();
        }
    }

    fn take_from(&self, source: NodeId) -> Option<Batch> {
        match source {
            ORIGIN => Some(recorder::take()),
            _ => self.node.endpoint.ask(|endpoint| match endpoint.nodes() {
                1 => Some(Batch::empty_until(clock())),
                _ => endpoint.request(source, &TakeEvents(TIME_BASE.stamp()), None).ok(),
            }),
        }
    }
}

struct Output {
    tracing: &'static Tracing,
    merger: Merger,
    /// `None` without `--trace`, and after a write has failed.
    file: Option<Writer<Descriptor>>,
}

impl Output {
    fn drain(&mut self) {
        while let Some(record) = self.merger.pop() {
            self.emit(record);
        }
    }

    fn emit(&mut self, mut record: Record) {
        record.time_ns = record.time_ns.saturating_sub(self.tracing.epoch_ns);
        log::event(&record);
        if self.tracing.traced.contains(record.event.category()) {
            self.with_file(|file| file.write(&record));
        }
    }

    fn flush(&mut self) {
        self.with_file(Writer::flush);
    }

    fn close_all(&mut self, is_whole: bool) {
        while let Some((index, _)) = self.merger.laggard() {
            self.merger.close(index, is_whole);
        }
        self.drain();
        self.flush();
        self.file = None;
    }

    fn with_file(&mut self, write: impl FnOnce(&mut Writer<Descriptor>) -> io::Result<()>) {
        if let Some(Err(error)) = self.file.as_mut().map(write) {
            self.file = None;
            warn_once(format!("the --trace file ends early: {error}; make room, or record less with --trace-events"));
        }
    }
}

/// Writes to a file without owning it, since it must stay open for the next program.
struct Descriptor(BorrowedFd<'static>);

impl Write for Descriptor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(nix::unistd::write(self.0, bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
