//! A [`Status`] for a terminal.

use std::fmt::Write;

use dex_symbols::printable;

use super::status::{NodeStatus, State, Status};
use crate::host::table;

const MEBIBYTE: f64 = (1 << 20) as f64;

pub fn render(status: &Status) -> String {
    let Status { pid, program, transport, nodes, threads, children } = status;
    let mut text = format!("{}, process {pid}, over {transport}\n\n", printable(program));
    let titles = "NODE,HOST,CPUS,LOAD,THREADS,MEMORY MiB,CAP MiB,PAGES IN/s,PAGES OUT/s,SENT MiB/s";
    text += &table(titles, &nodes.iter().map(node_row).collect::<Vec<_>>());
    let rows =
        threads.iter().map(|it| vec![it.tid.to_string(), printable(&it.name), it.node.to_string(), doing(&it.state)]);
    let listed = table("THREAD,NAME,NODE,DOING", &rows.collect::<Vec<_>>());
    let stacks = [None].into_iter().chain(threads.iter().map(|thread| thread.stack.as_ref()));
    text.push('\n');
    for (line, stack) in listed.lines().zip(stacks) {
        let _ = writeln!(text, "{line}");
        for (depth, frame) in stack.into_iter().flatten().enumerate() {
            let _ = writeln!(text, "    #{depth:<2} {frame}");
        }
    }
    children.iter().fold(text, |text, child| text + "\n" + &render(child))
}

fn node_row(node: &NodeStatus) -> Vec<String> {
    let Some(figures) = &node.figures else { return vec![node.node.to_string(), "does not answer".into()] };
    vec![
        node.node.to_string(),
        printable(&figures.host),
        node.cpus.to_string(),
        format!("{:.2}", figures.load),
        node.threads.to_string(),
        format!("{:.0}", figures.resident_bytes as f64 / MEBIBYTE),
        format!("{:.0}", figures.memory_cap_bytes as f64 / MEBIBYTE),
        format!("{:.0}", figures.pages_in_per_second),
        format!("{:.0}", figures.pages_out_per_second),
        format!("{:.1}", figures.bytes_sent_per_second / MEBIBYTE),
    ]
}

fn doing(state: &State) -> String {
    let place = |address: &u64, variable: &Option<String>| match variable {
        Some(name) => format!("`{}` at {address:#x}", printable(name)),
        None => format!("{address:#x}"),
    };
    match state {
        State::Computing => "computing".into(),
        State::Spinning => "spinning".into(),
        State::Unknown => "moving, or out of reach".into(),
        State::Page { address, variable } => format!("waiting for the page of {}", place(address, variable)),
        State::Lock { address, variable, holder } => {
            let holder = holder.map_or(String::new(), |tid| format!(", which thread {tid} holds"));
            format!("waiting for the lock {}{holder}", place(address, variable))
        }
        State::Join { thread } => format!("waiting for thread {thread} to end"),
        State::Call { call, arguments: [first, ..] } if *first < 1 << 16 => format!("waiting in {call}({first}, ...)"),
        State::Call { call, arguments: [first, ..] } => format!("waiting in {call}({first:#x}, ...)"),
    }
}
