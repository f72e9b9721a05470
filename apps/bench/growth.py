"""Measure ten times the input, and a memory cap that the program fits, and write both into docs/performance.md."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import report
from comparison import compare, measure_parts
from run import BenchError, timed_run
from workloads import MEBIBYTE, Way, Workload

TIMEOUT = 300
SAMPLE_SECONDS = 0.01
# Each with the sizes of its input. The second is ten times the first in bytes and in work.
COMMANDS = {
    "kmeans": ("apps/kmeans --points {} --dimensions 16 --clusters 64 --rounds 3", ("400000", "4000000")),
    "stencil": ("apps/stencil --size {} --steps 100", ("2048", "6476")),
    "stringmatch": ("apps/stringmatch @{}MiB state thorn literal domain", ("32", "320")),
}


def peak_bytes(session: int) -> dict[int, int]:
    """The peak resident size so far of each process in a session."""
    peaks = {}
    for status in Path("/proc").glob("[0-9]*/status"):
        try:
            pid = int(status.parent.name)
            # A process that has ended has no such line.
            found = os.getsid(pid) == session and re.search(r"^VmHWM:\s*(\d+) kB", status.read_text(), re.MULTILINE)
        except OSError:
            continue
        if found:
            peaks[pid] = int(found[1]) * 1024
    return peaks


def watch_peaks(words: list[str]) -> dict[int, int]:
    peaks: dict[int, int] = {}
    deadline = time.monotonic() + TIMEOUT
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True) as child:
        while child.poll() is None:
            if time.monotonic() > deadline:
                child.kill()
            peaks |= peak_bytes(child.pid)
            time.sleep(SAMPLE_SECONDS)
    if child.returncode != 0:
        raise BenchError(f"{words[0]} ended with status {child.returncode}")
    return peaks


def memory(workload: Workload) -> list[int]:
    """The native peak, the program's pages on all nodes, and the most that a node needed beyond its pages."""
    with tempfile.NamedTemporaryFile() as stats:
        dexrun, *rest = workload.words(Way.SHM)
        peaks = watch_peaks([dexrun, "--stats", stats.name, *rest])
        pages = {node["pid"]: node["peak_resident_bytes"] for node in json.load(stats)["nodes"]}
    native = max(watch_peaks(workload.words(Way.TWO_CORES)).values())
    return [native, sum(pages.values()), max(peaks[pid] - size for pid, size in pages.items())]


def seconds(workload: Workload, runs: int) -> list[float]:
    """Natively and on two nodes, taking turns."""
    turns = [[timed_run(workload.words(way), TIMEOUT) for way in (Way.TWO_CORES, Way.SHM)] for _ in range(runs)]
    if len({digest for turn in turns for _, digest in turn}) > 1:
        raise BenchError(f"the output of {workload.command} differs from the native one")
    return [statistics.median(turn[way][0] for turn in turns) for way in range(2)]


def growth(runs: int) -> str:
    lines = []
    for name, (command, sizes) in COMMANDS.items():
        for scale, size in zip(("1x", "10x"), sizes, strict=True):
            workload = Workload(name, command.format(size))
            mebibytes = [f"{figure / MEBIBYTE:.0f}" for figure in memory(workload)]
            native, split = seconds(workload, runs)
            lines.append([name, scale, f"{native:.2f}", f"{split / native:.2f}", *mebibytes])
            print(*lines[-1], file=sys.stderr)
    header = ["Program", "Input", "Native, s", "2 nodes / native", "Native, MiB", "Pages, MiB", "dexrun's own, MiB"]
    return report.markdown_table(header, lines)


def fitting(runs: int) -> str:
    dexrun, *rest = Workload("stencil", "apps/stencil").words(Way.SHM)
    capped = [dexrun, "--node-memory", "64M", *rest]
    return compare({"stencil, 33 MiB a node": [dexrun, *rest], "with `--node-memory 64M`": capped}, 3 * runs)


PARTS = {part.__name__: part for part in (growth, fitting)}


def measure(part: str, runs: int) -> None:
    report.replace_part(report.PAGE, part, PARTS[part](runs))


if __name__ == "__main__":
    measure_parts(__doc__, PARTS, 3, measure)
