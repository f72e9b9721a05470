//! `--node-memory`: a program that is larger than any node.

use std::fs;

use crate::stage::Stage;
use crate::stats::Stats;

crate::tests![
    one_thread_uses_the_memory_of_all_nodes,
    a_full_pool_ends_the_job_with_each_nodes_use,
    kmeans_on_more_points_than_a_node_holds,
    a_bad_size_is_refused,
];

const MEBIBYTE: u64 = 1 << 20;

fn peak_resident_bytes(pid: i32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
}

fn one_thread_uses_the_memory_of_all_nodes(stage: &Stage) {
    for transport in ["shm", "tcp"] {
        let options = format!("-n 4 --transport {transport} --node-memory 32M --stats stats.json");
        let mut job = stage.dexrun(&options, &stage.fixture("use_96_mib")).start();
        job.await_output("checked\n");
        for process in job.processes() {
            assert!(peak_resident_bytes(process.pid) < 80 * MEBIBYTE, "on {transport}");
        }
        job.close_input();
        let ended = job.wait().expect_success();
        assert!(ended.text().starts_with("128 MiB, MemTotal:         131072 kB"), "{}", ended.text());
        let stats = Stats::of(&ended);
        assert!(stats.nodes[0].pages_evicted * 4096 > 64 * MEBIBYTE, "{stats:?}");
        assert!(
            stats.nodes.iter().all(|node| (16 * MEBIBYTE..35 * MEBIBYTE).contains(&node.peak_resident_bytes)),
            "{stats:?}"
        );
    }
}

fn a_full_pool_ends_the_job_with_each_nodes_use(stage: &Stage) {
    for (nodes, last_use) in [(1, "node 0 has 32 of 32 MiB"), (3, "node 2 has ")] {
        let options = format!("-n {nodes} --node-memory 32M");
        stage.dexrun(&options, &stage.fixture("use_256_mib")).run().expect_complaint(125, last_use);
    }
}

fn kmeans_on_more_points_than_a_node_holds(stage: &Stage) {
    let kmeans =
        [&stage.path("kmeans"), "--points", "500000", "--dimensions", "16", "--clusters", "4", "--rounds", "3"];
    let split = stage.dexrun("-n 4 --node-memory 24M", &kmeans).run().expect_success();
    assert_eq!(split.text(), stage.native(&kmeans).run().expect_success().text());
}

fn a_bad_size_is_refused(stage: &Stage) {
    for (size, cure) in [("300", "with its unit"), ("lots", "such as 300M"), ("-1G", "from 8M")] {
        stage.dexrun(&format!("--node-memory {size}"), &["true"]).run().expect_complaint(125, cure);
    }
}
