//! Threads that spin for each other on one core.

use crate::stage::Stage;
use crate::stats::{Stats, can_avoid_traps};

crate::tests![hand_over_without_a_context_switch, wait_without_a_trap, are_charged_their_own_cpu_time];

const GATHERED: &str = "-n 2 --cpus-per-node 1 --placement origin";

fn relay(stage: &Stage, name: &str) -> String {
    stage
        .dexrun(GATHERED, &[stage.path("threads.pie"), name.into()])
        .run()
        .expect_success()
        .text()
        .replace("done\n", "")
        .trim()
        .into()
}

fn hand_over_without_a_context_switch(stage: &Stage) {
    for name in ["a_hundred_thousand_turns_with_pause", "a_hundred_thousand_turns_by_yielding"] {
        let switches: u64 = relay(stage, name).parse().unwrap();
        assert!(switches < 40_000, "{name}: {switches}");
    }
}

fn wait_without_a_trap(stage: &Stage) {
    if !can_avoid_traps() {
        return;
    }
    let cases = [
        "runners_whose_pause_jumps_keep_their_registers",
        "a_runner_may_have_a_segment_of_its_own",
        "a_jump_may_go_while_runners_wait_in_it",
    ];
    for (name, link) in cases.into_iter().flat_map(|name| ["pie", "static"].map(|link| (name, link))) {
        let words = [stage.path(&format!("threads.{link}")), name.into()];
        let ended = stage.dexrun(&format!("{GATHERED} --stats stats.json"), &words).run().expect_success();
        let avoided = Stats::of(&ended).nodes[0].traps_avoided;
        assert!(avoided > 1000, "{name}, {link}: {avoided}");
    }
}

fn are_charged_their_own_cpu_time(stage: &Stage) {
    relay(stage, "only_one_runner_works");
}
