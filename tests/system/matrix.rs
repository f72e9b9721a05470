//! The configurations that programs run in, and the comparison with their native runs.

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::job::End;
use crate::stage::Stage;
use crate::stats::Stats;

#[derive(Clone, Copy, Debug)]
pub struct Configuration {
    pub name: &'static str,
    /// How a guest program is linked.
    pub link: &'static str,
    nodes: usize,
    transport: &'static str,
    placement: &'static str,
    more_options: &'static str,
}

const SHM: Configuration =
    Configuration { name: "shm", link: "pie", nodes: 4, transport: "shm", placement: "spread", more_options: "" };

/// Every case runs in each of these.
pub const USUAL: [Configuration; 3] = [
    SHM,
    Configuration { name: "tcp", nodes: 3, transport: "tcp", ..SHM },
    Configuration { name: "chaos", nodes: 3, placement: "chaos", ..SHM },
];

/// Every guest case also runs in this, which resumes it from checkpoints at random calls.
pub const DRILL: Configuration = Configuration { name: "drill", nodes: 3, more_options: DRILL_OPTIONS, ..SHM };
/// `@` stands for a folder that is not the program's.
const DRILL_OPTIONS: &str = "--checkpoint @/saved --checkpoint-drill";

/// The guest cases about processes run in both of these, and the others take turns at them as at the occasional ones.
pub const CHILDREN: [Configuration; 2] = [
    Configuration { name: "children", nodes: 3, more_options: "--children spread", ..SHM },
    Configuration { name: "children-chaos", nodes: 3, placement: "chaos", more_options: "--children spread", ..SHM },
];

/// Cases take turns at these, which keeps the suite short and still gives each a few dozen cases.
pub const OCCASIONAL: [Configuration; 9] = [
    Configuration { name: "static", link: "static", ..SHM },
    Configuration { name: "no-pie", link: "no-pie", ..SHM },
    Configuration { name: "pie-static", link: "static-pie", ..SHM },
    Configuration { name: "1-node", nodes: 1, ..SHM },
    Configuration { name: "2-nodes", nodes: 2, ..SHM },
    Configuration { name: "8-nodes", nodes: 8, ..SHM },
    Configuration { name: "adaptive", placement: "adaptive", ..SHM },
    Configuration { name: "capped", more_options: "--node-memory 64M", ..SHM },
    Configuration { name: "origin", placement: "origin", ..SHM },
];

/// The configurations of the case that is `turn`-th in its list.
pub fn configurations(turn: usize, is_about_processes: bool) -> Vec<Configuration> {
    let everything = std::env::var_os("DEX_TEST_ALL").is_some();
    let occasional = if everything { &OCCASIONAL[..] } else { &OCCASIONAL[turn % OCCASIONAL.len()..][..1] };
    let its_turn = CHILDREN.get(turn % OCCASIONAL.len()).map_or(&[][..], std::slice::from_ref);
    let children = if everything || is_about_processes { &CHILDREN[..] } else { its_turn };
    [&USUAL[..], &[DRILL], children, occasional].concat()
}

impl Configuration {
    /// Any mixture in which the pool has at least 256 MiB, which is what the largest case needs.
    pub fn random(rng: &mut SmallRng) -> Self {
        let nodes = rng.random_range(1..=8);
        let caps = [
            (1, ""),
            (1, "--seed 7"),
            (1, "--children spread"),
            (1, "--children spread --checkpoint @/saved --checkpoint-drill"),
            (6, "--children spread --node-memory 64M"),
            (1, DRILL_OPTIONS),
            (1, "--checkpoint @/saved --checkpoint-drill --seed 5"),
            (4, "--node-memory 64M"),
            (6, "--node-memory 48M --seed 9"),
            (8, "--node-memory 32M"),
        ];
        let caps: Vec<_> = caps.into_iter().filter(|(fewest_nodes, _)| nodes >= *fewest_nodes).collect();
        let mut any = |choices: &[&'static str]| *choices.choose(rng).unwrap();
        Self {
            name: "random",
            link: any(&["pie", "no-pie", "static", "static-pie"]),
            nodes,
            transport: any(&["shm", "tcp"]),
            placement: any(&["spread", "adaptive", "chaos", "origin"]),
            more_options: caps.choose(rng).unwrap().1,
        }
    }

    pub fn has_drill(self) -> bool {
        self.more_options.contains("--checkpoint-drill")
    }

    /// Runs a command natively and under dexrun; both must end with `end` and print the same.
    pub fn compare(self, stage: &Stage, words: &[String], end: End) {
        let Self { nodes, transport, placement, more_options, .. } = self;
        let native = stage.native(words).run();
        assert!(native.end == end, "natively it ends with {:?}, not {end:?}: {}", native.end, native.stderr);

        // Not in the program's own folder, which some cases list.
        let stats_file = format!("{}/stats.json", native.home().display());
        let more_options = more_options.replace('@', native.home().to_str().unwrap());
        let options =
            format!("-n {nodes} --cpus-per-node 1 --transport {transport} --placement {placement} {more_options}");
        let split = stage.dexrun(&format!("{options} --stats {stats_file} --"), words).run().expect(end);
        assert!(
            split.stdout == native.stdout,
            "the output differs:\n{}\nnatively:\n{}",
            excerpt(&split.stdout),
            excerpt(&native.stdout)
        );

        let stats = Stats::read(&stats_file);
        assert_eq!(stats.nodes.len(), nodes);
        if nodes > 1 && placement == "spread" {
            assert_eq!(stats.transport, transport);
            let worked_away = stats.nodes[1..].iter().any(|node| node.threads_run > 0 && node.pages_in > 0);
            assert!(worked_away, "no thread ran away from the origin: {stats:?}");
        }
    }
}

fn excerpt(output: &[u8]) -> String {
    format!("{} ({} bytes)", output[..output.len().min(600)].escape_ascii(), output.len())
}
