"""Make the inputs of programs.py in the current folder, from a fixed seed."""

import subprocess
from pathlib import Path

import numpy as np

rng = np.random.default_rng(1)


def shell(command: str) -> None:
    subprocess.run(command, shell=True, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def text() -> None:
    words = np.array(["".join(rng.choice(list("etaoinshrdlucmfw"), rng.integers(2, 10))) for _ in range(20_000)])
    Path("text").write_text("".join(" ".join(row) + "\n" for row in words[rng.integers(0, len(words), (2_500_000, 6))]))


def video() -> None:
    """Moving patterns with grain, 1280 x 720, and one large still."""
    y, x = np.mgrid[:720, :1280]
    with open("video.y4m", "wb") as out:
        out.write(b"YUV4MPEG2 W1280 H720 F30:1 Ip A1:1 C420jpeg\n")
        for t in range(150):
            luma = 128 + 60 * np.sin((x + 5 * t) / 37) * np.cos((y - 3 * t) / 23) + 40 * np.sin((x * y / 900 + t) / 9)
            luma = (luma + rng.normal(0, 3, luma.shape)).clip(0, 255).astype(np.uint8)
            out.write(b"FRAME\n" + luma.tobytes() + luma[::2, ::2].tobytes() + luma[::-2, ::2].tobytes())
    Path("still.ppm").write_bytes(b"P6 3840 2880 255\n" + np.tile(luma[:, :, None], (4, 3, 3)).tobytes())


def genome() -> None:
    bases = np.frombuffer(b"ACGT", np.uint8)
    reference = rng.choice(bases, 20_000_000)
    Path("genome.fa").write_bytes(b">chr1\n" + b"\n".join(r.tobytes() for r in reference.reshape(-1, 80)) + b"\n")
    for name, count, length, errors in ("short.fq", 100_000, 150, 0.01), ("long.fq", 6_000, 8_000, 0.06):
        with open(name, "wb") as out:
            for i, start in enumerate(rng.integers(0, len(reference) - length, count)):
                read = np.where(
                    rng.random(length) < errors, rng.choice(bases, length), reference[start : start + length]
                )
                out.write(b"@r%d\n%s\n+\n%s\n" % (i, read.tobytes(), b"I" * length))
    shell("bwa index genome.fa && bwa mem -t2 genome.fa short.fq > short.sam")
    shell("(cat short.sam; for i in $(seq 9); do grep -v ^@ short.sam; done) | samtools view -b -o unsorted.bam")


def water() -> None:
    Path("water.top").write_text(
        '#include "oplsaa.ff/forcefield.itp"\n#include "oplsaa.ff/spce.itp"\n[ system ]\nwater\n[ molecules ]\n'
    )
    Path("water.mdp").write_text(
        "nsteps=250\ndt=0.001\ncoulombtype=PME\ngen-vel=yes\ngen-seed=1\nconstraints=h-bonds\n"
    )
    shell("gmx -nobackup solvate -cs spc216.gro -box 5.586 -o water.gro -p water.top")
    shell("gmx -nobackup grompp -f water.mdp -c water.gro -p water.top -o water.tpr -maxwarn 3")


def scene() -> None:
    balls = "".join(
        f"sphere {{<{x:.2f},{y:.2f},{z:.2f}>, .4 pigment {{rgbf <{r:.2f},.5,.7,.5>}}"
        " finish {reflection .4 phong 1}}\n"
        for x, y, z, r in rng.random((300, 4)) * [12, 4, 12, 1] - [6, 0, 0, 0]
    )
    Path("scene.pov").write_text(
        "#version 3.7; global_settings {assumed_gamma 1} camera {location <0,4,-7> look_at <0,1,4>}\n"
        "light_source {<9,20,-9> 1 area_light 2*x, 2*z, 3, 3} plane {y, -.5 pigment {checker rgb 0 rgb 1}}\n" + balls
    )


def documents() -> None:
    """From the text: a folder of files, and a scanned page. And some pages of drawings."""
    lines = Path("text").read_text().splitlines(keepends=True)
    Path("chapters").mkdir(exist_ok=True)
    for number in range(200):
        Path(f"chapters/{number}").write_text("".join(lines[number::50]))
    shown = "".join(f"60 {740 - 16 * row} moveto ({line.strip()}) show\n" for row, line in enumerate(lines[:44]))
    Path("page.ps").write_text(f"%!\n/Times-Roman 13 selectfont\n{shown}showpage\n")
    shell("gs -q -sDEVICE=pnggray -r300 -o page.png page.ps")
    discs = "".join(
        f"{r:.2f} {g:.2f} .5 setrgbcolor {x * 600:.0f} {y * 780:.0f} 40 0 360 arc fill\n"
        for r, g, x, y in rng.random((3000, 4))
    )
    Path("discs.ps").write_text("%!\n" + f"{discs}showpage\n" * 4)


if __name__ == "__main__" and not Path("made").exists():
    for make in text, video, genome, water, scene, documents:
        make()
    Path("made").touch()
