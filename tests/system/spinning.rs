//! Threads that spin for each other on one core.

use crate::stage::Stage;

crate::tests![hand_over_without_a_context_switch, are_charged_their_own_cpu_time];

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

fn are_charged_their_own_cpu_time(stage: &Stage) {
    relay(stage, "only_one_runner_works");
}
