"""The two dependencies of nbodykit that download C source while they compile.

pfft-python and classylss fetch PFFT and CLASS from GitHub, which many clusters cannot reach.
Both libraries are also inside other source distributions on the package index, so they are taken
from there, pinned by their SHA-256 hashes.
"""

from __future__ import annotations

import hashlib
import shutil
import subprocess
import sys
import tarfile
import tempfile
import urllib.request
from pathlib import Path
from typing import Any

from steps import LOG, SetupError, run

SHA256 = {
    "pfft-python==0.1.24": "9c6adb258f34ff81a0a3800ab0f08976d4b8de8980d927503df544808fbd6471",
    "pfft-python==0.1.21": "2c5bf26170dffbe06c897f1edbbcf35961baf48fb3a383eedcc3103648e4d334",
    "pfft-python==0.1.12": "771e88050e45eda6e2d2efb3dcdce94c16dd1162123943d353ddf4921b1aaec4",
    "classylss==0.3.1": "162dd3c10b9345d6ecf73c4e50e7a1c8650254a2f178c170b259c2994595a150",
    "classy==3.3.1.0": "ec2e9c31f9ab7d75be609e88b57fa92ab8a1e2bbf5c89ca61288d4b6e61e0bc5",
}


def _index_options(python: Path) -> list[str]:
    """Point unearth at the index that pip is set up to use, if that is not the default."""
    listing = subprocess.run(
        [python, "-m", "pip", "config", "list"], capture_output=True, text=True
    )
    lines = [line for line in listing.stdout.splitlines() if ".index-url=" in line]
    return ["--index-url", lines[0].split("=", 1)[1].strip("'")] if lines else []


def _fetch(python: Path, requirement: str, work: Path) -> Path:
    """Download, verify and unpack one source distribution. Returns its top folder."""
    folder = Path(tempfile.mkdtemp(dir=work))
    # pip cannot be used here: it runs setup.py to read metadata, which fails for old sources.
    find = [str(python), "-m", "unearth", *_index_options(python), "--no-binary", "--link-only"]
    url = run(*find, requirement).split()[-1].split("#")[0]
    archive = folder / url.rsplit("/", 1)[-1]
    try:
        urllib.request.urlretrieve(url, archive)
    except OSError as error:
        raise SetupError(f"cannot download {url}: {error}") from None
    digest = hashlib.sha256(archive.read_bytes()).hexdigest()
    if digest != SHA256[requirement]:
        raise SetupError(f"{archive.name} has SHA-256 {digest}, not {SHA256[requirement]}")
    shutil.unpack_archive(archive, folder / "source")
    (top,) = (folder / "source").iterdir()
    return top


def _pfft(python: Path, requirement: str, work: Path) -> Path:
    """pfft-python, with the PFFT release that an older pfft-python carried."""
    source = _fetch(python, requirement, work)
    donor = _fetch(python, "pfft-python==0.1.12", work)
    shutil.copy(donor / "depends/pfft-1.0.8-alpha2-fftw3.tar.gz", source / "depends")
    script = source / "depends/install_pfft.sh"
    text = script.read_text().replace("=1.0.8-alpha3-fftw3-2don2d", "=1.0.8-alpha2-fftw3")
    script.write_text(text.replace("--disable-doc", "--disable-doc --disable-dependency-tracking"))
    return source


def _classylss(python: Path, requirement: str, work: Path) -> Path:
    """classylss, with the CLASS tree that classy carries."""
    source = _fetch(python, requirement, work)
    donor = _fetch(python, "classy==3.3.1.0", work)
    with tarfile.open(source / "depends/class-v3.3.1.tar.gz", "w:gz", compresslevel=1) as archive:
        archive.add(donor, arcname="class_public-3.3.1")
    return source


def buildable(python: Path, requirement: str, work: Path) -> str:
    """What to give ``pip wheel`` for a pinned ``requirement``: itself, or a completed source."""
    completions = {"pfft-python": _pfft, "classylss": _classylss}
    complete = completions.get(requirement.split("==")[0])
    return requirement if complete is None else str(complete(python, requirement, work))


def pins(stack: str) -> dict[str, str]:
    """The requirement of each package whose version a ``stack`` fixes, under its name."""
    lines = Path(__file__).with_name(f"{stack}.txt").read_text().splitlines()
    return {line.split("==")[0]: line for line in lines if "==" in line}


def build_wheel(name: str, wheel_directory: str, *_: Any, **__: Any) -> str:
    """Compile the package ``name`` into a ``wheel_directory``, as a backend of pip (PEP 517)."""
    LOG.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as work:
        source = buildable(Path(sys.executable), pins("newest")[name], Path(work))
        options = ["--no-deps", "--no-build-isolation", "--wheel-dir", work]
        run(sys.executable, "-m", "pip", "wheel", *options, source)
        (wheel,) = Path(work).glob("*.whl")
        shutil.copy(wheel, wheel_directory)
        return wheel.name
