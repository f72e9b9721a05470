//! What polling saves a waiting sender.
//!
//! A sender that may not poll sleeps at once, and the service thread becomes its completion thread: it
//! wakes for the completion and then wakes the sender. The server polls in both cases.

use std::time::Duration;

use anyhow::Result;
use dex_comm::{Builder, Mode};
use serde::Serialize;

use crate::pair::{Blob, CLIENT, Fence, Pair, SERVER};
use crate::report::{Percentiles, Report, row};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pair: Pair,
    /// Operations to time in each case
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    iterations: u32,
}

#[derive(Serialize)]
struct Times {
    /// Only on rdma does a send wait for anything.
    synchronous_send_us: Percentiles,
    request_us: Percentiles,
}

#[derive(Serialize)]
pub struct Comparison {
    transport: String,
    polling: Times,
    completion_thread: Times,
}

impl Report for Comparison {
    fn table(&self) -> Vec<Vec<String>> {
        let mut table = vec![row!["transport", "waiting", "operation", "median us", "p99 us"]];
        for (waiting, times) in [("polling", &self.polling), ("completion thread", &self.completion_thread)] {
            for (operation, Percentiles { median, p99 }) in
                [("send", times.synchronous_send_us), ("request", times.request_us)]
            {
                table.push(row![self.transport, waiting, operation, format!("{median:.3}"), format!("{p99:.3}")]);
            }
        }
        table
    }
}

pub fn run(args: &Args) -> Result<Comparison> {
    let time = |may_poll: bool| {
        let register = |node, builder: &mut Builder| {
            builder.on::<Blob>(Mode::Inline, |_, _| {});
            if node == CLIENT && !may_poll {
                builder.set_spin(Duration::ZERO, Duration::ZERO);
            }
        };
        args.pair.run(register, |endpoint| {
            Ok(Times {
                synchronous_send_us: Percentiles::measure(args.iterations, || Ok(endpoint.send(SERVER, &Blob)?))?,
                request_us: Percentiles::measure(args.iterations, || Ok(endpoint.request(SERVER, &Fence, None)?))?,
            })
        })
    };
    Ok(Comparison { transport: args.pair.transport.to_string(), polling: time(true)?, completion_thread: time(false)? })
}
