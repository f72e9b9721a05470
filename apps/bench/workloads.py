"""Our own programs, and the ways of running them."""

import os
import random
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "target" / "bench-data"
DEXRUN = os.environ.get("DEXRUN", str(ROOT / "target" / "release" / "dexrun"))
MEBIBYTE = 1 << 20


class Way(Enum):
    ONE_CORE = "native, 1 core"
    TWO_CORES = "native, 2 cores"
    ONE_NODE = "1 node, 2 cores"
    SHM = "2 nodes, shm"
    TCP = "2 nodes, tcp"
    MPI = "MPI, 2 ranks"


@dataclass(frozen=True)
class Workload:
    name: str
    command: str
    mpi_program: str = ""
    nodes: int = 2
    placement: str = ""

    def ways(self) -> list[Way]:
        return [way for way in Way if way != Way.MPI or self.mpi_program]

    def words(self, way: Way) -> list[str]:
        """The command line, for a caller that is confined to two cores."""
        program, *arguments = self.command.split()
        arguments = [str(input_file(word[1:])) if word.startswith("@") else word for word in arguments]
        if way == Way.MPI:
            launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", str(self.nodes)]
            return [*launcher, located(self.mpi_program), *arguments]
        split = [DEXRUN, "-n", str(self.nodes), "--cpus-per-node", "1"]
        split += ["--placement", self.placement] if self.placement else []
        launcher = {
            Way.ONE_CORE: ["taskset", "-c", str(min(os.sched_getaffinity(0)))],
            Way.TWO_CORES: [],
            Way.ONE_NODE: [DEXRUN, "-n", "1", "--cpus-per-node", "2"],
            Way.SHM: [*split, "--transport", "shm"],
            Way.TCP: [*split, "--transport", "tcp"],
        }[way]
        return [*launcher, located(program), *arguments]


def located(program: str) -> str:
    return str(ROOT / "target" / program) if "/" in program else program


def input_file(name: str) -> Path:
    """Seeded text whose size the name gives, such as `16MiB`; written on first use."""
    path = DATA / name
    size = int(name.removesuffix("MiB")) * MEBIBYTE
    if not path.exists() or path.stat().st_size != size:
        generator = random.Random(1)
        words = ["".join(generator.choices("etaoinshrdlucmfw", k=generator.randint(2, 9))) for _ in range(5000)]
        # Longer than any window of the compressors below, so that they find no repeats.
        block = " ".join(generator.choices(words, k=3 * MEBIBYTE)).encode()[: 16 * MEBIBYTE]
        DATA.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            for offset in range(0, size, len(block)):
                file.write(block[: size - offset])
    return path


WORKLOADS = [
    Workload(
        "kmeans",
        "apps/kmeans --points 1000000 --dimensions 16 --clusters 64 --rounds 10",
        mpi_program="apps/kmeans-mpi",
    ),
    Workload("blackscholes", "apps/blackscholes"),
    Workload("stringmatch", "apps/stringmatch @64MiB state thorn literal domain"),
    Workload("matmul", "apps/matmul"),
    Workload("stencil", "apps/stencil", mpi_program="apps/stencil-mpi"),
    Workload("pigz", "pigz -p 2 -n -c @32MiB"),
    Workload("xz", "xz -T2 -1 --block-size=1MiB -c @10MiB"),
    Workload("zstd", "zstd -T2 -9 -B4MiB -c @32MiB"),
    Workload("pagerank", "release/pagerank"),
    Workload("counter", "apps/counter --threads 2"),
    Workload("falsesharing", "apps/falsesharing --threads 2"),
    # One thread on each node, so the slower node sets the time.
    Workload("clock", "apps/clockloop --threads 2", placement="spread"),
    Workload("read", "apps/readfile --passes 20 @1024MiB"),
    Workload("start", "true", mpi_program="true", nodes=4),
]
