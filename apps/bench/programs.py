"""Other people's programs, as Debian and PyPI package them, and the making of their inputs."""

import shlex
import subprocess
from dataclasses import dataclass

from workloads import DATA, ROOT

BENCH = ROOT / "apps" / "bench"
INPUTS = DATA / "programs"
PYTHON = INPUTS / "venv" / "bin" / "python"


@dataclass(frozen=True)
class Program:
    name: str
    work: str
    command: str
    # Whether every run with the same number of threads prints the same.
    is_repeatable: bool = True
    # No rule or constant of dexrun was chosen with it in view.
    is_held_out: bool = False

    def words(self, threads: int) -> list[str]:
        values = {"threads": threads, "inputs": INPUTS, "python": PYTHON, "libraries": BENCH / "libraries.py"}
        variables = [f"{name}={threads}" for name in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS")]
        return ["env", *variables, *(word.format_map(values) for word in shlex.split(self.command))]


def library(job: str) -> str:
    return f"{{python}} {{libraries}} {job} {{threads}}"


PROGRAMS = [
    Program(
        "x264",
        "video encoding",
        "x264 --quiet --no-progress --threads {threads} --preset medium -o out.264 {inputs}/video.y4m",
        is_repeatable=False,
    ),
    Program(
        "x265",
        "video encoding",
        "x265 --log-level none --no-progress --pools {threads} --preset veryfast --frames 80 -o out.265"
        " {inputs}/video.y4m",
        is_repeatable=False,
    ),
    Program("graphicsmagick", "image filters", "gm convert {inputs}/still.ppm -blur 0x6 -rotate 7 -resize 70% ppm:-"),
    Program("sort", "sorting text", "env LC_ALL=C sort --parallel={threads} -S 1G {inputs}/text"),
    Program("xz", "compression", "xz -T{threads} -0 -c {inputs}/text"),
    Program("pigz", "compression", "pigz -p {threads} -n -c {inputs}/text"),
    Program("bwa", "aligning short reads", "bwa mem -t {threads} -K 10000000 {inputs}/genome.fa {inputs}/short.fq"),
    Program(
        "minimap2", "aligning long reads", "minimap2 -t {threads} -c -x map-ont {inputs}/genome.fa {inputs}/long.fq"
    ),
    Program(
        "samtools",
        "sorting alignments",
        "samtools sort -@ {threads} -o sorted.bam {inputs}/unsorted.bam",
        is_repeatable=False,
    ),
    Program("primecount", "counting primes", "primecount 3e15 -t {threads}"),
    Program(
        "povray",
        "ray tracing",
        "povray +I{inputs}/scene.pov +W400 +H300 +WT{threads} -D -V +Oscene.png",
        is_repeatable=False,
    ),
    Program("stockfish", "chess", "/usr/games/stockfish bench 64 {threads} 60000 default nodes", is_repeatable=False),
    Program(
        "gromacs",
        "molecular dynamics",
        "gmx mdrun -ntmpi 1 -ntomp {threads} -pin off -s {inputs}/water.tpr",
        is_repeatable=False,
    ),
    Program("numpy", "matrix product", library("matmul")),
    Program("forest", "scikit-learn's random forest", library("forest")),
    Program("kmeans", "scikit-learn's k-means", library("kmeans")),
    Program("lightgbm", "gradient boosting", library("lightgbm")),
    Program("duckdb", "SQL aggregation", library("duckdb")),
    Program(
        "par2",
        "error-correcting codes",
        "par2 create -q -q -t{threads} -r10 -B{inputs} out.par2 {inputs}/text",
        is_held_out=True,
    ),
    Program(
        "ripgrep",
        "searching files",
        r"rg -j {threads} -c '\b(\w{{3}}e\w*\s+){{3}}\w+[td]\b' {inputs}/chapters",
        is_repeatable=False,
        is_held_out=True,
    ),
    Program(
        "ghostscript",
        "rendering pages",
        "gs -q -dBATCH -dNOPAUSE -sDEVICE=ppmraw -r900 -dMaxBitmap=0 -dNumRenderingThreads={threads} -o /dev/null"
        " {inputs}/discs.ps",
        is_held_out=True,
    ),
    Program("tesseract", "reading scanned text", "tesseract {inputs}/page.png -", is_held_out=True),
    Program("faiss", "vector search", library("faiss"), is_held_out=True),
    Program("fft", "SciPy's Fourier transform", library("fft"), is_held_out=True),
    Program("argon2", "key derivation", library("argon2"), is_held_out=True),
]


def prepare() -> None:
    """Installs the Python libraries and makes the inputs, as far as that has not been done."""
    INPUTS.mkdir(parents=True, exist_ok=True)
    if not PYTHON.exists():
        subprocess.run(["/usr/bin/python3", "-m", "venv", PYTHON.parents[1]], check=True)
    subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", "--requirement", BENCH / "requirements.txt"], check=True)
    subprocess.run([PYTHON, BENCH / "inputs.py"], cwd=INPUTS, check=True)
