"""Measure what other people's programs gain from a second node, and write it into docs/performance.md and the README.

A program's gain is its native time with one thread on one core, over its time with two threads on two nodes of one
core each. The control is one node of two cores. The ways of running a program take turns. Rows that are not selected
keep their earlier results.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys

import report
from comparison import take_turns
from link import two_hosts
from programs import PROGRAMS, Program, prepare
from run import BenchError, confine_to_two_cores
from workloads import DEXRUN, ROOT

RESULTS = ROOT / "docs" / "gains.json"
TIMEOUT = 120
ONE_CORE, TWO_CORES, CONTROL, SHM, LINK = "one core", "two cores", "control", "shm", "link"


def measure(program: Program, launchers: dict[str, list[str]], runs: int) -> report.Row:
    print(program.name, file=sys.stderr, flush=True)
    commands = {way: launcher + program.words(1 if way == ONE_CORE else 2) for way, launcher in launchers.items()}
    seconds, digests = take_turns(commands, runs, TIMEOUT)
    if program.is_repeatable and len({digest for way in digests if way != ONE_CORE for digest in digests[way]}) > 1:
        raise BenchError(f"the output of {program.name} differs from the native one")
    medians = {way: round(median, 3) for way, median in seconds.items()}
    return report.Row(runs=runs, machine=report.describe_machine(), seconds=medians)


def gain(row: report.Row, way: str) -> float | None:
    return row["seconds"][ONE_CORE] / row["seconds"][way] if way in row["seconds"] else None


def second_nodes_gain(row: report.Row) -> float:
    """Without what dexrun gives a program on one node too, as its allocator and huge pages may."""
    seconds = row["seconds"]
    return seconds[ONE_CORE] / seconds[SHM] * min(1, seconds[CONTROL] / seconds[TWO_CORES])


def figure(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def mean_gain(rows: list[report.Row], way: str) -> float | None:
    gains = [value for row in rows if (value := gain(row, way))]
    return statistics.geometric_mean(gains) if gains else None


def table(rows: dict[str, report.Row]) -> str:
    ways, lines = (TWO_CORES, CONTROL, SHM, LINK), []
    for title, is_held_out in ("**Geometric mean**", False), ("**Geometric mean, held out**", True):
        programs = [program for program in PROGRAMS if program.name in rows and program.is_held_out == is_held_out]
        for program in programs:
            row = rows[program.name]
            gains = [figure(gain(row, way)) for way in ways]
            lines.append([program.name, program.work, figure(row["seconds"][ONE_CORE]), *gains, str(row["runs"])])
        if programs:
            means = [figure(mean_gain([rows[program.name] for program in programs], way)) for way in ways]
            lines.append([title, "", "", *means, ""])
    header = ["Program", "Work", "1 core, s", "Native, 2 cores", "Control", "Shm", "Link", "Runs"]
    machines = "; ".join(sorted({row["machine"] for row in rows.values()}))
    return f"Medians, on {machines}.\n\n{report.markdown_table(header, lines)}"


def summary(rows: dict[str, report.Row]) -> str:
    """Every program, in three bands by what the second node gives it on shm."""
    ranked = sorted(((round(second_nodes_gain(row), 2), name) for name, row in rows.items()), reverse=True)
    bands = ("Faster", 1.1, float("inf")), ("About the same", 0.9, 1.1), ("Slower", 0, 0.9)
    lines = [
        [title, ", ".join(f"{name} {value:.2f}" for value, name in ranked if low <= value < high) or "none"]
        for title, low, high in bands
    ]
    return report.markdown_table(["On two nodes", "Program and gain"], lines)


def publish(new_rows: dict[str, report.Row]) -> None:
    rows: dict[str, report.Row] = (json.loads(RESULTS.read_text()) if RESULTS.exists() else {}) | new_rows
    RESULTS.write_text(json.dumps(rows, indent=1, sort_keys=True) + "\n")
    report.replace_part(report.PAGE, "gains", table(rows))
    report.replace_part(ROOT / "README.md", "gains", summary(rows))


def parse_arguments() -> argparse.Namespace:
    names = [program.name for program in PROGRAMS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(names)} (default: all)")
    parser.add_argument("--runs", type=int, default=3, choices=range(1, 100), metavar="N", help="(default: 3)")
    parser.add_argument("--no-link", action="store_true", help="leave out the link, which needs root")
    parser.add_argument("--no-write", action="store_true", help="only print the results")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(names):
        parser.error(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    if not arguments.no_link and os.geteuid() != 0:
        parser.error("the link between network namespaces needs root; run this as root, or give --no-link")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    prepare()
    confine_to_two_cores()
    launchers = {
        TWO_CORES: [],
        ONE_CORE: ["taskset", "-c", str(min(os.sched_getaffinity(0)))],
        CONTROL: [DEXRUN, "-n", "1", "--"],
        SHM: [DEXRUN, "-n", "2", "--cpus-per-node", "1", "--"],
    }
    rows: dict[str, report.Row] = {}
    failed = False
    with contextlib.ExitStack() as cleanup:
        if not arguments.no_link:
            launchers[LINK] = cleanup.enter_context(two_hosts())
        for program in (program for program in PROGRAMS if program.name in arguments.rows or not arguments.rows):
            try:
                rows[program.name] = measure(program, launchers, arguments.runs)
            except BenchError as error:
                print(f"\nbench: {error}", file=sys.stderr)
                failed = True
    print(table(rows))
    if rows and not arguments.no_write:
        publish(rows)
    return int(failed)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"bench: {error}")
