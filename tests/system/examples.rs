//! The examples of the migration API, and `dexbench`'s runs under dexrun.

use std::process::Command;

use serde_json::Value;

use crate::stage::Stage;

crate::tests![in_c, in_cpp, in_rust, dexbench_times_faults_moves_and_streams];

const API: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../api");

fn follows_its_data(stage: &Stage, program: &str) {
    let expected = |nodes| {
        (0..nodes).map(|node| format!("node {node} summed its block to 34359607296\n")).collect::<String>()
            + "back on node 0\n"
    };
    assert_eq!(stage.native(&[program]).run().expect_success().text(), expected(1));
    for options in ["-n 3", "-n 3 --transport tcp", "-n 3 --placement chaos"] {
        assert_eq!(stage.dexrun(options, &[program]).run().expect_success().text(), expected(3), "{options}");
    }
}

fn compiled_follows_its_data(stage: &Stage, compiler: &str, flags: &[&str]) {
    let program = stage.path(&format!("follow_data-{compiler}"));
    let mut build = Command::new(compiler);
    build.args(["-O2", "-Wall", "-Wextra", "-Werror", "-pedantic", &format!("-I{API}/include")]).args(flags);
    assert!(build.args([&format!("{API}/examples/follow_data.c"), "-o", &program]).status().unwrap().success());
    follows_its_data(stage, &program);
}

fn in_c(stage: &Stage) {
    compiled_follows_its_data(stage, "cc", &["-std=c99"]);
}

fn in_cpp(stage: &Stage) {
    compiled_follows_its_data(stage, "c++", &["-x", "c++", "-std=c++17"]);
}

fn in_rust(stage: &Stage) {
    follows_its_data(stage, &stage.path("follow-data"));
}

fn dexbench_times_faults_moves_and_streams(stage: &Stage) {
    let dexbench = stage.path("dexbench");
    for (arguments, figure) in [
        (["fault", "--iterations", "50"], "/upgrade_us/median"),
        (["migrate", "--iterations", "50"], "/later_move_us/median"),
        (["stream", "--mebibytes", "48"], "/capped_scan_us/median"),
    ] {
        let ended = stage.native(&[&[dexbench.as_str(), "--json"], &arguments[..]].concat()).run().expect_success();
        let json: Value = serde_json::from_str(ended.text()).unwrap();
        assert!(json.pointer(figure).and_then(Value::as_f64) > Some(0.0), "{json}");
    }
}
