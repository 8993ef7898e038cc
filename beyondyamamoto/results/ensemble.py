"""Many mocks: their files, their mean and their covariance."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ..messages import on_root, warn
from .bins import Binned, Regrouping
from .comparing import Use, check_alike, different_cosmologies, shared_galaxies
from .measurement import Measurement, Observable
from .plain import read
from .storage import PathLike
from .views import measurement_of

SETTINGS_FILE = "settings.json"  # what a batch job leaves beside its results

_MATRIX_STARTS = (b'{"matrix"', b'{"members"')  # a stack counts as one
_CAP = re.compile(r"[-_.]?(NGC|SGC|North|South)", re.IGNORECASE)


@dataclass(frozen=True)
class Ensemble(Binned):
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
    measurements : tuple, optional
        What `rebin` and `cut` need of each mock.
    """

    x: NDArray
    poles: tuple[int, ...]
    values: NDArray
    power: bool
    observable: Observable | None = None
    measurements: tuple[Any, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, mocks: Sequence[Measurement]) -> Ensemble:
        """The ensemble of some ``mocks`` that are known to be alike."""
        each = [mock.observable for mock in mocks]
        averaged = ["x", "values", "counts", "norm", "shotnoise"]
        averaged += ["zeff"] if all(mock.zeff is not None for mock in each) else []
        means = {name: np.mean([getattr(mock, name) for mock in each], axis=0) for name in averaged}
        mean = replace(replace(each[0], zeff=None), **means)
        mean.name_empty_bins("The mocks' mean, like their covariance,")
        mean.name_mean_bin("would rule a fit with the mocks' covariance")
        values = np.array([mock.values for mock in each])
        return cls(mean.x, mean.poles, values, mean.is_power, mean, tuple(mocks))

    def _bin_edges(self) -> NDArray:
        if len(self.measurements) != len(self.values):
            raise ValueError("this Ensemble does not hold its mocks; make it again with combine")
        return self.measurements[0].edges

    def _regrouped(self, regrouping: Regrouping) -> Ensemble:
        wide = self.of([mock.regrouped(regrouping) for mock in self.measurements])
        each = [mock.observable for mock in self.measurements]
        users_edit = np.nan_to_num(self.values - [mock.values for mock in each])
        counts = np.array([mock.counts for mock in each])[:, None]
        return replace(
            wide, values=wide.values + np.nan_to_num(regrouping.mean(users_edit, counts))
        )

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


@dataclass(frozen=True)
class JointEnsemble:
    """Several statistics of the same mocks, such as P with ξ, or one in several redshift bins.

    Parameters
    ----------
    statistics : dict
        The `Ensemble` of each under its name, with the mocks in one order. To change the bins of
        one, put its ``rebin`` or ``cut`` in its place.
    """

    statistics: dict[str, Ensemble]

    @property
    def values(self) -> NDArray:
        """Each mock's data vector, statistic by statistic and pole by pole: (mocks, length)."""
        ensembles = self.statistics.values()
        return np.hstack([each.values.reshape(len(each.values), -1) for each in ensembles])

    @property
    def mean(self) -> NDArray:
        """The mean of the mocks: (length,)."""
        return self.values.mean(axis=0)

    @property
    def covariance(self) -> NDArray:
        """The unbiased covariance of one mock: (length, length)."""
        return np.atleast_2d(np.cov(self.values, rowvar=False))


def combine(paths: Any, comm: Any = None) -> Any:
    """Gather the results of many mocks.

    A difference between them is refused, or brings a warning if it may be meant. Mocks that each
    have their own randoms may have slightly different meshes.

    Parameters
    ----------
    paths : path or list or dict
        Saved results, folders of them, or results in memory. For a joint covariance, a dict of
        such under the name of each statistic. The mocks in folders are then paired by the names
        of their files, and those in lists by their order.
    comm : MPI.Comm, optional
        If given, only its rank 0 reads the files. Otherwise each caller does, without MPI.

    Returns
    -------
    Ensemble or JointEnsemble
        The second if ``paths`` is a dict.
    """
    if comm is not None:
        return on_root(comm, lambda: combine(paths))
    if not isinstance(paths, Mapping):
        return _ensemble(_listed(paths))
    if not paths:
        raise ValueError("paths names no statistic")
    if all(_is_path(each) and Path(each).is_dir() for each in paths.values()):
        by_mock = matched_files([Path(folder) for folder in paths.values()])
        lists = [list(files) for files in zip(*by_mock.values())]
    else:
        lists = [_listed(each) for each in paths.values()]
    if len(set(map(len, lists))) > 1:
        counts = ", ".join(f"{name} has {len(each)}" for name, each in zip(paths, lists))
        raise ValueError(f"a joint covariance needs every statistic of every mock, but {counts}")
    statistics = dict(zip(paths, map(_ensemble, lists)))
    for first, second in combinations(statistics, 2):
        _check_same_mocks({name: statistics[name] for name in (first, second)})
    return JointEnsemble(statistics)


