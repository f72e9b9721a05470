//! The report names what the user must change.

use std::fs;

use super::{SPREAD, dextrace};
use crate::debugging::line;
use crate::job::Ended;
use crate::stage::Stage;

crate::tests![
    false_sharing_is_named_with_its_variable_and_line,
    one_counter_is_true_sharing,
    a_librarys_faults_and_blocks_are_named_by_the_programs_lines,
    a_default_run_is_explained_by_its_placement,
    a_stripped_program_is_shown_by_offsets,
    a_program_that_has_changed_lends_no_names,
    evictions_are_counted,
    the_page_draws_its_pictures_and_keeps_names_as_text,
];

const FALSE_SHARING: &str = "writers_of_one_page_keep_their_bytes";

fn report(stage: &Stage, run: &Ended) -> String {
    dextrace(stage, "report --top 1", run).run().expect_success().text().into()
}

#[track_caller]
fn first_entry(report: &str) -> &str {
    report.split("\n\n").find(|part| part.starts_with(" 1. ")).expect(report)
}

/// Runs the false-sharing case from a copy called `name`, after `prepare`.
fn run_copy(stage: &Stage, name: &str, prepare: &str) -> Ended {
    let (program, dexrun) = (stage.path("coherence.pie"), stage.dexrun_path());
    let script = format!(r#"cp {program} "$0" && {prepare} "$0" && exec {dexrun} {SPREAD} "./$0" {FALSE_SHARING}"#);
    stage.native(&["sh", "-c", &script, name]).run().expect_success()
}

fn false_sharing_is_named_with_its_variable_and_line(stage: &Stage) {
    let source = include_str!("../../guests/coherence/sharing.c");
    let line = 1 + source.lines().position(|line| line.contains("bytes[i]++")).unwrap();
    for program in ["coherence.pie", "coherence.no-pie"] {
        let report =
            report(stage, &stage.dexrun(SPREAD, &[stage.path(program).as_str(), FALSE_SHARING]).run().expect_success());
        let entry = first_entry(&report);
        assert!(entry.starts_with(" 1. `bytes`: false sharing"), "{report}");
        assert!(entry.contains(&format!("bump_own_bytes (coherence/sharing.c:{line})")), "{report}");
    }
}

fn one_counter_is_true_sharing(stage: &Stage) {
    let run = stage.dexrun(SPREAD, &[stage.path("coherence.pie").as_str(), "atomic_additions_all_count"]).run();
    let report = report(stage, &run.expect_success());
    let heading = first_entry(&report).lines().next().unwrap();
    assert!(heading.contains("`total`") && heading.ends_with("true sharing"), "{report}");
}

fn a_librarys_faults_and_blocks_are_named_by_the_programs_lines(stage: &Stage) {
    for link in ["pie", "static"] {
        let words = [&stage.path(&format!("fixtures.{link}")), "fight_in_memcpy"];
        let run = stage.dexrun(&format!("{SPREAD} --cpus-per-node 1"), &words).run().expect_success();
        let report = dextrace(stage, "report", &run).run().expect_success();
        let has = |text: &str| assert!(report.text().contains(text), "no {text:?} in {}", report.text());
        has(&format!("copy_onto_board (fixtures/{}, inside ", line("copies")));
        if link == "pie" {
            has(&format!("heap block of 97.7 KiB from case_fight_in_memcpy (fixtures/{}", line("allocates")));
        }
    }
}

fn a_default_run_is_explained_by_its_placement(stage: &Stage) {
    let run = stage.dexrun("-n 2 --cpus-per-node 1 --trace run.trace", &stage.fixture("share_everything")).run();
    let report = report(stage, &run.expect_success());
    let opening = report.split("\n\n").nth(1).unwrap().replace('\n', " ");
    assert!(opening.contains("placement kept threads together") && opening.contains("count_together"), "{report}");
    assert!(report.contains("the job was losing"), "{report}");
}

fn a_stripped_program_is_shown_by_offsets(stage: &Stage) {
    let report = report(stage, &run_copy(stage, "bare", "strip"));
    let entry = first_entry(&report);
    assert!(entry.contains("of bare: false sharing") && entry.contains("  bare+0x"), "{report}");
}

fn a_program_that_has_changed_lends_no_names(stage: &Stage) {
    let run = run_copy(stage, "rebuilt", "true");
    fs::copy(stage.path("threads.pie"), run.home().join("rebuilt")).unwrap();
    let report = report(stage, &run);
    assert!(report.contains("has changed since the job") && first_entry(&report).contains("  rebuilt+0x"), "{report}");
}

fn evictions_are_counted(stage: &Stage) {
    let options = format!("{SPREAD} --node-memory 28M");
    let run =
        stage.dexrun(&options, &[stage.path("coherence.pie").as_str(), "large_slices_rotate_among_threads"]).run();
    let run = run.expect_success();
    let report = report(stage, &run);
    let mut nodes = report.split_once("pages evicted").unwrap().1.lines().skip(1).take(4);
    assert!(
        nodes.any(|node| node.split_once(" 28 MiB ").is_some_and(|(_, rest)| !rest.trim().starts_with("0 "))),
        "{report}"
    );
    dextrace(stage, "check", &run).run().expect_success();
}

fn the_page_draws_its_pictures_and_keeps_names_as_text(stage: &Stage) {
    let rename = "objcopy --redefine-sym 'bytes=</title><img id=symbol>'";
    let run = run_copy(stage, "<img id=path>", rename);
    let page = dextrace(stage, "report --html", &run).run().expect_success();
    let browser = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--dump-dom", "report.html"];
    // The browser resolves no name, so it reaches no network.
    let offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"];
    let shown = stage.native(&[&browser[..], &offline].concat()).with_file("report.html", &page.stdout, 0o644).run();
    let shown = shown.expect_success();
    let document = shown.text();
    for picture in ["Timeline", "Page heat map", "Message sizes", "Traffic matrix"] {
        assert!(document.contains(&format!(r#"<svg role="img" aria-label="{picture}""#)), "{picture}: {document}");
    }
    assert!(document.contains("&lt;img id=symbol&gt;") && document.contains("&lt;img id=path&gt;"), "{document}");
    assert!(!["<img", "<script", "<link", "url("].iter().any(|outside| document.contains(outside)), "{document}");
}
