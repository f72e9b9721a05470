//! Jobs in a real Slurm allocation. No host has an ssh server.

use std::fs;

use crate::job::{Ended, timeout};
use crate::lab::Lab;
use crate::of_each_node;
use crate::process::within;
use crate::stage::Stage;

crate::tests![
    an_allocation_gives_the_nodes_and_scancel_leaves_nothing,
    signals_to_the_job_reach_the_programs_handler_once,
    cpus_are_those_that_a_step_may_use,
    the_users_options_for_srun_do_not_reach_a_nodes_step,
    the_program_sees_the_whole_job_and_can_still_use_srun,
    the_manuals_script_requeues_itself_at_the_time_limit,
];

fn start_slurm(stage: &Stage) -> Lab<'_> {
    let mut lab = Lab::new(stage, 3);
    for host in ["a", "b", "c"] {
        let files = "--key-file /run/keys/munge --seed-file /run/munge/seed";
        lab.start_daemon(host, &format!("munged --foreground --force {files}"));
        lab.await_success(host, "munge --no-input");
    }
    lab.start_daemon("a", "slurmctld -D");
    lab.await_success("a", "ss -Hltn sport 6817 | grep -q .");
    for host in ["a", "b", "c"] {
        lab.start_daemon(host, "slurmd -D");
    }
    lab.await_success("a", "test $(sinfo --noheader --states=idle --responding --format=%D) = 3");
    lab
}

const SIX_CPUS: &str = "--nodes=3 --ntasks-per-node=2";

/// Submits a script, and returns once it has printed `awaited`.
fn submit(lab: &Lab, request: &str, script: &str, awaited: &str) -> (Ended, String) {
    let sbatch = format!("sbatch --parsable {request} --output=/dev/null --chdir=/ --export=PATH,SLURM_CONF ./script");
    let launch = lab.native(&sbatch.split(' ').collect::<Vec<_>>());
    // It works in another folder, or the harness would take it for something that sbatch left.
    let folder = lab.stage.native(&["true"]).run();
    let script = format!("#!/bin/sh\ncd {}\nexec >output 2>&1\n{script}\n", folder.home().display());
    launch.with_file("script", script, 0o755).run().expect_success();
    let output = await_output(&folder, awaited);
    (folder, output)
}

#[track_caller]
fn await_output(folder: &Ended, awaited: &str) -> String {
    let output = || fs::read_to_string(folder.home().join("output")).unwrap_or_default();
    let printed = within(timeout(), || Some(output()).filter(|text| text.contains(awaited)));
    printed.unwrap_or_else(|| panic!("the job printed only {:?}", output()))
}

fn an_allocation_gives_the_nodes_and_scancel_leaves_nothing(stage: &Stage) {
    let (lab, dexrun) = (start_slurm(stage), stage.dexrun_path());
    let kmeans = format!("{} --points 200000", stage.path("kmeans"));
    let native = stage.native(&["sh", "-c", &kmeans]).run().expect_success();
    let script = format!("{dexrun} env nproc; {dexrun} --quiet --stats stats.json {kmeans}; echo status $?");
    let (folder, output) = submit(&lab, SIX_CPUS, &script, "status");
    assert_eq!(output, format!("{}\n{}status 0\n", 3 * real_cpus().min(2), native.text()));
    assert_eq!(of_each_node(&folder, "host"), ["a", "b", "c"]);
    assert!(of_each_node(&folder, "threads_run").iter().all(|threads| threads.as_u64() > Some(0)));

    let _folder = submit(&lab, SIX_CPUS, &format!("sleep 600 | {dexrun} {}", stage.fixture("echo").join(" ")), "ready");
    lab.process("c", "dexrun-node-2");
    lab.native(&["scancel", "--name=script"]).run().expect_success();
    lab.expect_nothing_left();
    lab.await_success("a", "test -z \"$(squeue --noheader)\"");
}

fn real_cpus() -> usize {
    nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0))
        .map(|set| (0..1024).filter(|cpu| set.is_set(*cpu) == Ok(true)).count())
        .unwrap()
}

fn signals_to_the_job_reach_the_programs_handler_once(stage: &Stage) {
    let lab = start_slurm(stage);
    let job = format!("{} --quiet {}", stage.dexrun_path(), stage.fixture("trap_on_the_last_cpu").join(" "));
    // In the second, dexrun is in a step of its own, and so gets each signal itself too.
    for prefix in ["", "srun --quiet --overlap --nodes=1 --ntasks=1"] {
        let (folder, _) = submit(&lab, SIX_CPUS, &format!("trap : TERM; {prefix} {job}; echo status $?"), "ready");
        lab.native(&["scancel", "--name=script", "--signal=USR1"]).run().expect_success();
        await_output(&folder, "SIGUSR1 on node 2");
        // Without --signal it cancels the job, as the time limit does.
        let ending: &[_] = if prefix.is_empty() { &[] } else { &["--signal=TERM"] };
        lab.native(&[&["scancel", "--name=script"], ending].concat()).run().expect_success();
        let output = await_output(&folder, "status");
        let own: Vec<_> =
            output.lines().filter(|line| !line.starts_with("srun:") && !line.contains("error: *** ")).collect();
        assert_eq!(own, ["ready", "SIGUSR1 on node 2", "SIGTERM on node 2", "status 42"]);
        lab.expect_nothing_left();
    }
}

