//! Outputs end up as in an unbroken run, and inputs that have changed are refused.

use super::{ON_SIGNALS, Site};
use crate::job::Job;
use crate::stage::Stage;

crate::tests![
    outputs_are_set_back_to_the_checkpoint,
    outputs_are_set_back_when_there_is_no_checkpoint_yet,
    an_output_that_the_shell_has_emptied_is_refused,
    a_changed_program_library_or_input_is_refused,
    an_input_whose_name_has_gone_to_something_else_is_not_compared,
    piped_input_is_skipped_and_must_be_the_same,
];

const OUTPUTS: [&str; 5] = ["out", "kept", "log", "folder-2/file", "folder-4/file"];

/// It takes a checkpoint at the first gate, and is killed at the third.
fn interrupt(site: &Site, job: Job) {
    site.checkpoint_at(&job, 1);
    site.open_gates([1, 2]);
    site.kill_at(job, 3);
    site.open_gates([3, 4]);
}

#[track_caller]
fn expect_native_outputs(site: &Site, prefix: &str) {
    let native = site.native(prefix);
    assert_eq!(OUTPUTS.map(|name| site.read(name)), OUTPUTS.map(|name| native.read(name)));
}

fn outputs_are_set_back_to_the_checkpoint(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    site.shell("seq 9 >input");
    let start =
        |redirection| site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} -n 2 $FIXTURE <input {redirection}out"));
    interrupt(&site, start(">"));
    start(">>").wait().expect_success();
    expect_native_outputs(&site, "seq 9 |");
}

fn outputs_are_set_back_when_there_is_no_checkpoint_yet(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    site.open_gates([1, 2]);
    site.kill_at(site.start("-n 2"), 3);
    site.open_gates([3, 4]);
    site.start("-n 2").wait().expect_complaint(0, "files are set back");
    expect_native_outputs(&site, "");
}

fn an_output_that_the_shell_has_emptied_is_refused(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    interrupt(&site, site.start("-n 2"));
    let log = site.read("log");
    site.shell("cp out copy");
    site.start_script("exec $DEXRUN --checkpoint saved $FIXTURE >out").wait().expect_complaint(125, "with >> and not");
    assert_eq!(site.read("log"), log);
    site.shell("cat copy >out");
    site.start("").wait().expect_success();
    expect_native_outputs(&site, "");
}

fn a_changed_program_library_or_input_is_refused(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    site.shell(&format!(
        "set $FIXTURE; cp $1 program; cp {} library.so; seq 9 >input; echo 1 >setting",
        stage.path("plugin.so")
    ));
    let command =
        format!("exec $DEXRUN {ON_SIGNALS} -x LD_PRELOAD=./library.so ./program write_in_every_way <input >>out");
    interrupt(&site, site.start_script(&command));
    for name in ["program", "library.so", "input", "setting"] {
        site.shell(&format!("cp {name} original; printf X | dd of={name} conv=notrunc status=none"));
        site.start_script(&command).wait().expect_complaint(125, name);
        site.shell(&format!("mv original {name}"));
    }
    site.start_script(&command).wait().expect_success();
    expect_native_outputs(&site, "echo 1 >setting; seq 9 |");
}

fn an_input_whose_name_has_gone_to_something_else_is_not_compared(stage: &Stage) {
    for (replace, written) in [("mkdir name", "name/new"), ("echo other >other; ln -s other name", "other")] {
        let site = Site::new(stage, "");
        site.shell("echo old >name");
        let steps = format!("read line <name; rm name; {replace}; gate 1; echo $line >{written}; gate 2");
        site.interrupt(site.start_steps("", &steps));
        site.open_gates([1, 2]);
        assert!(site.start_steps("", "").wait().expect_success().stderr.contains("from checkpoint 1"));
        assert_eq!(site.read(written), "old\n");
    }
}

fn piped_input_is_skipped_and_must_be_the_same(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    let start = |input| site.start_script(&format!("exec $DEXRUN {ON_SIGNALS} -n 2 $FIXTURE < <(seq {input}) >>out"));
    interrupt(&site, start("9"));
    start("2 9").wait().expect_complaint(125, "standard input does not begin with the 2 bytes");
    start("9").wait().expect_success();
    expect_native_outputs(&site, "seq 9 |");
}
