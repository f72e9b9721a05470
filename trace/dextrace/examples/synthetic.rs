//! Writes a trace of any length to standard output, for timing `dextrace`: `synthetic EVENTS > FILE`.
//!
//! It is a hard case for memory: half its events are faults, each on a new page and from a new instruction, and a
//! quarter are waits on new locks.

use std::io::{self, BufWriter, Write};

use dex_trace::file::{Header, Writer, write_header};
use dex_trace::{Categories, Event, Name, PAGE_BYTES, Reason, Record};

const NODES: u8 = 4;

fn main() -> io::Result<()> {
    let count = std::env::args().nth(1).and_then(|count| count.parse::<u64>().ok());
    let count = count.ok_or_else(|| io::Error::other("give the number of events"))?;
    let mut out = BufWriter::new(io::stdout().lock());
    write_header(&mut out, Header { categories: Categories::ALL, started_ns: 0 })?;
    let mut writer = Writer::new(&mut out);
    let mut write = |time_ns, node, event| writer.write(&Record { time_ns, node, thread: 0, event });

    write(0, 0, Event::Exec { program: "synthetic".into(), nodes: NODES })?;
    (0..NODES)
        .try_for_each(|node| write(0, node, Event::ThreadArrive { tid: i32::from(node) + 1, reason: Reason::Start }))?;
    for turn in 0..count {
        let (node, addr, wait_ns) = ((turn / 4 % u64::from(NODES)) as u8, turn * PAGE_BYTES, turn * 7919 % 900);
        let tid = i32::from(node) + 1;
        let event = match turn % 4 {
            0 | 1 => Event::Fault { tid, ip: turn + 1, addr, write: true, wait_ns },
            2 => Event::FutexWait { tid, ip: 1, addr, wait_ns, result: 0 },
            _ => Event::Message { to: (node + 1) % NODES, name: Name("page_data".into()), reply: false, bytes: 4160 },
        };
        write(turn * 1000, node, event)?;
    }
    (0..NODES).try_for_each(|node| write(count * 1000, node, Event::Closed))?;
    writer.flush()?;
    out.flush()
}
