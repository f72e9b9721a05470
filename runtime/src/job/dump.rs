//! SIGUSR1 to a node other than the origin prints what the threads and requests of every node are waiting for.

use bincode::{Decode, Encode};
use dex_comm::{Builder, Mode};
use dex_dsm::ORIGIN;

use crate::durations::DUMP_TIMEOUT;
use crate::host::{SigSet, await_signal, say, spawn};
use crate::node::{Late, Node};
use crate::origin::Process;

/// One node's lines must fit one message.
const MOST_BYTES: usize = 200 << 10;

#[derive(Encode, Decode)]
pub struct DescribeWaits;

/// A line of the dump, from a node that may have no way to the user's terminal.
#[derive(Encode, Decode)]
pub struct DumpLine(String);

pub(super) fn register(builder: &mut Builder, node: Late<Node>, process: Option<Late<Process>>) {
    builder.on::<DumpLine>(Mode::Inline, |_, incoming| say(format_args!("{}", incoming.message.0)));
    builder.serve::<DescribeWaits>(Mode::Inline, move |_, _, responder| {
        // It fails only if the node that asked is gone.
        let _ =
            responder.reply(&node.get().map(|node| describe(node, process.and_then(Late::get))).unwrap_or_default());
    });
}

pub(super) fn listen(node: &'static Node, origin_pid: i32, has_terminal: bool) {
    spawn("dexrun-dump", move || {
        loop {
            // Local nodes share the program's process group, so they also get what it sends to that.
            if await_signal(SigSet::of(&[libc::SIGUSR1]), None).is_some_and(|info| info.sender() != Some(origin_pid)) {
                dump(node, has_terminal);
            }
        }
    });
}

fn dump(node: &Node, has_terminal: bool) {
    for other in node.others().with(node.id).iter() {
        let lines = match other == node.id {
            true => Ok(describe(node, None)),
            false => node.endpoint.request(other, &DescribeWaits, Some(DUMP_TIMEOUT)),
        };
        let lines = lines.unwrap_or_else(|error| vec![format!("no answer ({error})")]);
        for line in lines.iter().map(|line| format!("node {other}: {line}")) {
            match has_terminal {
                false => node.post(ORIGIN, &DumpLine(line)),
                true => say(format_args!("{line}")),
            }
        }
    }
}

fn describe(node: &Node, process: Option<&Process>) -> Vec<String> {
    // At the origin a thread runs on its shadow, and is no resident.
    let shadows = process.map(|process| process.threads.all()).unwrap_or_default();
    let at_origin = shadows.iter().filter(|thread| thread.is_at_origin());
    let at_origin = at_origin.map(|thread| format!("thread {}: {}", thread.tid().0, thread.block.occupation()));
    let mut lines = [at_origin.collect(), node.hosts.describe(), node.memory.pager.describe_waits()].concat();
    if lines.is_empty() {
        lines.push("no threads and no requests".into());
    }
    let mut bytes = 0;
    let fitting = lines.iter().position(|line| {
        bytes += line.len();
        bytes > MOST_BYTES
    });
    if let Some(fitting) = fitting {
        let left_out = lines.split_off(fitting).len();
        lines.push(format!("and {left_out} more"));
    }
    lines
}
