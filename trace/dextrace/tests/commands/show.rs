use std::collections::BTreeMap;

use dex_trace::{Event, Right};
use serde_json::Value;

use crate::{Script, dextrace, fixture};

#[test]
fn every_version_reads_as_it_always_did() {
    (1..=dex_trace::file::VERSION).for_each(reads_as_it_always_did);
}

/// The .jsonl file has the first event of each type, as the release that recorded the trace showed it.
fn reads_as_it_always_did(version: u32) {
    let trace = fixture(&format!("version-{version}.trace"));
    assert!(dextrace("report", &trace).succeeded().contains("The program's work took"));
    let outcome = dextrace("show --json", &trace);
    assert_eq!(outcome.stderr, "");
    let mut firsts = BTreeMap::new();
    for line in outcome.succeeded().lines() {
        let event: Value = serde_json::from_str(line).unwrap();
        firsts.entry(event["type"].as_str().unwrap().to_owned()).or_insert(format!("{line}\n"));
    }
    assert!(firsts.keys().all(|name| Event::TYPE_NAMES.contains(&name.as_str())));
    assert_eq!(
        String::from_iter(firsts.into_values()),
        std::fs::read_to_string(trace.with_extension("jsonl")).unwrap()
    );
}

#[test]
fn filters_combine() {
    let script = Script::new().fault(0, 0x5008, true).fault(1, 0x5010, false).fault(1, 0x6000, true);
    let script = script.on(2, Event::Ownership { first_page: 0, mask: 1 << 5, right: Right::Read });
    for (filter, milliseconds) in [
        ("--page 0x5abc", &[1, 2, 4][..]),
        ("--page 5000,6000 --node 1", &[2, 3]),
        ("--thread 2 --type fault", &[2, 3]),
        ("--type ownership,signal", &[4]),
        ("--from 2ms --to 0.003", &[2, 3]),
        ("--node 9", &[]),
    ] {
        let shown = script.run(&format!("show {filter}")).succeeded();
        let times: Vec<u64> = shown.lines().map(|line| line[2..5].parse().unwrap()).collect();
        assert_eq!(times, milliseconds, "{filter}: {shown}");
    }
    let line = script.run("show --page 6000").succeeded();
    assert_eq!(line, "0.003000000 node 1 thread 2: fault write 0x6000 at 0x1000, waited 500.0 us\n");
}
