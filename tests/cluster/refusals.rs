//! Options and hosts that dexrun must refuse, each with one line.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, TargetArch};

use crate::launching::{HOSTS, through};
use crate::stage::Stage;

crate::tests![
    bad_options_name_their_cure,
    a_host_name_never_reaches_a_command_as_anything_else,
    an_ambiguous_host_file_is_refused_by_line,
    a_launcher_that_fails_is_quoted,
    another_processor_is_refused_by_feature,
    check_names_a_seccomp_profile,
    a_login_node_is_not_part_of_its_allocation,
];

fn bad_options_name_their_cure(stage: &Stage) {
    for (options, complaint) in [
        ("--hosts localhost,b --transport shm", "cannot join several hosts"),
        ("--hosts localhost,,b", "is not a host name"),
        ("--hosts localhost,b --rsh missing-rsh", "cannot run \"missing-rsh\""),
        ("--hosts localhost,b --rsh 'open", "quotes closed"),
        ("--hosts localhost --hostfile hosts", "cannot be used with"),
        ("--hostfile missing", "cannot read the host file"),
        ("--hostfile /dev/null", "names no host"),
        ("--hostfile /dev/zero", "larger than the limit"),
        ("--interface 10.0.0.0/33", "a subnet such as"),
        ("--encrypt --transport rdma", "cannot protect rdma"),
        ("--host-timeout 0", "1 to 86400 seconds"),
        ("--port-range 9-8", "such as 50000-50015"),
        ("--rdma-service-level 16", "not in 0..=15"),
        ("--hosts hosts.txt", "give --hostfile \"hosts.txt\""),
        ("-hostfiel f", "'--hostfile'"),
        ("-npernode 2", "unexpected argument '--npernode'"),
        ("--help --bind-to core", "unexpected argument '--bind-to'"),
        ("-V -z", "unexpected argument '-z'"),
        ("-x =1", "give NAME or NAME=VALUE"),
        ("-wdir missing", "cannot enter --wdir"),
        ("--check", "cannot be used with"),
        (&format!("--hosts localhost{}", ",b".repeat(64)), "-n 64 takes the first"),
    ] {
        stage.dexrun(options, &["true"]).run().expect_complaint(125, complaint);
    }
    let meant_a_file = stage.dexrun("--hosts nodes", &["true"]).with_file("nodes", "localhost\n", 0o644);
    meant_a_file.run().expect_complaint(125, "give --hostfile");
}

fn a_host_name_never_reaches_a_command_as_anything_else(stage: &Stage) {
    for host in ["-v", "-v@b", "b;true", "$(true)", "b c", "b\nc"] {
        let ended = through(stage, "touch started", "", &[format!("--hosts=localhost,{host}").as_str(), "true"]).run();
        assert!(!ended.home().join("started").exists(), "{host}");
        ended.expect_complaint(125, "is not a");
    }
}

fn an_ambiguous_host_file_is_refused_by_line(stage: &Stage) {
    let launch = stage.dexrun("--hostfile hosts", &["true"]).with_file("hosts", "localhost\n\nfd00::2:4\n", 0o644);
    launch.run().expect_complaint(125, "line 3: \"fd00::2:4\" is ambiguous");
}

fn a_launcher_that_fails_is_quoted(stage: &Stage) {
    let script = r#"[ "$host" = b ] && exec "$@"; echo "out of order" >&2"#;
    through(stage, script, HOSTS, &["true"]).run().expect_complaint(125, "on c: sh ended with \"out of order\"");
    let silent = through(stage, "sleep 600", "--hosts 127.0.0.1,b --host-timeout 1", &["true"]);
    silent.run().expect_complaint(125, "on b: no answer");
}

fn another_processor_is_refused_by_feature(stage: &Stage) {
    let hex = |text: &str| text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>();
    let script = format!(r#"[ "$host" = b ] && exec "$@"; "$@" | sed -u s/{}/{}/"#, hex("sse4_2"), hex("sse4_x"));
    through(stage, &script, HOSTS, &["true"]).run().expect_complaint(125, "cannot use c: its processor lacks sse4_2");
}

fn check_names_a_seccomp_profile(stage: &Stage) {
    let fit = stage.dexrun("", &["--check"]).run().expect_success();
    assert!(fit.text().contains(" shm ") && fit.text().ends_with(" us\n"), "{}", fit.text());

    let (calls, refusal) =
        (BTreeMap::from([(libc::SYS_userfaultfd, vec![])]), SeccompAction::Errno(libc::EPERM as u32));
    let filter = SeccompFilter::new(calls, SeccompAction::Allow, refusal, TargetArch::x86_64).unwrap();
    let filter = BpfProgram::try_from(filter).unwrap();
    let mut launch = stage.dexrun("", &["--check"]);
    // SAFETY: applying a filter only makes system calls.
    unsafe { launch.command.pre_exec(move || seccompiler::apply_filter(&filter).map_err(std::io::Error::other)) };
    let unfit = launch.run();
    assert!(unfit.text().contains("PROBLEM") && unfit.text().contains("seccomp profile"), "{}", unfit.text());
    unfit.expect_complaint(125, "a job cannot run on");
}

fn a_login_node_is_not_part_of_its_allocation(stage: &Stage) {
    let mut launch = stage.dexrun("", &["true"]);
    launch.command.env("SLURM_JOB_ID", "1").env("SLURM_JOB_NODELIST", "compute[01-02]");
    launch.run().expect_complaint(125, "use sbatch");
}
