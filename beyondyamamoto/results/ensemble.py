"""The mean and covariance of many mocks."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Iterable

import numpy as np
from numpy.typing import NDArray

from ..exceptions import warn
from .curves import multipoles
from .observable import Observable
from .plain import Result, read
from .storage import PathLike, on_first_rank

SETTINGS_FILE = "settings.json"  # what a batch job leaves beside its results
_MATRIX_START = b'{"matrix"'
_BOX = ("BoxSize", "Nmesh")
_SIMILAR_BOX = 0.15  # the step from one quick size of mesh to the next, at most
_MUST_MATCH = (
    "los",
    "order",
    "series",
    "cell_offset",
    "Nmesh",
    "BoxSize",
    "mesh.resampler",
    "mesh.interlaced",
    "cellsize",
    "shifted",
)


@dataclass(frozen=True)
class Ensemble:
    """The multipoles of many mocks. Each has its own shot noise taken from P₀.

    Parameters
    ----------
    x : ndarray, (bins,)
        The mean k in h/Mpc, or r in Mpc/h.
    poles : tuple of int
        The multipoles.
    values : ndarray, (mocks, poles, bins)
        P_ℓ in (Mpc/h)³, or ``corr_ℓ``.
    power : bool
        Whether they are power spectra.
    observable : Observable, optional
        Their mean and its bins, for `export`.
    """

    x: NDArray
    poles: tuple[int, ...]
    values: NDArray
    power: bool
    observable: Observable | None = None

    @property
    def mean(self) -> NDArray:
        """The mean of the mocks: (poles, bins)."""
        return self.values.mean(axis=0)

    @property
    def covariance(self) -> NDArray:
        """The unbiased covariance of one mock: (poles × bins) square, pole by pole."""
        return np.atleast_2d(np.cov(self.values.reshape(len(self.values), -1), rowvar=False))

    @property
    def error(self) -> NDArray:
        """The standard deviation of one mock: (poles, bins)."""
        return self.values.std(axis=0, ddof=1)


def combine(paths: PathLike | Iterable[PathLike], comm: Any = None) -> Ensemble:
    """Gather saved results. Those made with other bins, meshes or methods are refused.

    Mocks that each have their own randoms may have slightly different boxes.

    Parameters
    ----------
    paths : path or list of paths
        Results, or folders of them.
    comm : MPI.Comm, optional
        If given, only its rank 0 reads the files. Otherwise each caller does, without MPI.

    Returns
    -------
    Ensemble
    """
    if comm is not None:
        return on_first_rank(comm, lambda: combine(paths))
    given = [Path(paths)] if isinstance(paths, (str, os.PathLike)) else list(map(Path, paths))
    files = result_files(given)
    if len(files) < 2:
        raise ValueError(
            "a covariance needs two or more results, and "
            f"{', '.join(map(str, given))} has {len(files)}"
        )
    first = read(files[0])
    expected = _settings(first)
    mocks = []
    other_boxes = set()
    for file in files:
        result = read(file)
        mocks.append(Observable.of(result))
        for name, value in _settings(result).items():
            if value != expected[name] and name in _BOX and _own_box(first, result):
                other_boxes.add(file)
            elif value != expected[name]:
                raise ValueError(
                    f"{file} has {name} = {value}, but {files[0]} has {expected[name]}; "
                    "they cannot be combined"
                )
    if other_boxes and first.attrs.get("order") != "exact":
        warn(
            f"{len(other_boxes)} of the mocks have boxes fitted to their own randoms, and so other "
            f"modes than {files[0]}, which adds a little scatter to bins that have few. "
            "To avoid it, give them all one BoxSize."
        )
    averaged = ("x", "values", "counts", "norm", "shotnoise")
    means = {name: np.mean([getattr(mock, name) for mock in mocks], axis=0) for name in averaged}
    mean = replace(mocks[0], **means)
    values = np.array([mock.values for mock in mocks])
    return Ensemble(mean.x, mean.poles, values, mean.is_power, mean)


def result_files(paths: Iterable[Path], with_matrices: bool = False) -> list[Path]:
    """The results among ``paths`` and in those of them that are folders.

    Matrices are left out, unless they are named and ``with_matrices`` is set.
    """
    files = []
    for path in paths:
        if path.is_dir():
            files += [file for file in sorted(path.glob("*.json")) if not _is_matrix(file)]
        elif with_matrices or not _is_matrix(path):
            files.append(path)
    return [file for file in files if file.name != SETTINGS_FILE]


def _is_matrix(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_MATRIX_START)) == _MATRIX_START


def _own_box(first: Result, other: Result) -> bool:
    """Whether two results differ in their meshes only as boxes fitted to their own randoms do."""
    attrs = (first.attrs, other.attrs)
    randoms = [
        [part.get("randoms.records") for part in each.get("parts", [each])] for each in attrs
    ]
    if randoms[0] == randoms[1] or not all("BoxSize" in each for each in attrs):
        return False
    size, count = (np.array(first.attrs[name]) for name in _BOX)
    other_size, other_count = (np.array(other.attrs[name]) for name in _BOX)
    same_cells = np.allclose(size / count, other_size / other_count)
    same_rule = same_cells or np.array_equal(count, other_count)
    return same_rule and np.allclose(size, other_size, rtol=_SIMILAR_BOX)


def _settings(result: Result) -> dict[str, Any]:
    poles = list(multipoles(result).values)
    (x,) = result.poles.dims
    settings = {"statistic": x, "poles": poles, "bins": result.poles.edges[x].tolist()}
    settings.update({name: np.asarray(result.attrs.get(name)).tolist() for name in _MUST_MATCH})
    settings["shifted"] = bool(settings["shifted"])  # release 0.1 does not record it
    return settings
