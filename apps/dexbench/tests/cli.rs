//! Each subcommand runs and prints the shape that scripts depend on.

use std::process::{Command, Output};

use serde_json::Value;

fn dexbench(arguments: &str) -> Output {
    Command::new("timeout").args(["60", env!("CARGO_BIN_EXE_dexbench")]).args(arguments.split(' ')).output().unwrap()
}

#[test]
fn every_comm_benchmark_reports_positive_figures() {
    for transport in ["shm", "tcp"] {
        for (arguments, figure) in [
            ("latency --size 4096 --iterations 50", "/one_way_us/median"),
            ("latency --server busy --iterations 50", "/one_way_us/p99"),
            ("transfer --size 300000 --iterations 20", "/bytes_per_second"),
            ("transfer --size 300000 --iterations 20 --one-sided", "/one_way_us/median"),
            ("rate --sizes 64 --threads 1,2 --milliseconds 1", "/points/1/messages_per_second"),
            ("breakdown --sizes 64 --iterations 50", "/splits/0/acquire_us"),
            ("completion --iterations 50", "/completion_thread/request_us/median"),
        ] {
            let output = dexbench(&format!("{arguments} --transport {transport} --json"));
            assert!(output.status.success(), "{arguments}: {output:?}");
            let json: Value = serde_json::from_slice(&output.stdout).unwrap();
            assert!(json.pointer(figure).and_then(Value::as_f64) > Some(0.0), "{arguments}: {json}");
        }
    }
}

#[test]
fn a_trace_is_replayed_whole_at_every_size() {
    let output = dexbench("replay ../../trace/dextrace/tests/fixtures/version-1.trace --cores 1,64 --json");
    let json: Value = serde_json::from_slice(&output.stdout).unwrap();
    let (small, large) = (&json["simulated"][0], &json["simulated"][1]);
    assert_eq!((&small["shards"], &large["shards"]), (&8.into(), &256.into()));
    assert_eq!(small["faults"], large["faults"]);
    assert!(small["pages_moved"].as_u64() > Some(0) && small["seconds"].as_f64() > Some(0.0), "{json}");
}

#[test]
fn the_default_output_is_a_table() {
    let table = String::from_utf8(dexbench("latency --iterations 10").stdout).unwrap();
    let first_words: Vec<_> = table.lines().filter_map(|line| line.split_whitespace().next()).collect();
    assert_eq!(first_words, ["transport", "shm"]);
}

#[test]
fn bad_input_is_explained() {
    for (arguments, explanation) in [
        ("latency --transport udp", "choose shm, tcp or rdma"),
        ("latency --size 999999", "278528"),
        ("replay Cargo.toml", "not a trace"),
        ("latency --transport rdma --rdma-device no_such_device", "dexbench: rdma: "),
    ] {
        let output = dexbench(arguments);
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(explanation),
            "{output:?}"
        );
    }
}
