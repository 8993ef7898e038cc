import gc
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from stored import Stored

from beyondyamamoto.accuracy import Accuracy

# Shrinking a failure of a test that measures takes many minutes.
settings.register_profile(
    "seeded",
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--make-oracles", action="store_true", help="see scripts/oracles")
    parser.addoption("--full-accuracy", action="store_true", help="see the fixture light")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark tests by their fixtures, and put the slowest files first, to balance the workers."""
    for item in items:
        if "mpirun" in item.fixturenames:
            item.add_marker(pytest.mark.starts_ranks)
        if "stored" in item.fixturenames:
            item.add_marker(pytest.mark.has_oracle)
        if "light" in item.fixturenames:
            item.add_marker(pytest.mark.light)
    slowest = ("test_pair_integrals.py", "test_constraints.py", "test_scatter.py", "test_traces.py")
    items.sort(key=lambda item: (*slowest, item.path.name).index(item.path.name))


def pytest_configure():
    """Importing the tests makes millions of objects and next to no garbage."""
    gc.disable()


def pytest_collection_finish():
    """nbodykit collects garbage each time it paints. Spare it the walk through every import."""
    gc.freeze()
    gc.enable()


@pytest.fixture
def stored(request):
    """Gives the values of a slow oracle without computing them. A test calls it once."""
    name = f"{request.path.parent.name} {request.node.name[len('test_') :]}"
    return Stored(name, request.config.getoption("--make-oracles"))


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    from mpi4py import MPI  # not at the top: processes started after MPI would inherit its settings

    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def accuracy():
    """Changes some fields of the `Accuracy` that is in use, for the rest of the test."""
    with ExitStack() as blocks:
        yield lambda **fields: blocks.enter_context(replace(Accuracy.current(), **fields))


@pytest.fixture
def light(accuracy, request):
    """About a sixth of the usual samples, for a test against an oracle.

    Their noise is two or three times the usual. This gives that factor, for a tolerance that the
    noise sets. With --full-accuracy the samples are the usual ones, and it gives 1.
    """
    if request.config.getoption("--full-accuracy"):
        return 1
    accuracy(pairs=1.5e6, oriented_pairs=3e5, overlap_pairs=2e6, cells=(12, 64))
    accuracy(centres=512, neighbours=24, innermost_ring=1e-3)
    return 3


@pytest.fixture
def rough(accuracy):
    """Tiny samples, for a test of what is done with a matrix or a covariance."""
    accuracy(pairs=2e5, oriented_pairs=3e4, overlap_pairs=5e5, cells=(6, 24), extra_degrees=4)
    accuracy(centres=16, neighbours=8, innermost_ring=0.03, ring_growth=0.5, cell_growth=0.5)
    accuracy(
        radial_step=2, shell_neighbours=2, variance_noise=3, trial_pairs=500, nodes=100, rays=2
    )


class Launcher:
    """Runs Python under mpirun."""

    def __init__(self):
        self.env = dict(
            os.environ,
            OMPI_MCA_rmaps_base_oversubscribe="1",
            PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
        )
        # Ranks may outnumber cores, so a waiting rank must give way and none may be tied to one.
        self.env.update(OMPI_MCA_mpi_yield_when_idle="1", OMPI_MCA_hwloc_base_binding_policy="none")
        if os.geteuid() == 0:
            self.env.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")

    def start(self, ranks, *arguments, cwd=None):
        command = ["mpirun", "-n", str(ranks), sys.executable, *map(str, arguments)]
        return subprocess.Popen(
            command,
            env=self.env,
            cwd=cwd,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def __call__(self, ranks, *arguments, cwd=None, status=0):
        """The output. The time limit only turns a hang into a failure."""
        process = self.start(ranks, *arguments, cwd=cwd)
        try:
            output = process.communicate(timeout=900)[0]
        finally:
            process.terminate()
        assert process.returncode == status, output
        return output


@pytest.fixture(scope="session")
def mpirun():
    return Launcher()
