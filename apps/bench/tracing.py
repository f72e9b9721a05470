"""Measure what tracing costs, k-means' message mix, and the example of docs/tracing.md, and write them there."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

from comparison import compare, measure_parts
from report import describe_machine, markdown_table, replace_part
from run import BenchError
from workloads import DEXRUN, ROOT, WORKLOADS, Way

PAGE = ROOT / "docs" / "tracing.md"
DEXTRACE = str(ROOT / "target" / "release" / "dextrace")
SYNTHETIC = str(ROOT / "target" / "release" / "examples" / "synthetic")
SLOW_LOOP = "    for (long i = mine.begin; i < mine.end; i++) slot->sum += random_bits(0, i);\n"
FIXED_LOOP = f"    uint64_t sum = 0;\n{SLOW_LOOP.replace('slot->sum', 'sum')}    slot->sum = sum;\n"


def kmeans(*options: str) -> list[str]:
    dexrun, *rest = next(workload for workload in WORKLOADS if workload.name == "kmeans").words(Way.SHM)
    return [dexrun, *options, *rest]


def overhead(folder: Path, runs: int) -> str:
    trace = folder / "kmeans.trace"
    table = compare({"k-means on 2 nodes": kmeans(), "with `--trace`": kmeans("--trace", str(trace))}, runs)
    report = subprocess.run([DEXTRACE, "report", trace], check=True, capture_output=True, text=True).stdout
    events, mix = (re.findall(pattern, report)[0] for pattern in (r"(\d+) events", r"\S+ of messages are .*"))
    return (
        f"{table}\n\nThe last trace has {events} events in {trace.stat().st_size / int(events):.1f} bytes each. {mix}"
    )


def example(folder: Path, runs: int) -> str:
    apps = ROOT / "apps"
    source = (apps / "falsesharing" / "main.c").read_text()
    if SLOW_LOOP not in source:
        raise BenchError("apps/falsesharing has changed; update the example here and in docs/tracing.md")
    commands = {}
    for name, text in {"before": source, "after": source.replace(SLOW_LOOP, FIXED_LOOP)}.items():
        (folder / "main.c").write_text(text)
        sources = [folder / "main.c", *(apps / "common").glob("*.c")]
        subprocess.run(["cc", "-O2", "-pthread", "-I", apps / "common", "-o", folder / name, *sources], check=True)
        commands[name] = [DEXRUN, "-n", "2", "--placement", "spread", str(folder / name), "--threads", "2"]
    return compare(commands, runs)


def scaling(folder: Path, _runs: int) -> str:
    lines = []
    for events in 1_000_000, 3_000_000, 10_000_000:
        trace = folder / "synthetic.trace"
        with trace.open("wb") as file:
            subprocess.run([SYNTHETIC, str(events)], stdout=file, check=True)
        child = subprocess.Popen([DEXTRACE, "report", "--html", trace], stdout=subprocess.DEVNULL)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode != 0:
            raise BenchError("dextrace report failed")
        lines.append([f"{events:,}", f"{usage.ru_utime + usage.ru_stime:.2f}", f"{usage.ru_maxrss * 1024 / 1e6:.0f}"])
    return markdown_table(["Events", "CPU seconds", "Peak MB"], lines)


PARTS = {part.__name__: part for part in (overhead, example, scaling)}


def measure(part: str, runs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = PARTS[part](Path(folder), runs)
    print(results, end="\n\n", flush=True)
    machine = f"{describe_machine()}, at a load average of {os.getloadavg()[0]:.1f}"
    replace_part(PAGE, part, f"{results}\n\nMeasured on {machine}.")


if __name__ == "__main__":
    measure_parts(__doc__, PARTS, 11, measure)
