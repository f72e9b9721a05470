//! Scanning memory that is on other nodes: once, and again and again through a cap that is a third of its size.

use std::hint::black_box;

use anyhow::Result;
use dex_comm::Transport;

use crate::guest::{Comparison, Timings, microseconds, on_nodes, untouched};

const SCANS: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// shm, tcp or rdma
    #[arg(long, default_value = "shm")]
    transport: Transport,
    /// Size of the memory
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u32).range(48..=1 << 20))]
    mebibytes: u32,
}

pub fn run(args: &Args) -> Result<Comparison> {
    let bytes = (args.mebibytes as usize) << 20;
    let mut timings = on_nodes("-n 2", args.transport, || stream(bytes))?;
    let capped = format!("-n 4 --node-memory {}", bytes / 3);
    timings.0.extend(on_nodes(&capped, args.transport, || scan_repeatedly(bytes))?.0);

    let source = vec![1; bytes];
    let copy = |_| untouched(bytes).map(|mut target| microseconds(|| black_box(&mut target).copy_from_slice(&source)));
    timings.add("native_first_touch_copy", (0..SCANS).map(copy).collect::<Result<_>>()?);
    let ratios = [
        ("stream / native copy", timings.median("stream") / timings.median("native_first_touch_copy")),
        ("capped scan / stream", timings.median("capped_scan") / timings.median("stream")),
    ];
    Ok(Comparison { ratios: ratios.into(), timings })
}

/// Reads a byte of every cache line.
fn time_scan(memory: &[u8]) -> f64 {
    microseconds(|| {
        assert_eq!(memory.iter().step_by(64).map(|byte| usize::from(*byte)).sum::<usize>(), memory.len() / 64)
    })
}

fn stream(bytes: usize) -> Result<Timings> {
    let once = |_| {
        let mut memory = untouched(bytes)?;
        dex::on_node(1, || memory.fill(1))?;
        Ok(time_scan(&memory))
    };
    let mut timings = Timings::default();
    timings.add("stream", (0..SCANS).map(once).collect::<Result<_>>()?);
    Ok(timings)
}

fn scan_repeatedly(bytes: usize) -> Result<Timings> {
    let mut memory = untouched(bytes)?;
    memory.fill(1);
    let mut timings = Timings::default();
    timings.add("capped_scan", (0..SCANS).map(|_| time_scan(&memory)).collect());
    Ok(timings)
}
