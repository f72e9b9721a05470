"""Timing a few commands against each other, and the command line of the scripts that do."""

import argparse
import contextlib
import ctypes
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection

from report import markdown_table
from run import BenchError, confine_to_two_cores, timed_run

TIMEOUT = 120
PR_SET_CHILD_SUBREAPER = 36


def cpu_seconds_of_descendants() -> float:
    """Of those that have ended. dexrun's nodes are children of an orphan, which this process adopts from now on."""
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def compare(commands: dict[str, list[str]], runs: int) -> str:
    """The commands take turns, and must all print the same."""
    wall: dict[str, list[float]] = {name: [] for name in commands}
    cpu: dict[str, list[float]] = {name: [] for name in commands}
    digests = set()
    for run in range(runs):
        for name in list(commands)[:: 1 if run % 2 else -1]:
            before = cpu_seconds_of_descendants()
            seconds, digest = timed_run(commands[name], TIMEOUT)
            wall[name].append(seconds)
            cpu[name].append(cpu_seconds_of_descendants() - before)
            digests.add(digest)
    if len(digests) > 1:
        raise BenchError(f"the outputs of {', '.join(commands)} differ")
    lines = [[name] for name in commands]
    for times in wall, cpu:
        medians = [statistics.median(seconds) for seconds in times.values()]
        for line, median in zip(lines, medians, strict=True):
            line += [f"{median:.3f}", f"{median / medians[0]:.3f}"]
    return markdown_table([f"Median of {runs} runs", "Seconds", "Ratio", "CPU seconds", "Ratio"], lines)


def take_turns(
    commands: dict[str, list[str]], runs: int, timeout: int, after: Callable[[str], None] = lambda _: None
) -> tuple[dict[str, float], dict[str, set[str]]]:
    """Each command's median seconds, and the digests of its outputs. A run has a new folder, in which `after` is called."""
    times: dict[str, list[float]] = {name: [] for name in commands}
    digests: dict[str, set[str]] = {name: set() for name in commands}
    for _ in range(runs):
        for name, command in commands.items():
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                seconds, digest = timed_run(command, timeout)
                after(name)
            times[name].append(seconds)
            digests[name].add(digest)
            print(f" {name} {seconds:.2f}", end="", file=sys.stderr, flush=True)
        print(file=sys.stderr)
    return {name: statistics.median(seconds) for name, seconds in times.items()}, digests


def measure_parts(purpose: str | None, parts: Collection[str], runs: int, measure: Callable[[str, int], None]) -> None:
    """Calls `measure` with each part that the command line asks for, and the number of runs."""
    parser = argparse.ArgumentParser(description=purpose)
    parser.add_argument("--only", choices=parts, help="measure one part (default: all)")
    parser.add_argument("--runs", type=int, default=runs, choices=range(1, 100), metavar="N", help=f"(default: {runs})")
    arguments = parser.parse_args()
    confine_to_two_cores()
    try:
        for part in [arguments.only] if arguments.only else parts:
            measure(part, arguments.runs)
    except (BenchError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"bench: {error}")
