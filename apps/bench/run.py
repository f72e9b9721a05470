"""Time programs natively, under dexrun and with MPI, and write the results into docs/performance.md.

The ways of running a program take turns, so that a noisy moment harms all alike. Every output is compared with
the native one. Rows that are not selected keep their earlier results.
"""

import argparse
import hashlib
import os
import shlex
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time

import report
from workloads import WORKLOADS, Way, Workload


class BenchError(Exception):
    pass


def timed_run(words: list[str], timeout: float) -> tuple[float, str]:
    """The seconds that a command takes, and a digest of its output."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        try:
            child = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, start_new_session=True
            )
        except OSError as error:
            raise BenchError(f"cannot run {words[0]}: {error.strerror}; `make bench` builds it") from error
        # Popen.wait polls when it is given a timeout, which would blur short times.
        watchdog = threading.Timer(timeout, os.killpg, (child.pid, signal.SIGKILL))
        watchdog.start()
        try:
            status = child.wait()
        finally:
            watchdog.cancel()
            if child.returncode is None:
                os.killpg(child.pid, signal.SIGKILL)
        seconds = time.perf_counter() - start
        if status != 0:
            errors.seek(0)
            what = f"took over {timeout:g} s (see --timeout)" if seconds >= timeout else f"ended with status {status}"
            raise BenchError(f"{shlex.join(words)} {what}\n{errors.read().decode(errors='replace')}".strip())
        output.seek(0)
        return seconds, hashlib.sha256(output.read()).hexdigest()


def measure(workload: Workload, ways: list[Way], runs: int, timeout: float) -> report.Row:
    # This run also brings the input into the page cache.
    _, expected = timed_run(workload.words(Way.TWO_CORES), timeout)
    times: dict[Way, list[float]] = {way: [] for way in ways}
    for run in range(runs):
        print(f"{workload.name} {run + 1}/{runs}:", end="", file=sys.stderr, flush=True)
        first = run % len(ways)
        for way in ways[first:] + ways[:first]:
            seconds, digest = timed_run(workload.words(way), timeout)
            if digest != expected:
                raise BenchError(f"the output of {shlex.join(workload.words(way))} differs from the native one")
            times[way].append(seconds)
            print(f" {way.name.lower()} {seconds:.3f}", end="", file=sys.stderr, flush=True)
        print(file=sys.stderr)
    medians = {way.name: round(statistics.median(seconds), 4) for way, seconds in times.items()}
    return report.Row(runs=runs, machine=report.describe_machine(), seconds=medians)


def parse_arguments() -> argparse.Namespace:
    names = [workload.name for workload in WORKLOADS]
    ways = [way.name.lower() for way in Way]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(names)} (default: all)")
    parser.add_argument("--runs", type=int, default=5, help="runs to take the median of (default: 5)")
    parser.add_argument("--ways", default=",".join(ways), help="ways to run (default: %(default)s)")
    parser.add_argument("--timeout", type=float, default=120, help="seconds a run (default: 120)")
    parser.add_argument("--no-write", action="store_true", help="only print the results")
    arguments = parser.parse_args()
    arguments.ways = arguments.ways.split(",")
    for given, known in (arguments.rows, names), (arguments.ways, ways):
        if unknown := set(given) - set(known):
            parser.error(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    return arguments


def confine_to_two_cores() -> None:
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        sys.exit("bench: two cores are needed, and this process may use only one")
    os.sched_setaffinity(0, cores)


def main() -> int:
    arguments = parse_arguments()
    confine_to_two_cores()
    rows: dict[str, report.Row] = {}
    failed = False
    for workload in WORKLOADS:
        ways = [way for way in workload.ways() if way.name.lower() in arguments.ways]
        if not ways or (arguments.rows and workload.name not in arguments.rows):
            continue
        try:
            rows[workload.name] = measure(workload, ways, arguments.runs, arguments.timeout)
        except BenchError as error:
            print(f"\nbench: {error}", file=sys.stderr)
            failed = True
    print(report.tables(rows))
    if rows and not arguments.no_write:
        report.publish(rows)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
