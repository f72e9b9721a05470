//! Allocations of PBS, LSF and Grid Engine. Their commands are stand-ins, which note their arguments and run a shell here.

use crate::of_each_node;
use crate::stage::Stage;

crate::tests![each_allocation_gives_its_hosts_and_its_launcher];

fn each_allocation_gives_its_hosts_and_its_launcher(stage: &Stage) {
    let launcher = "#!/bin/sh\necho ${0##*/} \"$@\" >>\"$HOME/log\"; exec sh\n";
    for (variables, hosts, log) in [
        (
            "PBS_JOBID='7[1].server' PBS_NODEFILE=hosts NCPUS=1",
            "localhost\nb\n",
            "ssh -T -x -o BatchMode=yes -- b sh\npbs_attach -j 7[1].server -p\n",
        ),
        ("LSB_JOBID=7 LSB_MCPU_HOSTS='localhost 1 b 1'", "", "blaunch b sh\n"),
        (
            "JOB_ID=7 PE_HOSTFILE=hosts",
            "localhost 1 all.q@a UNDEFINED\nb 1 all.q@b UNDEFINED\n",
            "qrsh -inherit -V b sh\n",
        ),
    ] {
        let script = format!("PATH=$PWD:$PATH {variables} {} --stats stats.json nproc && cat log", stage.dexrun_path());
        let mut launch = stage.native(&["sh", "-c", &script]).with_file("hosts", hosts, 0o644);
        for name in ["ssh", "blaunch", "qrsh"] {
            launch = launch.with_file(name, launcher, 0o755);
        }
        let attach = "#!/bin/sh\necho pbs_attach \"$1\" \"$2\" \"$3\" >>\"$HOME/log\"\n";
        let ended = launch.with_file("pbs_attach", attach, 0o755).run().expect_success();
        assert_eq!((ended.text(), of_each_node(&ended, "node").len()), (&*format!("2\n{log}"), 2));
    }
}
