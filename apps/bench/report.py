"""The tables and the plot of docs/performance.md."""

import json
import platform
import re
import sys
from pathlib import Path
from typing import TypedDict

from workloads import ROOT, WORKLOADS, Way

PAGE = ROOT / "docs" / "performance.md"
PLOT = PAGE.with_suffix(".svg")
RESULTS = PAGE.with_suffix(".json")


class Row(TypedDict):
    runs: int
    machine: str
    seconds: dict[str, float]  # medians, by the name of the way


def describe_machine() -> str:
    model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    kernel = ".".join(platform.release().split(".")[:2])
    return f"two cores of {model[1] if model else platform.machine()}, Linux {kernel}"


def markdown_table(header: list[str], lines: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines])


def tables(rows: dict[str, Row]) -> str:
    times = []
    for workload in (workload for workload in WORKLOADS if workload.name in rows):
        seconds = rows[workload.name]["seconds"]
        name = workload.name if workload.nodes == 2 else f"{workload.name} ({workload.nodes} nodes or ranks)"
        cells = [f"{seconds[way.name]:.3f}" if way.name in seconds else "" for way in Way]
        times.append([name, *cells, str(rows[workload.name]["runs"])])
    machines = "; ".join(sorted({row["machine"] for row in rows.values()}))
    return "\n\n".join(
        [
            f"Median seconds from start to exit, on {machines}.",
            markdown_table(["Program", *(way.value for way in Way), "Runs"], times),
        ]
    )


def draw(rows: dict[str, Row]) -> None:
    # Imported here because it is slow to load and only this function needs it.
    import matplotlib
    from matplotlib.figure import Figure

    baseline = Way.TWO_CORES.name
    names = [w.name for w in WORKLOADS if w.nodes == 2 and w.name in rows and baseline in rows[w.name]["seconds"]]
    ways = [way for way in Way if way != Way.TWO_CORES and any(way.name in rows[name]["seconds"] for name in names)]
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    width = 0.8 / max(len(ways), 1)
    for index, way in enumerate(ways):
        measured = [(place, rows[name]["seconds"]) for place, name in enumerate(names)]
        measured = [(place, seconds) for place, seconds in measured if way.name in seconds]
        places = [place + (index - (len(ways) - 1) / 2) * width for place, _ in measured]
        axes.bar(places, [seconds[baseline] / seconds[way.name] for _, seconds in measured], width, label=way.value)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set_xticks(range(len(names)), names, rotation=25, ha="right")
    axes.set_ylabel("Speed relative to native on 2 cores\n(higher is faster)")
    axes.legend(ncols=len(Way), frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dexrun"}):
        figure.savefig(PLOT, metadata={"Date": None})


def publish(new_rows: dict[str, Row]) -> None:
    rows: dict[str, Row] = (json.loads(RESULTS.read_text()) if RESULTS.exists() else {}) | new_rows
    RESULTS.write_text(json.dumps(rows, indent=1, sort_keys=True) + "\n")
    draw(rows)
    replace_part(PAGE, "results", f"{tables(rows)}\n\n![Speed of each program and way of running it]({PLOT.name})")


def replace_part(page: Path, part: str, text: str) -> None:
    begin, end = (f"<!-- bench {part}: {edge} -->" for edge in ("begin", "end"))
    before, _, rest = page.read_text().partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        sys.exit(f"bench: {page} has no place for these results; add the lines {begin} and {end}\n{text}")
    page.write_text(f"{before}{begin}\n{text}\n{end}{after}")
