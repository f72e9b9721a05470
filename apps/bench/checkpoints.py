"""Measure what checkpoints cost, and write that into docs/performance.md."""

import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from comparison import compare, measure_parts
from report import describe_machine, markdown_table, replace_part
from run import BenchError
from workloads import DEXRUN, ROOT, WORKLOADS, Way

PAGE = ROOT / "docs" / "performance.md"
# For each line of input it changes that percentage of the pages of 1 GiB, in one piece.
HOLDER = """
import os, sys
memory = bytearray(os.urandom(1 << 20)) * 1024
for turn, line in enumerate(sys.stdin):
    for offset in range(0, len(memory) * int(line) // 100, 4096):
        memory[offset] ^= 1 << turn
    print(flush=True)
"""
CHANGES = {"First checkpoint": 0, "Then 10% changed": 10, "Then 1% changed": 1, "Then nothing changed": 0}
GIBIBYTE = ["dd", "if=/dev/zero", "of=out", "iflag=count_bytes", "count=1G", "conv=notrunc", "status=none"]
SMALL_FILES = "for n in range(100_000):\n    with open(f'out/{n}', 'wb') as file: file.write(bytes(100))"
# A virtual machine's host may have taken free memory back, which makes the first to use it several times slower.
WARM_UP = "dd if=/dev/zero of=warm bs=1M count=2048 status=none && rm warm"
# How to prepare for each job, and its command.
CHANGERS = {
    "Writing 1 GiB in sequence, 1 MiB at a time": ("true", [*GIBIBYTE, "bs=1M"]),
    "The same, 64 KiB at a time": ("true", [*GIBIBYTE, "bs=64K"]),
    "The same, 4 KiB at a time": ("true", [*GIBIBYTE, "bs=4K"]),
    "Overwriting 1 GiB, 64 KiB at a time": (" ".join([*GIBIBYTE, "bs=1M"]), [*GIBIBYTE, "bs=64K"]),
    "Making 100,000 files of 100 bytes": ("mkdir out", [sys.executable, "-c", SMALL_FILES]),
    "A script of 500 short children": ("true", ["sh", "-c", "for n in $(seq 500); do /bin/echo $n >>out; done"]),
}
LAYOUTS = {"one node": ["-n", "1"], "two nodes": ["-n", "2", "--node-memory", "600M"]}


def time_dd(folder: Path) -> float:
    started = time.monotonic()
    subprocess.run(
        ["dd", "if=/dev/zero", f"of={folder}/dd", "bs=1M", "count=1024", "conv=fsync", "status=none"], check=True
    )
    seconds = time.monotonic() - started
    (folder / "dd").unlink()
    return seconds


def time_checkpoints(folder: Path, layout: list[str]) -> list[float]:
    options = ["--quiet", "--checkpoint", str(folder / "saved"), "--checkpoint-on", "USR1"]
    command, pipe = [DEXRUN, *layout, *options, sys.executable, "-c", HOLDER], subprocess.PIPE
    times = []
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as job:
        assert job.stdin and job.stdout and job.stderr
        for percentage in CHANGES.values():
            print(percentage, file=job.stdin, flush=True)
            job.stdout.readline()
            started = time.monotonic()
            job.send_signal(signal.SIGUSR1)
            if "took checkpoint" not in (line := job.stderr.readline()):
                raise BenchError(f"dexrun said {line!r}")
            times.append(time.monotonic() - started)
    return times


def writing(folder: Path, runs: int) -> str:
    samples = [
        [time_dd(folder), *(it for layout in LAYOUTS.values() for it in time_checkpoints(folder, layout))]
        for _ in range(runs)
    ]
    names = ["`dd conv=fsync` of 1 GiB", *(f"{change}, {layout}" for layout in LAYOUTS for change in CHANGES)]
    medians = [statistics.median(column) for column in zip(*samples, strict=True)]
    lines = [[name, f"{median:.3f}", f"{median / medians[0]:.2f}"] for name, median in zip(names, medians, strict=True)]
    return markdown_table([f"Median of {runs} runs", "Seconds", "Ratio"], lines)


def running(folder: Path, runs: int) -> str:
    dexrun, *rest = next(workload for workload in WORKLOADS if workload.name == "kmeans").words(Way.SHM)
    saving = [dexrun, "--checkpoint", str(folder / "saved")]
    commands = {
        "k-means on 2 nodes": [dexrun, *rest],
        "with `--checkpoint`, before the first is due": [*saving, *rest],
        "with `--checkpoint-every 1s`": [*saving, "--checkpoint-every", "1s", *rest],
    }
    return compare(commands, runs)


def logging(folder: Path, runs: int) -> str:
    """Each job starts from the same files, which are synced, and ends well."""
    lines = []
    for name, (prepare, command) in CHANGERS.items():
        times: dict[bool, list[float]] = {False: [], True: []}
        for run in range(runs):
            for logs in [False, True][:: 1 if run % 2 else -1]:
                subprocess.run(f"rm -rf out && {prepare} && sync && {WARM_UP}", shell=True, cwd=folder, check=True)
                options = ["--quiet", "-n", "2", *(["--checkpoint", "saved"] if logs else [])]
                started = time.monotonic()
                subprocess.run([DEXRUN, *options, *command], cwd=folder, stdin=subprocess.DEVNULL, check=True)
                times[logs].append(time.monotonic() - started)
        without, logged = (statistics.median(seconds) for seconds in times.values())
        lines.append([name, f"{without:.2f}", f"{logged:.2f}", f"{logged / without:.2f}"])
    return markdown_table([f"Median of {runs} runs", "Seconds without", "With `--checkpoint`", "Ratio"], lines)


PARTS = {part.__name__: part for part in (writing, running, logging)}


def measure(part: str, runs: int) -> None:
    # /tmp may be in memory.
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as folder:
        results = PARTS[part](Path(folder), runs)
    print(results, end="\n\n", flush=True)
    replace_part(PAGE, f"checkpoints {part}", f"{results}\n\nMeasured on {describe_machine()}.")


if __name__ == "__main__":
    measure_parts(__doc__, PARTS, 9, measure)
