"""Measure what work in child processes gains from `--children spread`, and write that into docs/performance.md."""

import json
import os
import shlex
import statistics
import sys
from pathlib import Path

from comparison import measure_parts, take_turns
from programs import PYTHON, prepare
from report import PAGE, describe_machine, markdown_table, replace_part
from run import BenchError
from workloads import DEXRUN, ROOT, WORKLOADS, Way

TIMEOUT = 120
ONE_CORE, TWO_CORES, SPREAD = "one core", "two cores", "spread"
SUMMING = shlex.quote("BEGIN { for (i = 0; i < ARGV[1]; i++) sum += i % 7; print sum }")
TASK = "def task(n):\n    return sum(i * i % 7 for i in range(n))\n"
POOL = f"import multiprocessing\n{TASK}print(multiprocessing.Pool(2).map(task, [3_000_000] * 20))"
JOBLIB = f"from joblib import *\n{TASK}print(Parallel(2)(delayed(task)(3_000_000) for _ in range(20)))"


def scripts() -> dict[str, str]:
    kmeans = next(workload for workload in WORKLOADS if workload.name == "kmeans").words(Way.TWO_CORES)
    guests = shlex.quote(str(ROOT / "tests" / "guests"))
    return {
        "`xargs -P 2` over two runs of awk": f"echo 15000000 15000000 | xargs -P 2 -n 1 awk {SUMMING}",
        "`multiprocessing.Pool(2)`, 20 tasks": shlex.join([sys.executable, "-c", POOL]),
        "joblib, 20 tasks": shlex.join([str(PYTHON), "-c", JOBLIB]),
        "GNU parallel, 12 runs of awk": f"yes 3000000 | head -12 | parallel --will-cite -j 2 -q awk {SUMMING}",
        "A script that starts k-means": f"{shlex.join(kmeans)}; exit",
        "`make -j2` of two test programs": f'make -s -j2 -C {guests} OUT="$PWD" "$PWD/threads.pie" "$PWD/signals.pie" && cksum *.pie',
        "1,000 times `/bin/true`": "for i in $(seq 1000); do /bin/true; done",
    }


def share_of_second_node(stats: Path) -> float:
    seconds = [float(node["cpu_seconds"]) for node in json.loads(stats.read_text())["nodes"]]
    return seconds[1] / sum(seconds)


def row(name: str, script: str, runs: int) -> list[str]:
    launchers = {
        ONE_CORE: ["taskset", "-c", str(min(os.sched_getaffinity(0)))],
        TWO_CORES: [],
        SPREAD: [DEXRUN, "-n", "2", "--children", "spread", "--quiet", "--stats", "stats.json"],
    }
    shares: list[float] = []

    def note_share(way: str) -> None:
        if way == SPREAD:
            shares.append(share_of_second_node(Path("stats.json")))

    commands = {way: [*launcher, "sh", "-c", script] for way, launcher in launchers.items()}
    seconds, digests = take_turns(commands, runs, TIMEOUT, note_share)
    if len(set().union(*digests.values())) > 1:
        raise BenchError(f"the output of {name} differs from the native one")
    one, two, spread = seconds.values()
    figures = [f"{value:.2f}" for value in (one, two, spread, one / spread, spread / two)]
    line = [name, *figures, f"{statistics.median(shares):.0%}"]
    print(*line, file=sys.stderr, flush=True)
    return line


def measure(part: str, runs: int) -> None:
    prepare()
    header = [f"Median of {runs} runs", "1 core, s", "2 cores, s", "2 nodes, s", "Gain", "Against 2 cores", "Node 1"]
    results = markdown_table(header, [row(name, script, runs) for name, script in scripts().items()])
    print(results, flush=True)
    replace_part(PAGE, part, f"{results}\n\nMeasured on {describe_machine()}.")


if __name__ == "__main__":
    measure_parts(__doc__, ["children"], 5, measure)
