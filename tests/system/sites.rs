//! What a job meets at a real site: a scheduler's variables, limits, other jobs and preloaded libraries.

use std::collections::BTreeSet;
use std::fs;

use crate::job::{Ended, timeout};
use crate::process::within;
use crate::stage::Stage;
use crate::stats::Stats;

crate::tests![
    variables_show_the_whole_job_unless_the_user_names_them,
    an_srun_of_the_programs_gets_one_hosts_figures,
    memory_files_agree_on_the_pool,
    a_cgroups_quota_counts,
    hardware_threads_are_shown_as_such,
    two_jobs_take_different_cores,
    a_hard_limit_on_addresses_is_the_programs,
    any_allocator_can_be_preloaded,
    generated_code_runs_on_every_node,
    a_call_that_linux_lacks_gets_no_warning,
    a_spread_child_shows_its_own_command_line,
    a_large_write_stays_under_the_cap_without_o_tmpfile,
];

/// `$DEXRUN` and `$STAGE` are set for the script.
#[track_caller]
pub fn shell(stage: &Stage, script: &str) -> Ended {
    let mut launch = stage.native(&["bash", "-ec", script]);
    launch.command.env("DEXRUN", stage.dexrun_path()).env("STAGE", stage.path(""));
    launch.run().expect_success()
}

const IN_SLURM: &str = "export SLURM_CPUS_ON_NODE=2 SLURM_CPUS_PER_TASK=2 SLURM_MEM_PER_NODE=1024
    job=\"$DEXRUN -n 3 --cpus-per-node 2 --node-memory 1G\"";

fn variables_show_the_whole_job_unless_the_user_names_them(stage: &Stage) {
    let script = format!(
        "{IN_SLURM}; names='SLURM_CPUS_ON_NODE SLURM_CPUS_PER_TASK SLURM_MEM_PER_NODE'
        $job printenv $names; $job -x SLURM_CPUS_ON_NODE -x SLURM_MEM_PER_NODE=5 printenv $names
        $job --children spread env SLURM_CPUS_PER_TASK=1 printenv $names; $job printenv NCPUS || echo unset
        PBS_JOBID=1 NCPUS=2 OMP_NUM_THREADS=2 $job printenv NCPUS OMP_NUM_THREADS"
    );
    assert_eq!(shell(stage, &script).text().replace('\n', " "), "6 6 3072 2 6 5 6 1 3072 unset 6 6 ");
}

fn an_srun_of_the_programs_gets_one_hosts_figures(stage: &Stage) {
    let script = format!(
        r#"{IN_SLURM}; mkdir bin; PATH=$PWD/bin:$PATH
        printf '#!/bin/sh\necho $SLURM_CPUS_PER_TASK $SLURM_MEM_PER_NODE "$1"\n' >bin/srun; chmod +x bin/srun
        $job sh -c 'srun "a  b"; SLURM_CPUS_PER_TASK=1 srun; echo $SLURM_CPUS_PER_TASK'"#
    );
    assert_eq!(shell(stage, &script).text(), "2 1024 a  b\n1 1024 \n6\n");
}

fn memory_files_agree_on_the_pool(stage: &Stage) {
    let program = r#"
import re
def kibibytes(path, label): return sum(map(int, re.findall(rf"^{label}:\s+(\d+)", open(path).read(), re.M)))
filler = b"1" * (300 << 20)
print(kibibytes("/proc/meminfo", "MemTotal") >> 10, kibibytes("/proc/meminfo", "CommitLimit") >> 10)
print([300 <= kibibytes(f"/proc/self/{name}", "Rss") >> 10 < 400 for name in ("smaps", "smaps_rollup")])"#;
    let ended = stage.dexrun("-q -n 4 --node-memory 128M", &["python3", "-c", program]).run().expect_success();
    assert_eq!(ended.text(), "512 512\n[True, True]\n");
}

/// Runs `script` where the folder `hidden` is an empty one that it can write to.
fn with_own(stage: &Stage, hidden: &str, script: &str) -> Ended {
    shell(stage, &format!("unshare -rm sh -ec 'mount -t tmpfs own {hidden}; cd {hidden}; {script}'"))
}

fn a_cgroups_quota_counts(stage: &Stage) {
    let ended = with_own(stage, "/sys/fs/cgroup", "echo 50000 100000 >cpu.max; $DEXRUN nproc");
    assert_eq!(ended.text(), "1\n");
}

fn hardware_threads_are_shown_as_such(stage: &Stage) {
    let script = "mkdir -p cpu0/topology cpu1/topology; echo 0-1 | tee cpu0/topology/thread_siblings_list \
        cpu1/topology/thread_siblings_list >online; mkdir smt; echo 1 >smt/active; job=\"taskset -c 0,1 $DEXRUN -n 2 --cpus-per-node 2\"
        $job cat /sys/devices/system/cpu/cpu3/topology/thread_siblings_list
        $job grep -c \"cpu cores.*: 1\" /proc/cpuinfo";
    assert_eq!(with_own(stage, "/sys/devices/system/cpu", script).text(), "2-3\n4\n");
}

