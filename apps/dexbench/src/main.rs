//! Microbenchmarks of dexrun's layers. Each subcommand is one module.

mod breakdown;
mod calls;
mod completion;
mod fault;
mod floor;
mod guest;
mod latency;
mod migrate;
mod pair;
mod plan;
mod rate;
mod replay;
mod report;
mod stream;
mod transfer;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Microbenchmarks of dexrun's layers, between two processes pinned to two cores.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// One-way latency: half the round trip of a message
    Latency(latency::Args),
    /// Latency and bandwidth of buffers of any size, as messages or read one-sidedly
    Transfer(transfer::Args),
    /// Messages a second, by sending threads and size
    Rate(rate::Args),
    /// Allocation, transfer and release in a synchronous send, against registering for each message
    Breakdown(breakdown::Args),
    /// Senders that poll, against senders woken by a completion thread
    Completion(completion::Args),
    /// Remote read, write and upgrade faults under dexrun, beside their floor
    Fault(fault::Args),
    /// getpid and a futex hand-over under dexrun, beside the native ones
    Calls(calls::Args),
    /// First and later moves of a thread under dexrun
    Migrate(migrate::Args),
    /// Scans of remote memory under dexrun, with and without a cap
    Stream(stream::Args),
    /// The faults and futex calls of a trace, on simulated nodes of many cores
    Replay(replay::Args),
    /// The faults and pages that the planner makes of a trace
    Plan(plan::Args),
}

fn main() -> ExitCode {
    dex_manual::generate_if_asked::<Cli>();
    let Cli { command, json } = Cli::parse();
    let printed = match command {
        Command::Latency(args) => latency::run(&args).and_then(|result| report::print(&result, json)),
        Command::Transfer(args) => transfer::run(&args).and_then(|result| report::print(&result, json)),
        Command::Rate(args) => rate::run(&args).and_then(|result| report::print(&result, json)),
        Command::Breakdown(args) => breakdown::run(&args).and_then(|result| report::print(&result, json)),
        Command::Completion(args) => completion::run(&args).and_then(|result| report::print(&result, json)),
        Command::Fault(args) => fault::run(&args).and_then(|result| report::print(&result, json)),
        Command::Calls(args) => calls::run(&args).and_then(|result| report::print(&result, json)),
        Command::Migrate(args) => migrate::run(&args).and_then(|result| report::print(&result, json)),
        Command::Replay(args) => replay::run(&args).and_then(|result| report::print(&result, json)),
        Command::Plan(args) => plan::run(&args).and_then(|result| report::print(&result, json)),
        Command::Stream(args) => stream::run(&args).and_then(|result| report::print(&result, json)),
    };
    match printed {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("dexbench: {error:#}");
            ExitCode::FAILURE
        }
    }
}