def check_invertible(mocks: Ensemble | JointEnsemble) -> None:
    """Warn if the ``mocks`` are too few for their covariance to have an inverse."""
    length = mocks.values[0].size
    if len(mocks.values) <= length:
        warn(f"With fewer than {length + 1} mocks this covariance cannot be inverted.")


def _is_path(thing: Any) -> bool:
    return isinstance(thing, (str, os.PathLike))


def _listed(given: PathLike | Iterable[Any]) -> list[Any]:
    """Files and results, with each folder replaced by the files in it."""
    items: Any = [given] if _is_path(given) else given
    return [
        each
        for item in items
        for each in (result_files([Path(item)]) if _is_path(item) else [item])
    ]


def _ensemble(items: list[Any]) -> Ensemble:
    labels = [str(each) if _is_path(each) else f"mock {n}" for n, each in enumerate(items, start=1)]
    if len(items) < 2:
        found = f"only {labels[0]}" if items else "none"
        raise ValueError(f"a covariance needs two or more results, and there is {found}")
    mocks = []
    for item in items:
        measurement = measurement_of(read(item) if _is_path(item) else item)
        mocks.append(measurement.compact() or measurement)
    check_alike([mock.observable for mock in mocks], labels, Use.MOCKS)
    return Ensemble.of(mocks)


def _check_same_mocks(pair: dict[str, Ensemble]) -> None:
    """If two statistics are of the same galaxies, that shows whether the mocks are in one order."""
    names = " and ".join(pair)
    first, second = ([mock.records for mock in each.measurements] for each in pair.values())
    cosmologies = different_cosmologies(first[0][0], second[0][0])
    if cosmologies:
        raise ValueError(f"{names} have different cosmologies, {' and '.join(cosmologies)}")
    values = [each.values for each in pair.values()]
    if np.array_equal(values[0], values[1]):
        raise ValueError(f"{names} are the same results; give each statistic once")

    def shares(one: Sequence[Any], two: Sequence[Any]) -> bool:
        return any(any(shared_galaxies(a, b)) for a in one for b in two)

    paired = list(map(shares, first, second))
    if any(shares(first[0], mock) for mock in second) and not all(paired):
        raise ValueError(
            f"mock {paired.index(False) + 1} of {names} is not of the same galaxies, though others "
            "are; name the files of each mock alike, or list them in one order"
        )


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
        return file.read(max(map(len, _MATRIX_STARTS))).startswith(_MATRIX_STARTS)


def matched_files(folders: Sequence[Path]) -> dict[str, list[Path]]:
    """For each mock, a name and its result in each of the ``folders``.

    The files of one mock may differ in the name of their galactic cap, or in any words and numbers
    that all the files of a folder share, as LRG1_mock7 and LRG2_mock7 do.
    """
    files = [result_files([folder]) for folder in folders]
    names = [[path.name for path in paths] for paths in files]
    capless = [[_CAP.sub("", name).lstrip("-_") for name in each] for each in names]
    for keys in (names, capless, list(map(_telling_parts, capless))):
        by_key = [dict(zip(each, paths)) for each, paths in zip(keys, files)]
        distinct = list(map(len, by_key)) == list(map(len, files))
        if files[0] and distinct and all(each.keys() == by_key[0].keys() for each in by_key):
            shown = names[0] if keys is names else capless[0]
            return {name: [each[key] for each in by_key] for name, key in zip(shown, keys[0])}
    everything = set().union(*capless)
    folder, own = min(zip(folders, capless), key=lambda pair: len(set(pair[1])))
    missing = sorted(everything - set(own))
    raise ValueError(
        f"{folder} lacks {len(missing) or 'all the'} result(s) that the other folders have: "
        f"{' '.join(missing[:5])}. Measure those first"
    )


def _telling_parts(names: list[str]) -> list[str]:
    """The ``names`` without the words and numbers that stand at one place in them all."""
    words = [re.findall(r"\d+|[^\W\d_]+", name) for name in names]
    if len(names) < 2 or len(set(map(len, words))) > 1:
        return names
    varying = [column for column in zip(*words) if len(set(column)) > 1]
    return [" ".join(row) for row in zip(*varying)]
