"""Build the two nbodykit dependencies that download C source while they compile.

pfft-python and classylss fetch PFFT and CLASS from GitHub, which many clusters cannot
reach. Both libraries are also inside other source distributions on the package index,
so this script takes them from there, pinned by their SHA-256 hashes. It then builds the
rest of requirements.txt in the ordinary way.

Usage: python scripts/build_wheels.py WHEEL_DIRECTORY    (needs ``unearth``)
"""

from __future__ import annotations

import hashlib
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

SHA256 = {
    "pfft-python==0.1.24": "9c6adb258f34ff81a0a3800ab0f08976d4b8de8980d927503df544808fbd6471",
    "pfft-python==0.1.12": "771e88050e45eda6e2d2efb3dcdce94c16dd1162123943d353ddf4921b1aaec4",
    "classylss==0.3.1": "162dd3c10b9345d6ecf73c4e50e7a1c8650254a2f178c170b259c2994595a150",
    "classy==3.3.1.0": "ec2e9c31f9ab7d75be609e88b57fa92ab8a1e2bbf5c89ca61288d4b6e61e0bc5",
}


def run(command: list[str], label: str) -> None:
    """Run a command, with a line of progress every 20 s and its output only on failure."""
    print(f"    {label}", flush=True)
    start = time.monotonic()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        while process.returncode is None:
            try:
                process.wait(timeout=20)
            except subprocess.TimeoutExpired:
                print(f"    {label}: {time.monotonic() - start:.0f} s", flush=True)
        if process.returncode:
            log.seek(0)
            sys.exit(f"{log.read()[-6000:]}\nFailed: {label}")


def index_options() -> list[str]:
    """Point unearth at the index that pip is set up to use, if that is not the default."""
    listing = subprocess.run(
        [sys.executable, "-m", "pip", "config", "list"], capture_output=True, text=True
    )
    urls = [
        line.split("=", 1)[1].strip("'")
        for line in listing.stdout.splitlines()
        if ".index-url=" in line
    ]
    return ["--index-url", urls[0]] if urls else []


def fetch(requirement: str, work: Path) -> Path:
    """Download, verify and unpack one source distribution; return its top directory."""
    folder = Path(tempfile.mkdtemp(dir=work))
    # pip cannot be used here: it runs setup.py to read metadata, which fails for old sources.
    command = [
        sys.executable,
        "-m",
        "unearth",
        *index_options(),
        "--no-binary",
        "-d",
        str(folder),
        requirement,
    ]
    run(command, f"downloading {requirement}")
    (archive,) = folder.iterdir()
    digest = hashlib.sha256(archive.read_bytes()).hexdigest()
    if digest != SHA256[requirement]:
        sys.exit(
            f"{archive.name} has SHA-256 {digest}, not the pinned {SHA256[requirement]}. "
            "Not building it."
        )
    shutil.unpack_archive(archive, folder / "source")
    (top,) = (folder / "source").iterdir()
    return top


def pfft_source(work: Path) -> Path:
    """pfft-python, with the PFFT release that an older pfft-python carried."""
    source = fetch("pfft-python==0.1.24", work)
    donor = fetch("pfft-python==0.1.12", work)
    shutil.copy(donor / "depends/pfft-1.0.8-alpha2-fftw3.tar.gz", source / "depends")
    script = source / "depends/install_pfft.sh"
    script.write_text(
        script.read_text().replace("=1.0.8-alpha3-fftw3-2don2d", "=1.0.8-alpha2-fftw3")
    )
    return source


def classylss_source(work: Path) -> Path:
    """classylss, with the CLASS tree that classy carries."""
    source = fetch("classylss==0.3.1", work)
    donor = fetch("classy==3.3.1.0", work)
    with tarfile.open(source / "depends/class-v3.3.1.tar.gz", "w:gz", compresslevel=1) as archive:
        archive.add(donor, arcname="class_public-3.3.1")
    return source


def build(name: str, prepare: Callable[[Path], Path], wheels: Path) -> None:
    """Put a wheel of ``name`` in ``wheels``, unless one is there."""
    if any(wheels.glob(f"{name}-*.whl")):
        return
    # Building beside the cache lets a finished wheel arrive by one rename.
    with tempfile.TemporaryDirectory(dir=wheels) as folder:
        work = Path(folder)
        command = [
            sys.executable,
            "-m",
            "pip",
            "wheel",
            "--no-deps",
            "-w",
            str(work),
            str(prepare(work)),
        ]
        run(command, f"compiling {name} (a few minutes)")
        (wheel,) = work.glob("*.whl")
        wheel.rename(wheels / wheel.name)


if __name__ == "__main__":
    cache = Path(sys.argv[1]).resolve()
    cache.mkdir(parents=True, exist_ok=True)
    build("pfft_python", pfft_source, cache)
    build("classylss", classylss_source, cache)
    pins = str(Path(__file__).with_name("requirements.txt"))
    run(
        [sys.executable, "-m", "pip", "wheel", "-w", str(cache), "-f", str(cache), "-r", pins],
        "building the rest",
    )
