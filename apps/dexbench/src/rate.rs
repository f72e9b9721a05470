//! The aggregate rate of threads that send on one connection: figure 4 of the paper.

use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::value_parser;
use dex_comm::{Builder, Endpoint, Error, Mode, Options};
use serde::Serialize;

use crate::pair::{Blob, CLIENT, Fence, Pair, Payloads, SERVER};
use crate::report::{Percentiles, Report, row};

/// Messages between looks at the clock.
const BURST: u64 = 32;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pair: Pair,
    #[command(flatten)]
    payloads: Payloads,
    /// Numbers of sending threads, which share the client's core
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Vec<u16>,
    /// Wait for each transfer before the next
    #[arg(long)]
    synchronous: bool,
    /// Length of one sample; each figure is the median of five, taken in turn with the others
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u64).range(1..=60_000))]
    milliseconds: u64,
}

#[derive(Serialize)]
struct Point {
    size: usize,
    threads: u16,
    messages_per_second: f64,
}

#[derive(Serialize)]
pub struct Rates {
    transport: String,
    synchronous: bool,
    points: Vec<Point>,
}

impl Report for Rates {
    fn table(&self) -> Vec<Vec<String>> {
        let rows = self.points.iter().map(|Point { size, threads, messages_per_second: rate }| {
            row![self.transport, size, threads, format!("{rate:.0}"), format!("{:.1}", rate * *size as f64 / 1e6)]
        });
        [row!["transport", "bytes", "threads", "messages/s", "MB/s"]].into_iter().chain(rows).collect()
    }
}

/// Messages a second, counted until the server has handled the last.
fn sample(endpoint: &Endpoint, args: &Args, size: usize, threads: u16) -> Result<f64> {
    let (payload, start) = (vec![1; size], Barrier::new(threads.into()));
    let fill = |buffer: &mut [u8]| buffer.copy_from_slice(&payload);
    let started = OnceLock::new();
    let send_until_deadline = || {
        start.wait();
        let deadline = *started.get_or_init(Instant::now) + Duration::from_millis(args.milliseconds);
        let mut sent = 0;
        while Instant::now() < deadline {
            (0..BURST).try_for_each(|_| match args.synchronous {
                true => endpoint.send_with(SERVER, &Blob, size, fill),
                false => endpoint.send_async_with(SERVER, &Blob, size, fill),
            })?;
            sent += BURST;
        }
        Ok::<_, Error>(sent)
    };
    let sent: u64 = thread::scope(|scope| {
        let senders: Vec<_> = (0..threads).map(|_| scope.spawn(send_until_deadline)).collect();
        senders.into_iter().map(|sender| sender.join().expect("no sender panics")).sum::<Result<_, _>>()
    })?;
    endpoint.request(SERVER, &Fence, None)?;
    Ok(sent as f64 / started.get_or_init(Instant::now).elapsed().as_secs_f64())
}

pub fn run(args: &Args) -> Result<Rates> {
    let register = |node, builder: &mut Builder| {
        builder.on::<Blob>(Mode::Inline, |_, _| {});
        // The senders share a core, so they wait as an ordinary program's would.
        if node == CLIENT {
            let usual = Options::default();
            builder.set_spin(usual.waiter_spin, usual.service_spin);
        }
    };
    let settings: Vec<_> =
        args.payloads.sizes.iter().flat_map(|&size| args.threads.iter().map(move |&threads| (size, threads))).collect();
    let mut samples = vec![Vec::new(); settings.len()];
    args.pair.run(register, |endpoint| {
        for _ in 0..5 {
            for (samples, &(size, threads)) in samples.iter_mut().zip(&settings) {
                samples.push(sample(endpoint, args, size, threads)?);
            }
        }
        Ok(())
    })?;
    let point =
        |((size, threads), samples)| Point { size, threads, messages_per_second: Percentiles::of(samples).median };
    let points = settings.into_iter().zip(samples).map(point).collect();
    Ok(Rates { transport: args.pair.transport.to_string(), synchronous: args.synchronous, points })
}
