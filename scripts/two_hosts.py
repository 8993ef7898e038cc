"""Both statistics and a batch across two hosts over TCP, one of which is then killed.

    sudo .venv/bin/python scripts/two_hosts.py

The hosts are network namespaces that this script makes and removes, joined only to each other.
It needs root, iproute2 and Open MPI. It prints the bytes that cross between the hosts.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Iterator

import numpy as np
from astropy.table import Table

from beyondyamamoto import results

ADDRESSES = ("192.0.2.1", "192.0.2.2")  # reserved for examples, and routed nowhere
NAMESPACES = tuple(f"beyondyamamoto-{os.getpid()}-{number}" for number in (0, 1))
RANKS_PER_HOST = 1
MOCKS = 12
SAME = 1e-7  # of the largest multipole
PATIENCE = 120  # seconds
CELLS = 96
POWER = f"power --nmesh {CELLS} --boxpad 0.1 --area 1000 --dk 0.02".split()
JOBS = {
    "order 2": POWER,
    "exact bisector": [*POWER, "--order", "exact"],
    "exact midpoint": [*POWER, "--order", "exact", "--los", "midpoint"],
    "correlation function": "correlation --rmin 10 --rmax 100 --bins 9 --cellsize 5".split(),
}
# In place of ssh: mpirun gives this an address and a command.
AGENT = """#!/bin/sh
exec ip netns exec {namespace} unshare --uts sh -c "hostname second; $(shift; echo "$@")"
"""


def ip(*words: str) -> str:
    return subprocess.check_output(["ip", *words], text=True)


def processes_of(namespace: str) -> list[int]:
    return [int(word) for word in ip("netns", "pids", namespace).split()]


def kill_host(namespace: str) -> None:
    for process in processes_of(namespace):
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)


@contextmanager
def two_hosts() -> Iterator[None]:
    with ExitStack() as cleanup:
        for namespace in NAMESPACES:
            ip("netns", "add", namespace)
            cleanup.callback(ip, "netns", "delete", namespace)
            cleanup.callback(kill_host, namespace)
        first, second = NAMESPACES
        ip("-n", first, "link", "add", "wire", "type", "veth", "peer", "wire", "netns", second)
        for namespace, address in zip(NAMESPACES, ADDRESSES):
            ip("-n", namespace, "address", "add", f"{address}/24", "dev", "wire")
            for device in ("lo", "wire"):
                ip("-n", namespace, "link", "set", device, "up")
        Path("agent").write_text(AGENT.format(namespace=second))
        Path("agent").chmod(0o755)
        yield


def bytes_on_wire() -> int:
    (link,) = json.loads(ip("-n", NAMESPACES[0], "-json", "-stats", "link", "show", "wire"))
    return link["stats64"]["rx"]["bytes"] + link["stats64"]["tx"]["bytes"]


def start(hosts: int, *arguments: str) -> subprocess.Popen:
    """The command on the first so many hosts, with the same number of ranks either way."""
    slots = 2 * RANKS_PER_HOST // hosts
    mpirun = ["mpirun", "--allow-run-as-root", "--bind-to", "none"]
    mpirun += ["--host", ",".join(f"{address}:{slots}" for address in ADDRESSES[:hosts])]
    for name, value in {
        "plm_rsh_agent": Path("agent").resolve(),
        "pml": "ob1",
        "btl": "self,vader,tcp",
    }.items():
        mpirun += ["--mca", name, str(value)]
    command = [
        "ip",
        "netns",
        "exec",
        NAMESPACES[0],
        *mpirun,
        sys.executable,
        "-m",
        "beyondyamamoto",
    ]
    return subprocess.Popen(
        [*command, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def finish(job: subprocess.Popen) -> str:
    output, _ = job.communicate()
    if job.returncode:
        sys.exit(output)
    return output


def write_catalog(name: str, seed: int, count: int) -> str:
    rng = np.random.default_rng(seed)
    ra, dec = rng.uniform([170, -16], [202, 16], (count, 2)).T
    Table({"RA": ra, "DEC": dec, "Z": np.cbrt(rng.uniform(0.15**3, 0.3**3, count))}).write(name)
    return name


def difference(one: str, two: str) -> float:
    """The largest between any two results of one name in two folders."""
    largest = 0.0
    for path in Path(one).glob("mock*.json"):
        a, b = (
            results.multipoles(results.read(Path(folder, path.name)), False)
            for folder in (one, two)
        )
        values, others = (np.array(list(curves.values.values())) for curves in (a, b))
        largest = max(largest, np.nanmax(abs(values - others)) / np.nanmax(abs(values)))
    if not largest < SAME:
        sys.exit(f"{one} and {two} differ by {largest:.1e}")
    return largest


def main() -> None:
    mocks = [write_catalog(f"mock{seed:02}.fits", seed, 10000) for seed in range(MOCKS)]
    randoms = ["--randoms", write_catalog("randoms.fits", MOCKS, 100000)]
    report = finish(start(2, "check"))
    if "on second" not in report:
        sys.exit(f"the ranks are not on two hosts:\n{report}")
    print(report)
    for number, (label, job) in enumerate(JOBS.items()):
        finish(start(1, *job, "--data", mocks[0], *randoms, "-o", f"one{number}"))
        before = bytes_on_wire()
        finish(start(2, *job, "--data", mocks[0], *randoms, "-o", f"two{number}"))
        sent = bytes_on_wire() - before
        line = f"{label}: differs from one host by {difference(f'one{number}', f'two{number}'):.0e}"
        line += f"; {sent / 1e6:.0f} MB crossed"
        print(
            line + (f", {sent / CELLS**3:.0f} bytes a cell" if job[0] == "power" else ""),
            flush=True,
        )

    batch = [*POWER, "--data", *mocks, *randoms, "-o"]
    finish(start(1, *batch, "unbroken"))
    victim = start(2, *batch, "killed")
    while victim.poll() is None and not Path("killed/mock02.json").exists():
        time.sleep(0.01)
    kill_host(NAMESPACES[1])
    killed_at = time.monotonic()
    victim.communicate(timeout=PATIENCE)
    while processes_of(NAMESPACES[0]) and time.monotonic() < killed_at + PATIENCE:
        time.sleep(0.1)
    waited = time.monotonic() - killed_at
    done = len(list(Path("killed").glob("mock*.json")))
    if not victim.returncode or processes_of(NAMESPACES[0]) or not 0 < done < MOCKS:
        sys.exit(f"the job did not end as it should: status {victim.returncode}, {done} results")
    difference("killed", "unbroken")
    print(f"a host was killed: the job ended in {waited:.0f} s, with {done} whole results")
    finish(start(2, *batch, "killed"))
    print(f"a restart completed all {MOCKS}, to within {difference('unbroken', 'killed'):.0e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        with two_hosts():
            main()
