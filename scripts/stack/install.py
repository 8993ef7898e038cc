"""Build a Python environment that has nbodykit. scripts/setup runs this.

    install.py ENVIRONMENT STACK

STACK is 'newest' or 'oldest', and names the file of versions beside this one. Each wheel is kept
as soon as it is compiled, so a second run resumes.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from sources import buildable, pins
from steps import LOG, SetupError, run, step, succeeds

HERE = Path(__file__).resolve().parent
# Those that have no wheels on the index, the slowest first.
COMPILED = ("pfft-python", "classylss", "Corrfunc", "pmesh", "bigfile", "mpsort", "kdcount")
BUILD_TOOLS = ("setuptools", "wheel", "Cython", "numpy", "unearth")
MPI_PROGRAMS = ("mpicc", "mpirun")
NAME_THE_LIBRARY = """
#include <mpi.h>
#include <stdio.h>
int main(void) {
    char name[MPI_MAX_LIBRARY_VERSION_STRING];
    int length;
    MPI_Get_library_version(name, &length);
    return puts(name) < 0;
}
"""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def install_system_packages(stack: str) -> None:
    """Whatever is not on the path yet, as a module or otherwise."""
    mpi = {"libopenmpi-dev": os.environ.get("MPICC", "mpicc")}
    if not shutil.which("srun"):
        mpi["openmpi-bin"] = "mpirun"
    if stack == "oldest":
        mpi = {"libmpich-dev": "mpicc.mpich", "mpich": "mpirun.mpich"}
    programs = {"g++": "g++", "make": "make", "libgsl-dev": "gsl-config", **mpi}
    missing = [package for package, program in programs.items() if not shutil.which(program)]
    if not find_spec("ensurepip"):
        missing.append("python3-venv")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        missing.append("python3-dev")
    if not missing:
        return
    root = [] if os.geteuid() == 0 else ["sudo", "-n"]
    if not shutil.which("apt-get") or not succeeds(*root, "true"):
        raise SetupError(
            "Some programs are missing, and this account cannot install them. On a cluster, load "
            "its compiler, MPI and GSL modules. On Debian or Ubuntu, run\n"
            f"    sudo apt-get install {' '.join(missing)}"
        )
    run(*root, "apt-get", "update")
    quietly = ["env", "DEBIAN_FRONTEND=noninteractive"]
    run(*root, *quietly, "apt-get", "install", "-y", "--no-install-recommends", *missing)


class Environment:
    """A virtual environment in ``folder``, with the versions of one ``stack``."""

    def __init__(self, folder: Path, stack: str) -> None:
        self.folder = folder
        self.stack = stack
        self.python = folder / "bin/python"
        self.versions = HERE / f"{stack}.txt"
        self.pins = pins(stack)

    def pip_install(self, *arguments: str | Path) -> None:
        # pip would compile the modules on one core; compile_modules uses all.
        options = ["--no-compile", "--prefer-binary", "--constraint", str(self.versions)]
        run(self.python, "-m", "pip", "install", *options, *arguments)

    def create(self) -> None:
        if not succeeds(self.python, "-m", "pip", "--version"):
            run(sys.executable, "-m", "venv", "--clear", self.folder)
        if self.stack == "oldest":  # Debian's MPICH, beside any other MPI
            for name in MPI_PROGRAMS:
                link = self.folder / "bin" / name
                link.write_text(f'#!/bin/sh\nexec {shutil.which(f"{name}.mpich")} "$@"\n')
                link.chmod(0o755)
        os.environ["PATH"] = f"{self.folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
        os.environ.setdefault("MPICC", "mpicc")
        os.environ.setdefault("CFLAGS", "-O2 -g0")  # debugging symbols take a third of the time
        self.pip_install("--upgrade", "pip", *BUILD_TOOLS)
        self.library = self._mpi_library()
        processor = run("sh", "-c", "gcc -march=native -Q --help=target || true")
        # A wheel fits only the Python, the MPI and (for Corrfunc) the processor that built it.
        toolchain = (sys.version + self.library + processor).encode()
        cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "beyondyamamoto")
        default = cache / f"wheels-{hashlib.sha256(toolchain).hexdigest()[:10]}"
        self.wheels = Path(os.environ.get("BEYONDYAMAMOTO_WHEELS", default)).resolve()
        self.wheels.mkdir(parents=True, exist_ok=True)
        self._install_mpi4py()

    def _mpi_library(self) -> str:
        """The name and version of the MPI that the compiler links."""
        with tempfile.TemporaryDirectory(dir=self.folder) as work:
            Path(work, "name.c").write_text(NAME_THE_LIBRARY)
            run(*os.environ["MPICC"].split(), f"{work}/name.c", "-o", f"{work}/name")
            return run(f"{work}/name").splitlines()[0]

    def _install_mpi4py(self) -> None:
        """The index's wheel if that finds the compiler's MPI, and otherwise one built here."""
        same_library = (
            "import sys, mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
            "sys.exit(not MPI.Get_library_version().startswith(sys.argv[1]))"
        )
        pin = self.pins["mpi4py"]
        has_wheel = succeeds(self.python, "-m", "pip", "install", "--only-binary", ":all:", pin)
        if not (has_wheel and succeeds(self.python, "-c", same_library, self.library)):
            self.pip_install("--force-reinstall", self.wheel("mpi4py"))

    def wheel(self, name: str) -> Path:
        """The wheel of the pinned version, compiled unless it is kept already."""
        version = self.pins[name].split("==")[1]
        start = f"{name.lower().replace('-', '_')}-{version}-"
        for path in self.wheels.glob("*.whl"):
            if path.name.lower().startswith(start):
                return path
        # Building beside the cache lets a finished wheel arrive by one rename.
        with tempfile.TemporaryDirectory(dir=self.wheels) as work:
            source = buildable(self.python, self.pins[name], Path(work))
            options = ["--no-deps", "--no-build-isolation", "--no-cache-dir", "--no-binary", name]
            jobs = 1 if name == "Corrfunc" else cores()  # whose parallel make has a race
            pip = ["env", f"MAKEFLAGS=-j{jobs}", str(self.python), "-m", "pip"]
            run(*pip, "wheel", *options, "--wheel-dir", work, source)
            (wheel,) = Path(work).glob("*.whl")
            return wheel.rename(self.wheels / wheel.name)

    def compile_modules(self) -> None:
        """Where Python cannot save them, as on a read-only disk, each start would take 5 s more."""
        options = ["-q", "-j", str(cores()), "-x", "site-packages/.*/tests?/"]
        succeeds(self.python, "-m", "compileall", *options, self.folder / "lib")

    def compile_all(self) -> list[Path]:
        # Much of each build is serial, so one more runs than there are cores.
        with ThreadPoolExecutor(cores() + 1) as pool:
            return list(pool.map(self.wheel, COMPILED))


def main(folder: Path, stack: str) -> None:
    LOG.parent.mkdir(exist_ok=True)
    LOG.write_text("")
    environment = Environment(folder, stack)
    with step("[1/4] Compilers, MPI and GSL", "a minute if any is missing"):
        install_system_packages(stack)
    with step(f"[2/4] Python environment in {folder.name}", "20 s, or 2 minutes to build mpi4py"):
        environment.create()
    with step("[3/4] nbodykit's compiled dependencies", "4 minutes on 2 cores, the first time"):
        wheels = environment.compile_all()
    with step("[4/4] Python packages", "a minute"):
        environment.pip_install(*wheels, "--requirement", environment.versions)
        if stack == "newest":  # the oldest stands for a user's own, into which we are installed
            environment.pip_install("--editable", f"{HERE.parents[1]}[test]")
        environment.compile_modules()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2])