fn cpus_are_those_that_a_step_may_use(stage: &Stage) {
    let (lab, dexrun) = (start_slurm(stage), stage.dexrun_path());
    for (request, cpus) in [
        ("--nodes=3 --exclusive", 3 * real_cpus().min(4)),
        ("--nodes=3 --exclusive --ntasks-per-node=1 --cpus-per-task=1", 3),
        // Slurm counts both threads of the core, and lets a step ask for one.
        ("--nodes=3 --ntasks-per-node=1 --cpus-per-task=1 --threads-per-core=1", 3),
    ] {
        let (_, output) = submit(&lab, request, &format!("{dexrun} nproc; echo status $?"), "status");
        assert_eq!(output, format!("{cpus}\nstatus 0\n"), "{request}");
    }
    let manuals = include_str!("../../docs/clusters.md").split('`').find_map(|it| it.strip_suffix(" dexrun ./kmeans"));
    let script = format!("{} printenv SLURM_CPUS_ON_NODE; echo end", manuals.unwrap());
    assert_eq!(submit(&lab, "--nodes=3 --ntasks-per-node=4 --cpus-per-task=1", &script, "end").1, "4\nend\n");
    let (_, output) =
        submit(&lab, SIX_CPUS, &format!("srun {dexrun} touch ran; echo status $?; ls ran; echo end"), "end");
    assert!(output.contains("leave srun out") && output.contains("status 125\nls: cannot access"), "{output}");
}

fn the_users_options_for_srun_do_not_reach_a_nodes_step(stage: &Stage) {
    let (lab, dexrun) = (start_slurm(stage), stage.dexrun_path());
    let options = "SLURM_LABELIO=1 SLURM_STDINMODE=none SLURM_STDOUTMODE=elsewhere SLURM_TIMELIMIT=never";
    for (request, prefix) in [("--nodes=3", options), ("--nodes=3 --gpus=3", ""), ("--gpus=3 --ntasks-per-gpu=1", "")] {
        let script = format!("{prefix} {dexrun} --cpus-per-node 1 nproc; echo status $?");
        assert_eq!(submit(&lab, request, &script, "status").1, "3\nstatus 0\n", "{request}");
    }
    // `script` gives srun the terminal that it wants.
    let shell =
        format!("echo '{dexrun} --cpus-per-node 1 nproc >seen 2>&1; exit' | script -qec 'srun --pty bash' /dev/null");
    let (_, output) = submit(&lab, SIX_CPUS, &format!("{shell} >/dev/null; cat seen; echo end"), "end");
    assert_eq!(output, "3\nend\n");
}

fn the_program_sees_the_whole_job_and_can_still_use_srun(stage: &Stage) {
    let lab = start_slurm(stage);
    let program = "echo $SLURM_CPUS_PER_TASK $SLURM_MEM_PER_NODE; srun --overlap --chdir=/ printenv SLURM_MEM_PER_NODE";
    let script = format!("{} --node-memory 300M sh -c '{program}'; echo status $?", stage.dexrun_path());
    let (_, output) = submit(&lab, "--nodes=3 --ntasks-per-node=1 --cpus-per-task=1 --mem=400", &script, "status");
    assert_eq!(output, "3 900\n400\n400\n400\nstatus 0\n");
}

fn the_manuals_script_requeues_itself_at_the_time_limit(stage: &Stage) {
    let (lab, folder) = (start_slurm(stage), stage.native(&["true"]).run());
    let manual = include_str!("../../docs/checkpoints.md");
    let script = manual.split("```bash\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let pipeline =
        format!("--children spread bash -c '{} | cat | tr s S'", stage.fixture("write_in_every_way").join(" "));
    let script = script.replace("./solve input", &pipeline);
    // The warning is due at once, and Slurm looks for such every half minute.
    let request = format!("--time=2 --signal=B:USR1@120 --output=output --chdir={}", folder.home().display());
    let sbatch = format!("PATH=$PATH:{} sbatch {request} --export=PATH,SLURM_CONF ./script", stage.path(""));
    lab.native(&["sh", "-c", &sbatch]).with_file("script", script, 0o755).run().expect_success();
    await_output(&folder, "stopped at checkpoint 1");

    (1..=4).for_each(|gate| fs::write(folder.home().join(format!("go-{gate}")), "").unwrap());
    // Slurm would hold a requeued job back for two minutes. It takes one that starts within the second in which the last run
    // was revoked for that run, and kills it.
    lab.await_success("a", "squeue --noheader --states=pending | grep -q . && scontrol update job=1 StartTime=now+1");
    await_output(&folder, "resuming from checkpoint 1");
    lab.await_success("a", "scontrol show job 1 | grep -q JobState=COMPLETED");
    let result = fs::read_to_string(folder.home().join("result")).unwrap();
    assert_eq!(result, "Step 1 \nStep 2 \nStep 3 \nStep 4 \ndone\n");
}
