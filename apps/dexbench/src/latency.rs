//! Ping-pong between two polling processes.
//!
//! As in `ucx_perftest -t tag_lat`, each side copies the payload from a buffer of its own when it
//! sends and into another when it receives.

use std::cell::RefCell;

use anyhow::Result;
use dex_comm::{Builder, Endpoint, Error, Mode, NodeId};
use serde::Serialize;

use crate::pair::{Blob, CLIENT, Pair, SERVER, Wakeup, payload_size};
use crate::report::{Percentiles, Report, row};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pair: Pair,
    /// Payload bytes
    #[arg(long, default_value_t = 64, value_parser = payload_size())]
    size: usize,
    /// Round trips to time
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    iterations: u32,
}

#[derive(Serialize)]
pub struct Latency {
    transport: String,
    size: usize,
    one_way_us: Percentiles,
}

impl Report for Latency {
    fn table(&self) -> Vec<Vec<String>> {
        let Percentiles { median, p99 } = self.one_way_us;
        vec![
            row!["transport", "bytes", "median us", "p99 us"],
            row![self.transport, self.size, format!("{median:.3}"), format!("{p99:.3}")],
        ]
    }
}

static PONG: Wakeup = Wakeup::new();

thread_local!(static RECEIVED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

fn post(endpoint: &Endpoint, to: NodeId, payload: &[u8]) -> Result<(), Error> {
    endpoint.post_with(to, &Blob, payload.len(), |buffer| buffer.copy_from_slice(payload))
}

pub fn run(args: &Args) -> Result<Latency> {
    let one_way_us = one_way(&args.pair, args.size, args.iterations)?;
    Ok(Latency { transport: args.pair.transport.to_string(), size: args.size, one_way_us })
}

pub fn one_way(pair: &Pair, size: usize, iterations: u32) -> Result<Percentiles> {
    let register = |node, builder: &mut Builder| {
        let outgoing = vec![2; size];
        PONG.watch_peer(builder);
        builder.on::<Blob>(Mode::Inline, move |endpoint, incoming| {
            RECEIVED.with_borrow_mut(|received| incoming.payload.clone_into(received));
            match node {
                CLIENT => PONG.notify(),
                // It fails only if the client has gone, which ends the server.
                _ => drop(post(endpoint, CLIENT, &outgoing)),
            }
        });
    };
    let outgoing = vec![1; size];
    let round_trip = pair.run(register, |endpoint| {
        Percentiles::measure(iterations, || {
            post(endpoint, SERVER, &outgoing)?;
            PONG.wait(endpoint)
        })
    })?;
    Ok(round_trip.divided_by(2.0))
}
