use std::fs;
use std::path::Path;

use dex_trace::{Change, Event, Name, Reason, Right};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tempfile::NamedTempFile;

use crate::{Script, dextrace, fixture};

const COMMANDS: [&str; 5] = ["report", "report --html", "show", "export --perfetto", "check"];

fn edited(edit: impl FnOnce(&mut Vec<u8>)) -> NamedTempFile {
    let (mut bytes, file) = (fs::read(fixture("version-1.trace")).unwrap(), NamedTempFile::new().unwrap());
    edit(&mut bytes);
    fs::write(&file, bytes).unwrap();
    file
}

#[track_caller]
fn assert_refused(words: &str, file: impl AsRef<Path>, cause: &str) {
    let outcome = dextrace(words, file);
    let is_one_line = outcome.stderr.starts_with("dextrace: ") && outcome.stderr.lines().count() == 1;
    assert!(outcome.status == 2 && is_one_line && outcome.stderr.contains(cause), "{words}: {}", outcome.stderr);
}

#[test]
fn every_command_says_what_is_wrong_with_a_file() {
    for command in COMMANDS {
        assert_refused(command, "/no/such/file", "No such file");
        assert_refused(command, "/", "not a regular file");
        assert_refused(command, edited(Vec::clear), "not a trace");
        assert_refused(command, fixture("version-1.jsonl"), "not a trace");
        assert_refused(command, edited(|bytes| bytes[8] = 99), "version 99");
        assert_refused(command, edited(|bytes| bytes.truncate(20)), "cut short");
        assert_refused(command, edited(|bytes| *bytes.last_mut().unwrap() ^= 1), "damaged");
    }
}

#[test]
fn a_file_that_is_cut_short_is_used_with_a_warning() {
    let file = edited(|bytes| bytes.truncate(bytes.len() - 1));
    for command in COMMANDS {
        let outcome = dextrace(command, &file);
        assert!(outcome.stderr.contains("warning: the trace is cut short"), "{}", outcome.stderr);
        assert!(!outcome.succeeded().is_empty());
    }
}

#[test]
fn the_output_is_never_the_trace() {
    let file = edited(|_| ());
    assert_refused(&format!("show -o {}", file.path().display()), &file, "the trace itself");
    assert_refused("show -o /no/such/folder", &file, "cannot write");
    assert_refused("show -o /dev/full", &file, "No space left");
    dextrace("check", &file).succeeded();
}

#[test]
fn a_damaged_trace_leaves_an_earlier_output_alone() {
    let (file, output) = (edited(|bytes| *bytes.last_mut().unwrap() ^= 1), NamedTempFile::new().unwrap());
    fs::write(&output, "earlier").unwrap();
    for command in ["report", "report --html", "show", "export --perfetto"] {
        assert_refused(&format!("{command} -o {}", output.path().display()), &file, "damaged");
        assert_eq!(fs::read(&output).unwrap(), b"earlier", "{command}");
    }
}

fn nonsense(random: &mut SmallRng) -> Event {
    let (kind, tid, peer) = (random.random_range(0..14), random.random_range(0..4), random.random_range(0..64));
    let right = *[Right::None, Right::Read, Right::Write].choose(random).unwrap();
    let path = ["", "/dev/zero", "/bin/sh", "/"].choose(random).unwrap().to_string();
    let [a, b, c] = [(); 3].map(|()| *[0, 1, 4096, 8200, 1 << 63, u64::MAX - 4095, u64::MAX].choose(random).unwrap());
    let mapping =
        |change| Event::Mapping { start: a, len: b, protection: 7, change, path, file_offset: c, label: String::new() };
    match kind {
        0 | 1 => Event::Fault { tid, ip: a, addr: b, write: kind == 0, wait_ns: c },
        2 => Event::Ownership { first_page: a, mask: b, right },
        3 => Event::FutexWait { tid, ip: a, addr: b, wait_ns: c, result: 0 },
        4 => Event::Message { to: peer, name: Name("".into()), reply: true, bytes: a as u32 },
        5 => Event::Receipt { from: peer, name: Name("".into()), reply: true },
        6 => Event::ThreadStart { tid, stack_pointer: a },
        7 => Event::ThreadArrive { tid, reason: Reason::Seat },
        8 => Event::ThreadExit { tid, cpu_ns: a },
        9 | 10 => mapping(Change::Map),
        11 => mapping(Change::Move { from: c }),
        12 => mapping(Change::Unmap),
        _ => Event::Lost { events: a },
    }
}

#[test]
fn well_formed_nonsense_causes_no_panic() {
    for seed in 0..20 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut script =
            (0..500).fold(Script::new(), |script, turn| script.on((turn % 3) as u8, nonsense(&mut random)));
        script.0.last_mut().unwrap().time_ns = if seed < 5 { u64::MAX } else { 1 << 30 };
        for command in COMMANDS {
            let outcome = script.run(command);
            assert!(
                outcome.status == 0 || (command, outcome.status) == ("check", 1),
                "seed {seed}: {}",
                outcome.stderr
            );
        }
    }
}
