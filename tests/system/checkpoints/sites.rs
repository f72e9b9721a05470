//! Checkpoints on a site's file systems and accounts.

use std::fs;

use nix::sys::signal::Signal;

use super::{ON_SIGNALS, Site};
use crate::job::Job;
use crate::stage::Stage;

crate::tests![
    a_client_of_sssd_finds_its_socket_closed_and_its_cache_deleted,
    a_file_that_nfs_has_renamed_counts_as_deleted,
    a_private_mapping_goes_on_following_a_deleted_file,
    a_folder_without_locks_keeps_a_second_job_out,
    a_job_on_another_machine_holds_a_folder_without_locks,
];

fn a_client_of_sssd_finds_its_socket_closed_and_its_cache_deleted(stage: &Stage) {
    let site = Site::new(stage, "be_a_client_of_sssd");
    site.shell("mkdir -p lib/sss/{pipes,mc}; echo first >lib/sss/mc/passwd");
    let job =
        format!("exec unshare -rm sh -c 'mount --bind lib /var/lib; exec $DEXRUN -q {ON_SIGNALS} -n 2 $FIXTURE >>out'");
    site.stop_at(site.start_script(&job), 1);
    site.open_gates([1]);
    site.shell(&format!("echo other records >lib/sss/mc/passwd; {job}"));
    assert_eq!(site.read("out"), "first 0 0\ndone\n");
}

fn a_file_that_nfs_has_renamed_counts_as_deleted(stage: &Stage) {
    let site = Site::new(stage, "keep_a_file_that_nfs_has_renamed");
    site.stop_at(site.start(""), 1);
    site.shell("rm .nfs*");
    site.open_gates([1]);
    site.start("").wait().expect_success();
    assert_eq!(site.read("out"), "kept\ndone\n");
}

fn a_private_mapping_goes_on_following_a_deleted_file(stage: &Stage) {
    let site = Site::new(stage, "map_a_deleted_file_privately");
    site.stop_at(site.start(""), 1);
    site.open_gates([1]);
    site.start("").wait().expect_success();
    assert_eq!(site.read("out"), "ba\ndone\n");
}

fn start_without_locks(site: &Site) -> Job {
    let mock = site.stage.fixture("on_a_plain_network_file_system").join(" ");
    site.start_script(&format!("COMMAND='exec $DEXRUN -q {ON_SIGNALS} $FIXTURE >>out' exec {mock}"))
}

fn leases(site: &Site) -> usize {
    let names = fs::read_dir(site.path("saved")).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().contains(".lease.")).count()
}

fn a_folder_without_locks_keeps_a_second_job_out(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    let job = start_without_locks(&site);
    site.checkpoint_at(&job, 1);
    assert_eq!(leases(&site), 2);
    start_without_locks(&site).wait().expect_complaint(125, "another job is using it");
    site.open_gates([1]);
    site.kill_at(job, 2);
    site.open_gates(2..5);
    start_without_locks(&site).wait().expect_success();
    assert_eq!((site.read("out"), site.saved_files()), (site.native("").read("out"), 0));
}

fn a_job_on_another_machine_holds_a_folder_without_locks(stage: &Stage) {
    let site = Site::new(stage, "write_in_every_way");
    let lease = "saved/dexrun-checkpoint.lease.recorder.0-0.1.1";
    site.shell(&format!("mkdir -m 700 saved; : >{lease}"));
    let holder =
        site.start_script(&format!("for ((beat = 0; beat < 600; beat++)); do echo $beat >{lease}; sleep 0.1; done"));
    start_without_locks(&site).wait().expect_complaint(125, "another job is using it");
    holder.signal(Signal::SIGKILL);
    drop(holder);
    // It has fallen silent, so the folder is free after the lease's term.
    site.open_gates(1..5);
    start_without_locks(&site).wait().expect_success();
    assert_eq!(leases(&site), 0);
}
