//! What cannot be run gets one clear line and the documented status.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::os::unix::process::CommandExt;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, TargetArch};

use crate::job::Ended;
use crate::stage::Stage;

const OWN_FAILURE: i32 = 125;
const CANNOT_RUN: i32 = 126;
const NOT_FOUND: i32 = 127;

crate::tests![
    a_missing_program,
    a_program_without_permission,
    a_directory,
    a_truncated_elf,
    a_32_bit_elf,
    an_elf_for_another_processor,
    an_elf_with_impossible_headers,
    an_elf_whose_interpreter_is_missing,
    a_script_whose_interpreter_is_missing,
    bad_option_values,
    no_program,
    statistics_that_cannot_be_written,
    a_kernel_without_userfaultfd,
    help_names_the_options,
];

fn a_missing_program(stage: &Stage) {
    for name in ["./absent", "absent-from-the-path"] {
        stage.dexrun("-n 2", &[name]).run().expect_complaint(NOT_FOUND, name);
    }
}

fn elf(stage: &Stage) -> Vec<u8> {
    fs::read(stage.path("fixtures.pie")).unwrap()
}

fn run_file(stage: &Stage, contents: &[u8]) -> Ended {
    stage.dexrun("-n 2", &["./program"]).with_file("program", contents, 0o755).run()
}

fn run_patched(stage: &Stage, offset: usize, bytes: &[u8]) -> Ended {
    let mut elf = elf(stage);
    elf[offset..][..bytes.len()].copy_from_slice(bytes);
    run_file(stage, &elf)
}

fn a_program_without_permission(stage: &Stage) {
    let launch = stage.dexrun("-n 2", &["./program"]).with_file("program", elf(stage), 0o644);
    launch.run().expect_complaint(CANNOT_RUN, "./program");
}

fn a_directory(stage: &Stage) {
    stage.dexrun("-n 2", &["/usr"]).run().expect_complaint(CANNOT_RUN, "/usr");
}

fn a_truncated_elf(stage: &Stage) {
    // In the identification, the file header, the program headers and a segment.
    for length in [5, 40, 100, 5000] {
        run_file(stage, &elf(stage)[..length]).expect_complaint(CANNOT_RUN, "./program");
    }
}

fn a_32_bit_elf(stage: &Stage) {
    const CLASS: usize = 4;
    run_patched(stage, CLASS, &[libc::ELFCLASS32]).expect_complaint(CANNOT_RUN, "32-bit");
}

fn an_elf_for_another_processor(stage: &Stage) {
    const MACHINE: usize = 18;
    run_patched(stage, MACHINE, &libc::EM_AARCH64.to_le_bytes()).expect_complaint(CANNOT_RUN, "x86-64");
}

fn an_elf_with_impossible_headers(stage: &Stage) {
    const TYPE: usize = 16;
    const HEADERS_OFFSET: usize = 32;
    const HEADER_COUNT: usize = 56;
    for (offset, bytes) in [(TYPE, &[1, 0][..]), (HEADERS_OFFSET, &[0xff; 8]), (HEADER_COUNT, &[0, 0])] {
        run_patched(stage, offset, bytes).expect_complaint(CANNOT_RUN, "./program");
    }
}

fn an_elf_whose_interpreter_is_missing(stage: &Stage) {
    let offset = elf(stage).windows(8).position(|bytes| bytes == b"ld-linux").unwrap();
    expect_missing_interpreter(run_patched(stage, offset, b"no-linux"), "no-linux");
}

fn a_script_whose_interpreter_is_missing(stage: &Stage) {
    expect_missing_interpreter(run_file(stage, b"#!/no/such/shell\n"), "/no/such/shell");
}

/// Shells differ on whether this is "not found" or "cannot be run"; what matters is that the line says which file.
fn expect_missing_interpreter(ended: Ended, interpreter: &str) {
    let status = if ended.end == crate::job::End::Status(NOT_FOUND) { NOT_FOUND } else { CANNOT_RUN };
    ended.expect_complaint(status, interpreter);
}

fn bad_option_values(stage: &Stage) {
    for (options, cause) in [
        ("-n 0", "0"),
        ("-n 65", "65"),
        ("-n many", "many"),
        ("--transport pigeon", "pigeon"),
        ("--placement anywhere", "anywhere"),
        ("--cpus-per-node 0", "--cpus-per-node"),
        ("--no-such-option", "--no-such-option"),
    ] {
        stage.dexrun(options, &["true"]).run().expect_complaint(OWN_FAILURE, cause);
    }
}

fn no_program(stage: &Stage) {
    stage.dexrun("-n", &["2"]).run().expect_complaint(OWN_FAILURE, "");
}

fn statistics_that_cannot_be_written(stage: &Stage) {
    let ended = stage.dexrun("-n 2 --stats absent/stats.json", &["echo", "ran"]).run();
    assert_eq!(ended.text(), "", "the mistake must be reported before the program runs");
    ended.expect_complaint(OWN_FAILURE, "absent/stats.json");
}

fn a_kernel_without_userfaultfd(stage: &Stage) {
    for errno in [libc::ENOSYS, libc::EPERM] {
        let calls = BTreeMap::from([(libc::SYS_userfaultfd, Vec::new())]);
        let filter =
            SeccompFilter::new(calls, SeccompAction::Allow, SeccompAction::Errno(errno as u32), TargetArch::x86_64);
        let filter = BpfProgram::try_from(filter.unwrap()).unwrap();
        let mut launch = stage.dexrun("-n 3", &["true"]);
        // SAFETY: installing a ready filter only makes system calls, which is allowed between fork and exec.
        unsafe {
            launch.command.pre_exec(move || seccompiler::apply_filter(&filter).map_err(|_| io::Error::last_os_error()))
        };
        launch.run().expect_complaint(OWN_FAILURE, "userfaultfd");
    }
}

fn help_names_the_options(stage: &Stage) {
    let help = stage.dexrun("", &["--help"]).run().expect_success();
    for option in ["-n", "--transport", "--cpus-per-node", "--placement", "--stats"] {
        assert!(help.text().contains(option), "{option} is not in:\n{}", help.text());
    }
}
