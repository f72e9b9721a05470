//! The command line.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, Parser, ValueEnum};
use dex_comm::{MAX_NODES, Transport};
use dex_lifecycle::Ending;
use dex_migrate::{MAX_CPUS, Policy, Topology};

use super::inside::{self, Tool};
use super::launch::{Launch, refusal};
use super::spelling::respell;
use super::surroundings::Surroundings;
use super::{assembly, check, clocks, start};
use crate::checkpoint::{CheckpointOptions, Plan, finds_checkpoint};
use crate::cluster::{AdapterOptions, Children, ClusterOptions, NetworkSettings, Settings, is_agent, serve_if_asked};
use crate::host::{CpuOffer, escape_foreign_malloc, exit_as, fail, parse_size, remember_statics, say};
use crate::inspect::{self, Query};
use crate::node::{AffinityMode, CheckpointSettings, PlacementSettings};
use crate::origin::{Allocator, Program, exec_program_if_meant};
use crate::tracing::{TraceOptions, Tracing};

const AFTER_HELP: &str = "\
Examples:
  dexrun -n 4 ./kmeans points.csv
  dexrun --hosts a,b,c ./kmeans points.csv
  dexrun -n 4 --checkpoint saved --checkpoint-every 10m ./solve input
  dexrun -n 4 --inside 'apptainer exec image.sif' ./solve input
  dexrun --check --hostfile hosts.txt
  dexrun --status 4711 --stacks
  dexrun -n 2 --transport tcp --stats run.json -- xz -T0 big.tar

dexrun ends as the program did, with the same status or by the same signal. Its own failures
exit 125, a program that cannot be run 126, and one that is not found 127. A job that
--checkpoint-and-stop-on has stopped exits 75.

`dexrun --generate man|bash|zsh|fish` prints the man page or shell completions.";

/// Runs an unmodified multithreaded Linux program as one process split over several nodes.
#[derive(Parser)]
#[command(name = "dexrun", version, after_help = AFTER_HELP, override_usage = "dexrun [OPTIONS] [--] PROGRAM [ARG]...")]
struct Options {
    /// Number of nodes, 1 to 64, dealt to the hosts in turn [default: one for each host]
    #[arg(short = 'n', long, alias = "np", value_name = "N", allow_negative_numbers = true,
          value_parser = |text: &str| count(text, MAX_NODES))]
    nodes: Option<usize>,

    /// How nodes talk to each other; a named transport never falls back to another
    #[arg(long, value_enum, default_value_t = TransportChoice::Auto)]
    transport: TransportChoice,

    /// Encrypt the traffic between nodes, which rules out RDMA
    #[arg(long)]
    encrypt: bool,

    /// The program sees N x K CPUs, CPU c on node c / K [default: each node has its share of its host]
    #[arg(long, value_name = "K", allow_negative_numbers = true, value_parser = |text: &str| count(text, MAX_CPUS))]
    cpus_per_node: Option<usize>,

    /// Where threads run; the program's own migration calls win, and so does its affinity unless that is loose
    #[arg(long, value_enum, default_value_t = PolicyChoice::Adaptive)]
    placement: PolicyChoice,

    /// Whether threads that the program pins to CPUs stay on those CPUs' nodes
    #[arg(long, value_enum, default_value_t = AffinityMode::Strict)]
    affinity: AffinityMode,

    /// Patch neither spin loops nor frequent system calls; spinners then give way late, and every call traps
    #[arg(long)]
    no_breakpoints: bool,

    /// Fetch no page before it is needed; slow, but a trace then shows every page that each thread uses
    #[arg(long)]
    no_prefetch: bool,

    /// Whose malloc a dynamically linked program gets, unless it brings its own
    #[arg(long, value_enum, default_value_t = Allocator::Cluster)]
    allocator: Allocator,

    /// Where the program's child processes run, and theirs
    #[arg(long, value_enum, default_value_t = Children::Origin, conflicts_with = "check")]
    children: Children,

    /// Run the program in a container that this command enters, such as 'apptainer exec image.sif'
    #[arg(long, value_name = "CMD", value_parser = Tool::parse, conflicts_with = "check")]
    inside: Option<Tool>,

    /// Seed for --placement chaos and --checkpoint-drill
    #[arg(long, value_name = "NUMBER", default_value_t = 1)]
    seed: u64,

    /// Most of the program's memory that one node holds, such as 300M or 4G [default: its share of what is available]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true, value_parser = parse_size)]
    node_memory: Option<u64>,

    /// Write what each node did to FILE as JSON, however the program ends
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,

    /// Print no backtrace when the program crashes, and no word about nodes that it left idle
    #[arg(short, long)]
    quiet: bool,

    #[command(flatten)]
    tracing: TraceOptions,

    /// Run no program, but test this machine or the hosts, and print what each offers
    #[arg(long, conflicts_with_all = ["command", "stats", "trace"])]
    check: bool,

    /// The program, searched for in PATH as a shell would, and its arguments
    #[arg(value_name = "PROGRAM", required_unless_present_any = ["check", "status"], trailing_var_arg = true)]
    command: Vec<OsString>,

    #[command(flatten)]
    surroundings: Surroundings,

    #[command(flatten)]
    checkpoints: CheckpointOptions,

    #[command(flatten)]
    cluster: ClusterOptions,

    #[command(flatten)]
    adapter: AdapterOptions,

    #[command(flatten)]
    query: Query,
}

