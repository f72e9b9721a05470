//! Whole programs: Debian's as they come, and the examples in apps/.

use std::fs;
use std::process::Command;
use std::sync::{Arc, Once};

use libtest_mimic::Trial;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::job::End;
use crate::stage::Stage;
use crate::{matrix, trial};

/// Names and commands; `@` marks a file of the stage.
const PROGRAMS: &[(&str, &str)] = &[
    ("pigz", "pigz -p 4 -n -c @text"),
    ("xz", "xz -T4 -1 --block-size=1MiB -c @text"),
    ("zstd", "zstd -T4 -6 -B1MiB -c @text"),
    ("sort", "sort --parallel=4 -S 200M @text"),
    ("ripgrep", "rg -j4 --no-filename --count-matches eta @text @text @text @text"),
    ("python_threads", "python3 @pool.py"),
    ("python_crowd", "python3 @crowd.py"),
    ("python_children", "python3 @children.py"),
    ("go_seqkit", "seqkit sum -j 4 @reads.fa @reads.fa @reads.fa @reads.fa"),
    // Without the profiling tiers, whose counters every thread writes on every call.
    ("java", "java -Xmx256m -XX:TieredStopAtLevel=1 -Xbatch -cp @ Primes"),
    ("wrapper_script", "@wrapper @text"),
    ("stringmatch", "@stringmatch @text state thorn"),
    ("blackscholes", "@blackscholes --contracts 50000 --days 5"),
    ("stencil", "@stencil --size 300 --steps 30"),
    ("matmul", "@matmul --size 300"),
    ("counter", "@counter --count 200000"),
    ("falsesharing", "@falsesharing --count 5000000"),
];

pub fn trials(stage: &Arc<Stage>) -> Vec<Trial> {
    let mut trials = Vec::new();
    for (name, command) in PROGRAMS {
        for configuration in matrix::USUAL {
            trials.push(trial(format!("packaged/{name}@{}", configuration.name), stage, move |stage| {
                configuration.compare(stage, &words(stage, command), End::Status(0));
            }));
        }
    }
    trials
}

/// The words of a command, once its inputs have been made.
pub fn words(stage: &Stage, command: &str) -> Vec<String> {
    static INPUTS: Once = Once::new();
    INPUTS.call_once(|| {
        fs::write(stage.path("text"), random_text()).unwrap();
        fs::write(stage.path("reads.fa"), random_reads()).unwrap();
        assert!(Command::new("javac").arg(stage.path("Primes.java")).status().unwrap().success());
        assert!(Command::new("bwa").args(["index", &stage.path("reads.fa")]).output().unwrap().status.success());
    });
    command.split(' ').map(|word| word.strip_prefix('@').map_or(word.to_owned(), |file| stage.path(file))).collect()
}

/// About 5 MB, in enough lines for sort to start threads.
fn random_text() -> String {
    let mut random = SmallRng::seed_from_u64(1);
    let mut word = || -> String {
        (0..random.random_range(2..10)).map(|_| char::from(*b"etaoinshrdlucmfw".choose(&mut random).unwrap())).collect()
    };
    let words: Vec<_> = (0..5000).map(|_| word()).collect();
    (0..200_000).map(|_| [(); 4].map(|()| words.choose(&mut random).unwrap().as_str()).join(" ") + "\n").collect()
}

/// DNA sequences in FASTA format.
fn random_reads() -> String {
    let mut random = SmallRng::seed_from_u64(2);
    let mut read = || (0..1000).map(|_| *['A', 'C', 'G', 'T'].choose(&mut random).unwrap()).collect::<String>();
    (0..500).map(|index| format!(">r{index}\n{}\n", read())).collect()
}
