//! `dextrace` on traces whose every event is known. tests/system/tracing.rs tries it on real runs.

mod bad_input;
mod check;
mod report;
mod show;

use std::path::{Path, PathBuf};
use std::process::Command;

use dex_trace::file::{Header, Writer, write_header};
use dex_trace::{Categories, Event, Reason, Record};
use tempfile::NamedTempFile;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

struct Outcome {
    status: i32,
    stdout: String,
    stderr: String,
}

/// `words` are split at spaces.
fn dextrace(words: &str, file: impl AsRef<Path>) -> Outcome {
    let mut command = Command::new("timeout");
    command.args(["60", env!("CARGO_BIN_EXE_dextrace")]).args(words.split(' ')).arg(file.as_ref());
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Outcome { status: output.status.code().expect("a signal ended dextrace"), stdout, stderr }
}

impl Outcome {
    #[track_caller]
    fn succeeded(self) -> String {
        assert_eq!(self.status, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }
}

/// A job on three nodes. Thread `n + 1` starts on node `n`, and each event takes a millisecond.
struct Script(Vec<Record>);

const STEP_NS: u64 = 1_000_000;

impl Script {
    fn new() -> Self {
        let start = |node, event| Record { time_ns: 0, node, thread: 0, event };
        let arrivals = (0..3).map(|node| start(node, Event::ThreadArrive { tid: tid_on(node), reason: Reason::Start }));
        Self([start(0, Event::Exec { program: "script".into(), nodes: 3 })].into_iter().chain(arrivals).collect())
    }

    fn on(mut self, node: u8, event: Event) -> Self {
        let time_ns = self.0.last().map_or(0, |record| record.time_ns) + STEP_NS;
        self.0.push(Record { time_ns, node, thread: 0, event });
        self
    }

    fn fault(self, node: u8, addr: u64, write: bool) -> Self {
        self.on(node, Event::Fault { tid: tid_on(node), ip: 0x1000, addr, write, wait_ns: STEP_NS / 2 })
    }

    fn run(&self, words: &str) -> Outcome {
        let mut file = NamedTempFile::new().unwrap();
        write_header(&mut file, Header { categories: Categories::ALL, started_ns: u64::MAX }).unwrap();
        let last = self.0.last().unwrap();
        let ends = Vec::from_iter((0..3).map(|node| Record { node, event: Event::Closed, ..*last }));
        let mut writer = Writer::new(&mut file);
        self.0.iter().chain(&ends).for_each(|record| writer.write(record).unwrap());
        writer.flush().unwrap();
        dextrace(words, &file)
    }
}

fn tid_on(node: u8) -> i32 {
    i32::from(node) + 1
}