/// Other tests' jobs are claiming cores too, so these two get a /dev/zero of their own.
fn two_jobs_take_different_cores(stage: &Stage) {
    let script = "echo >zero; unshare -rm bash -ec 'mount --bind zero /dev/zero
        for job in 1 2; do taskset -c 0,1 $DEXRUN --cpus-per-node 1 sh -c \"echo >$job; until [ -e end ]; do :; done\" & done
        until [ -e 1 -a -e 2 ]; do sleep 0.01; done
        for pid in $(jobs -p); do grep Cpus_allowed_list /proc/$pid/status; done; : >end; wait'";
    let ended = shell(stage, script);
    let cpus = BTreeSet::from_iter(ended.text().lines().filter_map(|line| line.split('\t').nth(1)));
    assert_eq!(cpus, BTreeSet::from(["0", "1"]));
}

fn a_hard_limit_on_addresses_is_the_programs(stage: &Stage) {
    let script = r#"ulimit -v 1000000; job="$DEXRUN -q -n 3 --placement spread"
        $job --stats stats.json $STAGE/kmeans --points 20000 --threads 3 | cmp - <($STAGE/kmeans --points 20000 --threads 3)
        $job --children spread --checkpoint saved sh -c 'echo $(echo forked | cat)'
        $job python3 -c '
for _ in range(20): bytes(400 << 20)
try: bytearray(2 << 30)
except MemoryError: print("refused")'"#;
    let ended = shell(stage, script);
    assert_eq!(ended.text(), "forked\nrefused\n");
    assert!(Stats::of(&ended).nodes.iter().all(|node| node.threads_run > 0));
    let script = format!("ulimit -v 200000; exec {} true", stage.dexrun_path());
    stage.native(&["sh", "-c", &script]).run().expect_complaint(125, "ask the scheduler for more memory");
}

fn any_allocator_can_be_preloaded(stage: &Stage) {
    for library in ["libmimalloc.so.2", "libjemalloc.so.2"] {
        let script = format!(
            "export LD_PRELOAD={library}; cmp <(env | grep -v ^_=) <($DEXRUN -n 2 env | grep -v ^_=)
            $DEXRUN -n 2 --children spread sh -c 'grep -c -m 1 {library} /proc/self/maps; true'
            $DEXRUN -q --hosts localhost,b --rsh $STAGE/rsh --placement spread $STAGE/kmeans --points 20000 |
                cmp - <($STAGE/kmeans --points 20000)"
        );
        let ended = shell(stage, &script);
        assert_eq!((ended.text(), &*ended.stderr), ("1\n", ""));
    }
}

/// Anchored code would bring each thread to the origin again and again.
fn generated_code_runs_on_every_node(stage: &Stage) {
    let words = [stage.path("mappings.pie"), "run_generated_code".into()];
    let ended = stage.dexrun("-n 4 --placement spread --stats stats.json", &words).run().expect_success();
    let nodes = Stats::of(&ended).nodes;
    assert!(nodes.iter().all(|node| node.threads_run > 0 && node.migrations_in == 0), "{nodes:?}");
}

fn a_call_that_linux_lacks_gets_no_warning(stage: &Stage) {
    assert_eq!(stage.dexrun("-n 2", &stage.fixture("probe_a_call_that_linux_lacks")).run().expect_success().stderr, "");
}

fn a_spread_child_shows_its_own_command_line(stage: &Stage) {
    let mut job = stage.dexrun("-n 2 --children spread", &["sh", "-c", "head -n 1 -; true"]).start();
    let line = |pid| fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let is_shown = || job.processes().iter().any(|process| line(process.pid) == b"head\0-n\x001\0-\0").then_some(());
    assert!(within(timeout(), is_shown).is_some());
    job.close_input();
    job.wait().expect_success();
}

/// The copy is a file, whose pages the kernel can take back.
fn a_large_write_stays_under_the_cap_without_o_tmpfile(stage: &Stage) {
    let command = format!("exec {} -q -n 4 --node-memory 64M $FIXTURE", stage.dexrun_path());
    let mut launch = stage.native(&stage.fixture("on_a_plain_network_file_system"));
    launch.command.env("COMMAND", command).env("FIXTURE", stage.fixture("write_much_at_once").join(" "));
    let mut job = launch.start();
    let status = format!("/proc/{}/status", job.pid());
    let anonymous = || {
        let status = fs::read_to_string(&status).unwrap();
        status.split("RssAnon:").nth(1).and_then(|rest| rest.split_whitespace().next()?.parse::<u64>().ok()).unwrap()
    };
    let (large, mut peak) = (job.home().join("large"), 0);
    within(timeout(), || {
        peak = anonymous().max(peak);
        large.metadata().ok().filter(|status| status.len() == 200 << 20)
    });
    assert!(peak >> 10 < 100, "{peak} KiB");
    job.close_input();
    assert_eq!(fs::read_dir(job.wait().expect_success().home()).unwrap().count(), 1);
}
