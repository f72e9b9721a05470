//! The cases of guests/litmus/holders.c on nodes with two cores each, where a page is in use while it moves.
//! `scripts/plant-bugs` shows that they can fail.

use crate::stage::Stage;
use crate::stats::Stats;

macro_rules! cases {
    ($($case:ident),*) => {
        pub const TESTS: &[crate::Test] = &[$((stringify!($case), |stage| overlaps_and_holds(stage, stringify!($case)))),*];
    };
}

cases![
    no_increment_is_lost_when_its_page_is_taken,
    no_store_is_lost_when_a_run_of_pages_is_taken,
    a_copy_has_every_store_that_came_before_it,
    an_arriving_copy_is_whole_and_cannot_be_written
];

/// As in the cases.
const ROUNDS: u64 = 150;
const ENOUGH_OVERLAPS: u64 = 10;
/// On a busy machine, a run may have few.
const MOST_RUNS: usize = 20;

fn overlaps_and_holds(stage: &Stage, case: &str) {
    let mut overlaps = 0;
    for transport in ["shm", "tcp"].into_iter().cycle().take(MOST_RUNS) {
        let options = format!("-n 2 --cpus-per-node 2 --transport {transport} --stats stats.json");
        let ended = stage.dexrun(&options, &[stage.path("litmus.pie").as_str(), case]).run().expect_success();
        assert!(Stats::of(&ended).nodes[1].pages_in >= ROUNDS / 2, "the pages did not move");
        let told = ended.stderr.lines().find_map(|line| line.strip_prefix("overlaps: ")?.parse::<u64>().ok());
        overlaps += told.expect("the case tells its overlaps");
        if overlaps >= ENOUGH_OVERLAPS && transport == "tcp" {
            return;
        }
    }
    panic!("the threads overlapped only {overlaps} times");
}
