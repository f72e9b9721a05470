//! `--inside`, with bubblewrap and `unshare`.

use nix::sys::signal::Signal;

use crate::job::{End, Launch};
use crate::sites::shell;
use crate::stage::Stage;
use crate::stats::Stats;

crate::tests![
    an_image_needs_neither_dexrun_nor_glibc,
    the_tools_words_and_the_programs_stay_as_they_are,
    signals_and_status_reach_the_program,
    killing_dexrun_leaves_nothing,
    a_job_is_stopped_and_resumed,
    what_a_tool_lacks_is_named,
    a_command_that_is_refused_leaves_the_last_figures,
    a_tool_as_the_program_is_told_of_inside,
];

const SANDBOX: &str = "bwrap --unshare-user --unshare-pid --ro-bind / / --dev /dev --proc /proc";

fn inside(stage: &Stage, tool: &str, options: &str, words: &[impl AsRef<str>]) -> Launch {
    let all = ["--inside", tool].into_iter().chain(words.iter().map(AsRef::as_ref));
    stage.dexrun(options, &Vec::from_iter(all))
}

/// The image has a static shell and one static program. The shell's exec starts the nodes a second time.
fn an_image_needs_neither_dexrun_nor_glibc(stage: &Stage) {
    for options in
        ["-n 3", "--hosts localhost,b,c --rsh $STAGE/rsh", "--hosts localhost,b,c --rsh $STAGE/rsh --children spread"]
    {
        let script = format!(
            "ulimit -s unlimited; mkdir image; cp /bin/busybox $STAGE/fixtures.static image
            $DEXRUN -q {options} --placement spread --stats stats.json --trace trace \
                --inside \"bwrap --unshare-user --bind image / --proc /proc --dev /dev --bind $PWD $PWD\" \
                /busybox sh -c '/busybox ls /fixtures.static /lib; exec /fixtures.static run_eight_threads'
            $STAGE/dextrace check trace >/dev/null"
        );
        let ended = shell(stage, &script);
        assert_eq!(ended.text(), "/fixtures.static\ndone\n", "{options}: {}", ended.stderr);
        assert!(Stats::of(&ended).nodes.iter().all(|node| node.threads_run > 1), "{options}");
    }
}

fn the_tools_words_and_the_programs_stay_as_they_are(stage: &Stage) {
    let tool = "unshare -r env -i 'A=$(touch ran); `x`' B=tools";
    let words = ["/bin/sh", "-c", r#"echo "$A" $B "$0" $(id -u); ls; exit 3"#, "$HOME *"];
    let ended = inside(stage, tool, "-n 2 -x B=users", &words).run().expect(End::Status(3));
    assert_eq!(ended.text(), "$(touch ran); `x` users $HOME * 0\n");
}

fn signals_and_status_reach_the_program(stage: &Stage) {
    let options = "-q -n 3 --cpus-per-node 1";
    let mut job = inside(stage, SANDBOX, options, &stage.fixture("trap_on_the_last_cpu")).start();
    job.await_output("ready");
    let status = stage.dexrun(&format!("--json --status {}", job.pid()), &[""; 0]).run().expect_success();
    assert!(status.text().contains("fixtures.pie"), "{}", status.text());
    job.signal(Signal::SIGUSR1);
    job.await_output("SIGUSR1 on node 2");
    job.signal(Signal::SIGTERM);
    assert_eq!(job.wait().expect(End::Status(42)).text(), "ready\nSIGUSR1 on node 2\nSIGTERM on node 2\n");
}

fn killing_dexrun_leaves_nothing(stage: &Stage) {
    let options = format!("--hosts localhost,b --rsh {}", stage.path("rsh"));
    let mut job = inside(stage, SANDBOX, &options, &stage.fixture("echo")).start();
    job.await_output("ready");
    job.signal(Signal::SIGKILL);
    job.wait().expect(End::Signal(libc::SIGKILL));
}

fn a_job_is_stopped_and_resumed(stage: &Stage) {
    let script = format!(
        r#"job() {{ exec $DEXRUN -q --hosts localhost,b --rsh $STAGE/rsh --checkpoint saved --checkpoint-and-stop-on HUP \
            --inside "{SANDBOX} --bind $PWD $PWD" $STAGE/fixtures.pie write_in_every_way >>out; }}
        touch go-1; job & until [ -L at-2 ]; do sleep 0.01; done; kill -HUP $!; wait $! || echo $?
        touch go-2 go-3 go-4; (job); cat out"#
    );
    let ended = shell(stage, &script);
    assert_eq!(ended.text(), "75\nstep 1 \nstep 2 \nstep 3 \nstep 4 \ndone\n");
    assert!(ended.stderr.contains("resuming from checkpoint 1"), "{}", ended.stderr);
}

fn what_a_tool_lacks_is_named(stage: &Stage) {
    let without_folder = format!("{SANDBOX} --tmpfs {}", std::env::temp_dir().display());
    let (without_network, hosts) =
        (format!("{SANDBOX} --unshare-net"), format!("-H localhost,b --rsh {}", stage.path("rsh")));
    for (tool, options, cause) in [
        ("bwrap --unshare-user --ro-bind / / --tmpfs /proc", "", "mount /proc"),
        (&without_network, &hosts, "--unshare-net"),
        ("true", "", "must run the words that follow"),
        ("no-such-tool", "", "cannot run \"no-such-tool\""),
        (&without_folder, "--checkpoint saved", "does not have the --checkpoint folder"),
    ] {
        inside(stage, tool, options, &["true"]).run().expect_complaint(125, cause);
    }
    inside(stage, SANDBOX, "", &["no-such-program"]).run().expect_complaint(127, "not found");
}

fn a_tool_as_the_program_is_told_of_inside(stage: &Stage) {
    let ended = stage.dexrun("-n 2", &["unshare", "-r", "true"]).run();
    assert!(ended.stderr.contains("dexrun --inside 'unshare ...'"), "{}", ended.stderr);
}

fn a_command_that_is_refused_leaves_the_last_figures(stage: &Stage) {
    let script = "seq 9999 | tee stats >trace; job() { $DEXRUN -q --stats stats --trace trace --inside 'unshare -r' $1; }
        job ./missing || :; cat stats trace | wc -l; job true; grep -cx 9998 stats || :; $STAGE/dextrace check trace >/dev/null";
    assert_eq!(shell(stage, script).text(), "19998\n0\n");
}
