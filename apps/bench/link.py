"""Two network namespaces with a core each, joined by a link of limited rate. Making them needs root."""

import contextlib
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from workloads import DEXRUN

RATE = "10gbit"
ADDRESSES = ("10.77.0.1", "10.77.0.2")


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)


@contextlib.contextmanager
def two_hosts() -> Iterator[list[str]]:
    """Gives the words that start a program under dexrun on both."""
    hosts = [f"dexbench{os.getpid()}{side}" for side in "ab"]
    cores = sorted(os.sched_getaffinity(0))
    enter = [f"ip netns exec {host} taskset -c {core}" for host, core in zip(hosts, cores, strict=False)]
    with contextlib.ExitStack() as cleanup:
        for host in hosts:
            run(f"ip netns add {host}")
            cleanup.callback(run, f"ip netns delete {host}")
        run(f"ip link add wire netns {hosts[0]} type veth peer name wire netns {hosts[1]}")
        for host, address in zip(hosts, ADDRESSES, strict=True):
            run(f"ip -n {host} address add {address}/24 dev wire")
            run(f"ip -n {host} link set wire up")
            run(f"ip -n {host} link set lo up")
            run(f"tc -n {host} qdisc add dev wire root tbf rate {RATE} burst 128kb latency 50ms")
        rsh = Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / "rsh"
        rsh.write_text(f'#!/bin/sh\nshift; exec {enter[1]} sh -c "$*"\n')
        rsh.chmod(0o755)
        options = ["--hosts", ",".join(ADDRESSES), "--transport", "tcp", "--rsh", shlex.quote(str(rsh))]
        yield [*enter[0].split(), DEXRUN, *options, "--"]
