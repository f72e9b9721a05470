//! The k-means example: its results, its CSV reader, and what it does on four nodes.

use crate::job::{End, Ended};
use crate::stage::Stage;
use crate::stats::Stats;

crate::tests![
    works_on_all_of_four_nodes,
    any_thread_count_gives_the_same_result,
    finds_the_means_of_a_file_however_it_was_saved,
    names_what_is_wrong_with_a_file,
];

fn works_on_all_of_four_nodes(stage: &Stage) {
    let kmeans = [stage.path("kmeans")];
    // On a busy machine the threads may be gathered for long enough to be told of.
    let split = stage.dexrun("-n 4 --quiet --stats stats.json", &kmeans).run().expect_success();
    assert_eq!(split.text(), stage.native(&kmeans).run().expect_success().text());
    assert_eq!(split.stderr, "");
    let stats = Stats::of(&split);
    assert_eq!(stats.nodes.len(), 4);
    for node in &stats.nodes {
        assert!(node.cpu_seconds > 0.0 && node.faults > 0 && node.pages_in > 0 && node.pages_out > 0, "{stats:?}");
    }
}

fn any_thread_count_gives_the_same_result(stage: &Stage) {
    let run = |threads| stage.native(&[stage.path("kmeans").as_str(), "--points", "20011", "--threads", threads]).run();
    let alone = run("1").expect_success();
    for threads in ["2", "7", "64"] {
        assert_eq!(run(threads).text(), alone.text());
    }
}

const CSV: &str = "x,y\n1,-2\n2,-3\n100.5,40\n101.5,50\n";

fn cluster_file(stage: &Stage, contents: impl AsRef<[u8]>, options: &str) -> Ended {
    let kmeans = stage.path("kmeans");
    let words: Vec<_> = [&kmeans, "--clusters", "2", "in.csv"].into_iter().chain(options.split_whitespace()).collect();
    stage.native(&words).with_file("in.csv", contents, 0o644).run()
}

fn finds_the_means_of_a_file_however_it_was_saved(stage: &Stage) {
    let utf16 = |text: String, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [(Vec<u8>, &str); 13] = [
        (CSV.into(), ""),
        (format!("\u{feff}{}", &CSV[4..]).into(), ""),
        (utf16(format!("\u{feff}{}", CSV.replace(',', "\t")), u16::to_le_bytes), ""),
        (utf16(CSV.into(), u16::to_be_bytes), ""),
        (CSV.replace('\n', "\r\n").into(), ""),
        (CSV.trim_end().replace('\n', "\r").into(), ""),
        (CSV.replace('\n', ",\n,,\n\n").into(), ""),
        (CSV.replace(',', "   ").replace('-', "\u{2212}").into(), ""),
        (format!("Survey; second part\n# 4 rows\n{CSV}").into(), ""),
        (CSV.lines().map(|row| format!("\"{}\"\n", row.replace(',', "\", \""))).collect::<String>().into(), ""),
        (CSV.replace(',', ";").replace('.', ",").into(), "--decimal-comma"),
        (CSV.replace('\n', ",\"a, b\"\n").into(), "--columns 1-2"),
        (CSV.replace("x,y", "2023,2024").into(), "--skip-lines 1"),
    ];
    for (contents, options) in files {
        let ended = cluster_file(stage, &contents, options);
        let mut clusters: Vec<_> =
            ended.text().lines().skip(2).map(|row| row.split_whitespace().skip(1).collect::<Vec<_>>()).collect();
        clusters.sort();
        let expected = [["2", "1.5", "-2.5"], ["2", "101", "45"]];
        assert_eq!(clusters, expected, "{}: {}", contents.escape_ascii(), ended.stderr);
    }
}

fn names_what_is_wrong_with_a_file(stage: &Stage) {
    for (contents, complaint) in [
        ("1,2\n3,n/a\n", "line 2, column 2: 'n/a' is not a number"),
        ("x,y\n#N/A,2\n3,4\n5,6\n", "line 2, column 1: '#N/A' is not a number"),
        ("1,2\n\n3,\n", "line 3, column 2: '' is a missing value"),
        ("nan,nan\n3,4\n5,6\n", "line 1, column 1: 'nan' is not a number"),
        ("x y\nNaN 2\n3 4\n5 6\n", "line 2, column 1: 'NaN' is not a number"),
        ("1;2\n1,234;5\n", "line 2, column 1: '1,234' has a comma; give --decimal-comma"),
        ("1,2\n3,4,5\n", "line 2: 3 values, but the rows above have 2"),
        ("1,2\n3,1e999\n", "'1e999' is beyond"),
        ("1,2\n\"3,4\n", "line 2: a quote is never closed"),
        ("1,2\n", "give a smaller --clusters"),
        ("x,y\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        ("PK\x03\x04\0\0", "export it as CSV"),
    ] {
        let ended = cluster_file(stage, contents, "").expect(End::Status(1));
        assert!(ended.stderr.contains(complaint), "{contents:?} gave: {}", ended.stderr);
    }
}