#[derive(Clone, Copy, ValueEnum)]
enum TransportChoice {
    /// The fastest that works
    Auto,
    /// Shared memory, on one machine
    Shm,
    /// TCP
    Tcp,
    /// InfiniBand or RoCE
    Rdma,
}

#[derive(Clone, Copy, ValueEnum)]
enum PolicyChoice {
    /// Threads spread while that pays, and come together when it does not
    Adaptive,
    /// Threads move to even out the load, and never come together for what they share
    Balanced,
    /// The k-th new thread starts on node k mod N and stays
    Spread,
    /// Threads start on node 0 and stay
    Origin,
    /// Threads move at random system calls and timer ticks, for testing
    Chaos,
}

fn count(text: &str, most: usize) -> Result<usize, String> {
    text.parse()
        .ok()
        .filter(|count| (1..=most).contains(count))
        .ok_or_else(|| format!("give a whole number from 1 to {most}"))
}

pub fn run() -> ! {
    remember_statics();
    let arguments: Vec<OsString> = std::env::args_os().collect();
    if let Some(launch) = Launch::resume() {
        start::start(launch);
    }
    if !is_agent(&arguments) {
        exec_program_if_meant(&arguments);
    }
    escape_foreign_malloc();
    serve_if_asked(&arguments, assembly::run_node);
    dex_manual::generate_if_asked::<Options>();
    let Some(mut letter) = inside::arrive(&arguments) else { start::start(launch(&arguments)) };
    let (stats_file, folder) = (letter.take_stats_file(), letter.checkpoint_folder());
    let (options, tracing) = (parse(&letter.arguments()), letter.settings.tracing.clone());
    start::start(launch_program(options, letter.settings, folder, || tracing, || stats_file))
}

fn parse(arguments: &[OsString]) -> Options {
    Options::try_parse_from(respell(Options::command(), arguments)).unwrap_or_else(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => error.exit(),
        ErrorKind::MissingRequiredArgument if lacks_only_a_program(&error) => {
            fail(format_args!("no program given; try `dexrun -n 4 ./program` or --help"))
        }
        _ => {
            let text = error.render().to_string();
            let lines = text.lines().take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
            let cause = lines.flat_map(str::split_whitespace).skip(1).collect::<Vec<_>>().join(" ");
            fail(format_args!("{cause}; see dexrun --help"))
        }
    })
}

fn lacks_only_a_program(error: &clap::Error) -> bool {
    let is_option = |name: &String| name.starts_with("--");
    !matches!(error.get(ContextKind::InvalidArg), Some(ContextValue::Strings(names)) if names.iter().any(is_option))
}

fn launch(arguments: &[OsString]) -> Launch {
    let options = parse(arguments);
    if let Some(pid) = options.query.status {
        inspect::ask(pid, &options.query).unwrap_or_else(|cause| fail(format_args!("{cause}")));
        exit_as(Ending::Exit(0));
    }
    let settings = settings_of(&options);
    if options.check {
        check::check(settings);
    }
    let anchor = |path: &Option<PathBuf>| path.as_deref().map(|path| options.surroundings.anchor(path));
    let [stats, trace, folder] = [&options.stats, &options.tracing.trace, &options.checkpoints.checkpoint].map(anchor);
    let (trace_options, keeps_children) = (options.tracing.clone(), options.children == Children::Spread);
    let (open_trace, open_stats) =
        (|| trace_options.open(trace.as_deref(), keeps_children), || stats.as_deref().map(open_stats_file));
    if let Some(tool) = &options.inside {
        inside::enter(tool, arguments, Settings { tracing: open_trace(), ..settings }, open_stats(), folder.as_deref());
    } else if settings.topology.nodes > 1 {
        inside::suggest_for(&options.command[0]);
    }
    launch_program(options, settings, folder, open_trace, open_stats)
}

fn open_stats_file(path: &Path) -> File {
    crate::host::open_output(path).unwrap_or_else(|error| {
        fail(format_args!(
            "cannot write --stats file {path:?}: {error}; choose a path in a folder that you can write to"
        ))
    })
}

