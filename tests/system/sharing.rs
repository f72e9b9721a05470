//! What keeps threads from fighting over pages: the allocator, and accesses that are sent to their page.

use crate::stage::Stage;
use crate::stats::Stats;

crate::tests![
    blocks_for_workers_lie_apart_unless_the_system_allocator_is_chosen,
    a_program_keeps_its_own_malloc,
    a_deeply_bound_plugin_shares_the_heap,
    the_allocator_leaves_no_trace_in_the_environment_or_in_children,
    blocks_that_another_thread_frees_go_back_while_their_owner_waits,
    a_work_counter_stays_on_one_node,
    nodes_of_64_threads_give_the_native_result,
];

fn output(stage: &Stage, options: &str, words: &[impl AsRef<str>]) -> String {
    stage.dexrun(options, words).run().expect_success().text().to_owned()
}

fn with_variable(variable: String, command: [String; 2]) -> Vec<String> {
    ["env".to_owned(), variable].into_iter().chain(command).collect()
}

fn blocks_for_workers_lie_apart_unless_the_system_allocator_is_chosen(stage: &Stage) {
    let command = stage.fixture("describe_blocks_for_workers");
    assert!(output(stage, "-n 2", &command).starts_with("apart\n"));
    assert!(output(stage, "-n 2 --allocator system", &command).starts_with("together\n"));
    let checked = with_variable("MALLOC_PERTURB_=7".into(), command);
    assert!(output(stage, "-n 2", &checked).starts_with("together\n"));
}

/// Six threads hand on 48 MiB each. docs/sharing.md allows one that waits 16 MiB.
fn blocks_that_another_thread_frees_go_back_while_their_owner_waits(stage: &Stage) {
    for options in ["-n 1", "-n 2 --placement spread --node-memory 128M"] {
        let printed = output(stage, options, &stage.fixture("free_blocks_of_waiting_threads"));
        let mebibytes = Vec::from_iter(printed.lines().take(2).map(|line| line.parse::<i64>().unwrap()));
        assert!(mebibytes[0] <= 7 * 16 && mebibytes[1] <= 24, "{options}: {mebibytes:?}");
    }
}

fn a_program_keeps_its_own_malloc(stage: &Stage) {
    let preload = format!("LD_PRELOAD={}", stage.path("own_malloc.so"));
    let command = with_variable(preload, stage.fixture("describe_blocks_for_workers"));
    assert!(output(stage, "-n 2", &command).starts_with("in a library\n"));
}

fn a_deeply_bound_plugin_shares_the_heap(stage: &Stage) {
    let plugin = format!("PLUGIN={}", stage.path("plugin.so"));
    let command = with_variable(plugin, stage.fixture("trade_blocks_with_a_deeply_bound_plugin"));
    assert_eq!(output(stage, "-n 2", &command), stage.native(&command).run().expect_success().text());
}

fn the_allocator_leaves_no_trace_in_the_environment_or_in_children(stage: &Stage) {
    let script = "env | cut -d = -f 1; grep -c dexrun /proc/self/maps; head -c 0 < /etc/ld.so.preload; echo $?";
    let command = ["sh", "-c", script];
    assert_eq!(output(stage, "-n 2", &command), stage.native(&command).run().expect_success().text());
}

fn a_work_counter_stays_on_one_node(stage: &Stage) {
    let options = "-n 2 --cpus-per-node 1 --placement spread --stats stats.json";
    let stats = Stats::of(&stage.dexrun(options, &stage.fixture("share_a_work_counter")).run().expect_success());
    assert!(stats.messages_named("page_delegate") > 0, "{stats:?}");
}

fn nodes_of_64_threads_give_the_native_result(stage: &Stage) {
    let command = stage.fixture("run_a_crowd");
    let native = stage.native(&command).run().expect_success();
    for options in ["--placement spread", "--placement spread --transport tcp", "--placement adaptive"] {
        assert_eq!(output(stage, &format!("-n 2 --cpus-per-node 64 {options}"), &command), native.text());
    }
}
