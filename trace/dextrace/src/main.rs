//! The `dextrace` command; docs/tracing.md describes it.
#![forbid(unsafe_code)]

mod check;
mod input;
mod perfetto;
mod report;
mod show;

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Parser};

use crate::input::Trace;

const VIOLATION: u8 = 1;
/// As for a bad command line.
const BAD_INPUT: u8 = 2;

const AFTER_HELP: &str = "\
Examples:
  dexrun -n 4 --trace run.dex ./program
  dextrace report run.dex
  dextrace report --html run.dex -o run.html
  dextrace show run.dex --type fault --node 1

The exit status is 1 if `check` finds a violation, and 2 for bad input.";

/// Reads the traces that `dexrun --trace FILE` writes.
#[derive(Parser)]
#[command(version, after_help = AFTER_HELP)]
enum Command {
    /// Tell where the time went, and which lines of code fight over pages and locks
    Report {
        #[command(flatten)]
        files: Files,
        /// Write one self-contained page, with a timeline, a heat map and a traffic matrix
        #[arg(long)]
        html: bool,
        /// How many pages, lines and locks to list
        #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=1000))]
        top: u16,
    },
    /// Print events, as text or as JSON lines
    Show {
        #[command(flatten)]
        files: Files,
        /// One JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        filter: show::Filter,
    },
    /// Convert the trace for another viewer
    Export {
        #[command(flatten)]
        files: Files,
        /// For ui.perfetto.dev, with arrows for messages and migrations
        #[arg(long, required = true)]
        perfetto: bool,
    },
    /// Replay the trace against the protocol's invariants, and name the first violation
    Check {
        /// The trace
        file: PathBuf,
    },
}

#[derive(Args)]
struct Files {
    /// The trace
    file: PathBuf,
    /// Write here instead of to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Files {
    fn convert(&self, write: impl FnOnce(&Trace, &mut dyn Write) -> Result<()>) -> Result<ExitCode> {
        let trace = Trace::open(&self.file)?;
        let mut out: BufWriter<Box<dyn Write>> = BufWriter::new(match &self.output {
            Some(path) => Box::new(create(path, &trace)?),
            None => Box::new(io::stdout().lock()),
        });
        write(&trace, &mut out)?;
        out.flush()?;
        Ok(ExitCode::SUCCESS)
    }
}

/// A bad trace leaves an earlier output as it was.
fn create(path: &Path, trace: &Trace) -> Result<File> {
    ensure!(!trace.is_at(path), "{path:?} is the trace itself; give -o another path");
    if path.is_file() {
        trace.for_each(|_| Ok(()))?;
    }
    File::create(path)
        .map_err(|error| anyhow!("cannot write {path:?}: {error}; choose a path in a folder that you can write to"))
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Report { files, html, top } => files.convert(|trace, out| {
            let report = report::Report::of(trace, top.into())?;
            Ok(if html { report::html::write(&report, out) } else { report::text::write(&report, out) }?)
        }),
        Command::Show { files, json, filter } => files.convert(|trace, out| show::write(trace, &filter, json, out)),
        Command::Export { files, .. } => {
            ensure!(files.output.is_some() || !io::stdout().is_terminal(), "the export is binary; give -o FILE");
            files.convert(perfetto::write)
        }
        Command::Check { file } => {
            let check = |trace: &Trace, label: &str| -> Result<bool> {
                let verdict = check::replay(trace)?;
                writeln!(io::stdout(), "{label}{}", verdict.as_ref().unwrap_or_else(|violation| violation))?;
                Ok(verdict.is_ok())
            };
            let trace = Trace::open(&file)?;
            let mut is_sound = check(&trace, "")?;
            for child in trace.children() {
                is_sound &= child.and_then(|child| check(&child, &format!("{:?}: ", child.path)))?;
            }
            Ok(if is_sound { ExitCode::SUCCESS } else { VIOLATION.into() })
        }
    }
}

fn main() -> ExitCode {
    dex_manual::generate_if_asked::<Command>();
    run(Command::parse()).unwrap_or_else(|error| match error.downcast_ref::<io::Error>() {
        // As in `dextrace show FILE | head`.
        Some(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        output_error => {
            eprintln!("dextrace: {}{error}", output_error.map_or("", |_| "cannot write the output: "));
            BAD_INPUT.into()
        }
    })
}
