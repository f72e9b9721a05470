"""Measure what work in child processes gains from `--children spread`, and write that into docs/performance.md."""

import json
import os
import shlex
import statistics
import subprocess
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
# It prints the time until all have run.
SLEEPERS = """
import os, sys, time
count, (gate, opener), (arrivals, door), started = int(sys.argv[1]), os.pipe(), os.pipe(), time.monotonic()
for _ in range(count):
    if not os.fork():
        os.close(opener), os.write(door, b"."), os.read(gate, 1), os._exit(0)
for _ in range(count):
    os.read(arrivals, 1)
print(time.monotonic() - started)
os.close(opener)
for _ in range(count):
    os.wait()
"""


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


def short_children(runs: int) -> str:
    script = ["sh", "-c", "for i in $(seq 1000); do /bin/true; done"]
    ways = ["--children spread", "--checkpoint saved", "--children spread --checkpoint saved"]
    commands = {"Natively": script} | {
        f"`{way}`": [DEXRUN, "-n", "2", "--quiet", *way.split(), *script] for way in ways
    }
    seconds, _ = take_turns(commands, runs, TIMEOUT)
    lines = [[way, f"{time:.2f}", f"{time / seconds['Natively']:.1f}"] for way, time in seconds.items()]
    return markdown_table([f"1,000 times `/bin/true`, median of {runs} runs", "Seconds", "Ratio"], lines)


def idle_children(runs: int) -> str:
    times: dict[tuple[int, bool], list[float]] = {
        (count, is_spread): [] for count in (100, 1000) for is_spread in (False, True)
    }
    for _ in range(runs):
        for (count, is_spread), samples in times.items():
            launcher = [DEXRUN, "-n", "2", "--children", "spread", "--quiet"] if is_spread else []
            command = [*launcher, sys.executable, "-S", "-c", SLEEPERS, str(count)]
            samples.append(float(subprocess.run(command, capture_output=True, check=True, timeout=TIMEOUT).stdout))
    lines = []
    for name, is_spread in ("Natively", False), ("`--children spread`", True):
        few, many = (statistics.median(times[count, is_spread]) for count in (100, 1000))
        lines.append([name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"])
    return markdown_table([f"Starting idle children, median of {runs} runs", "100, s", "1,000, s", "Ratio"], lines)


def measure(part: str, runs: int) -> None:
    prepare()
    header = [f"Median of {runs} runs", "1 core, s", "2 cores, s", "2 nodes, s", "Gain", "Against 2 cores", "Node 1"]
    results = markdown_table(header, [row(name, script, runs) for name, script in scripts().items()])
    results = "\n\n".join([results, short_children(runs), idle_children(runs)])
    print(results, flush=True)
    replace_part(PAGE, part, f"{results}\n\nMeasured on {describe_machine()}.")


if __name__ == "__main__":
    measure_parts(__doc__, ["children"], 5, measure)