fn settings_of(options: &Options) -> Settings {
    let transport_is_open = matches!(options.transport, TransportChoice::Auto) && !options.encrypt;
    let timeouts = options.cluster.timeouts();
    let layout = options.cluster.clone().layout(options.nodes, transport_is_open, options.cpus_per_node.is_none());
    let layout = layout.unwrap_or_else(|cause| fail(format_args!("{cause}")));
    // A check needs a second node to time.
    let nodes = layout.nodes.unwrap_or(if options.check { 2 } else { 1 });
    let offer = CpuOffer::own();
    let local_cpus = layout.local_cpus.unwrap_or(offer.cpus).min(MAX_CPUS);
    let cpus_per_node = options.cpus_per_node.unwrap_or(offer.share(local_cpus, nodes));
    if nodes * cpus_per_node > MAX_CPUS {
        fail(format_args!(
            "{} CPUs in all are more than the limit of {MAX_CPUS}; lower -n or --cpus-per-node",
            nodes * cpus_per_node
        ));
    }
    let transport = match options.transport {
        TransportChoice::Auto if layout.cluster.is_some() => Transport::Tcp,
        TransportChoice::Shm if layout.cluster.is_some() => {
            fail(format_args!("--transport shm cannot join several hosts; choose auto, tcp or rdma"))
        }
        TransportChoice::Auto | TransportChoice::Shm => Transport::Shm,
        TransportChoice::Tcp => Transport::Tcp,
        TransportChoice::Rdma if options.encrypt => {
            fail(format_args!("--encrypt cannot protect rdma; choose --transport tcp"))
        }
        TransportChoice::Rdma => Transport::Rdma,
    };
    let policy = match options.placement {
        PolicyChoice::Adaptive => Policy::Adaptive,
        PolicyChoice::Balanced => Policy::Balanced,
        PolicyChoice::Spread => Policy::Spread,
        PolicyChoice::Origin => Policy::Origin,
        PolicyChoice::Chaos => Policy::Chaos,
    };
    let (rdma, rdma_path) = options.adapter.clone().split();
    Settings {
        topology: Topology::uniform(nodes, cpus_per_node)
            .with_threads_per_core(offer.threads_per_core_for(nodes * cpus_per_node)),
        network: NetworkSettings { transport, may_fall_back: false, rdma, rdma_path, encrypt: options.encrypt },
        placement: PlacementSettings {
            policy,
            seed: options.seed,
            may_patch_code: !options.no_breakpoints,
            affinity: options.affinity,
        },
        allocator: options.allocator,
        children: options.children,
        node_memory: options.node_memory,
        cluster: layout.cluster,
        container: None,
        claimed_cores: Vec::new(),
        prefetches: !options.no_prefetch,
        timeouts,
        tracing: Tracing::default(),
        checkpoints: CheckpointSettings::default(),
        named_variables: options.surroundings.named_variables(),
        is_quiet: options.quiet,
    }
}

/// Finds the program or its checkpoint in `folder`. Only then are the files of `--trace` and `--stats` overwritten.
fn launch_program(
    options: Options,
    mut settings: Settings,
    folder: Option<PathBuf>,
    open_trace: impl FnOnce() -> Tracing,
    open_stats: impl FnOnce() -> Option<File>,
) -> Launch {
    let environment = options.surroundings.enter();
    let command =
        options.command.into_iter().map(|word| CString::new(word.into_vec()).expect("it came from a C string"));
    let command: Vec<_> = command.collect();
    if settings.cluster.is_some() {
        clocks::use_stand_ins();
    }
    let planned = folder.map(|folder| {
        let plan = Plan::new(&options.checkpoints, &folder, &command, options.seed);
        plan.and_then(|mut plan| Ok((finds_checkpoint(&mut plan)?, plan)))
            .unwrap_or_else(|cause| fail(format_args!("cannot use the --checkpoint folder {folder:?}: {cause}")))
    });
    let (resumes, plan) = planned.unzip();
    let program = (resumes != Some(true)).then(|| {
        Program::search(command).unwrap_or_else(|error| {
            plan.iter().for_each(Plan::clear_folder);
            say(format_args!("{error}"));
            exit_as(Ending::Exit(refusal(&error).status()))
        })
    });
    settings.tracing = open_trace();
    settings.tracing.begin().unwrap_or_else(|error| fail(format_args!("cannot write the --trace file: {error}")));
    let empty = |file: &File| {
        crate::host::empty_output(file)
            .unwrap_or_else(|error| fail(format_args!("cannot write the --stats file: {error}")))
    };
    Launch::first(settings, program, plan, environment, || open_stats().inspect(empty))
}
