"""A measurement's multipoles, with what a likelihood needs to know of their bins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .curves import is_power, multipoles
from .plain import Result


@dataclass(frozen=True)
class Observable:
    """One data vector.

    Attributes
    ----------
    is_power : bool
        Whether it is a power spectrum, and not a correlation function.
    poles : tuple of int
        Its multipoles.
    edges, x : ndarray, (bins + 1,) and (bins,)
        The edges of its bins, and the mean k or r of each.
    values : ndarray, (poles, bins)
        As ``multipoles`` gives them: real, and without shot noise.
    counts : ndarray, (bins,)
        The weight of each bin in a wider one: its modes, or its weighted pairs of randoms.
    norm : float
        A, or the total weight of the randoms' pairs.
    shotnoise : float
        What has been taken from P_0.
    """

    is_power: bool
    poles: tuple[int, ...]
    edges: NDArray
    x: NDArray
    values: NDArray
    counts: NDArray
    norm: float
    shotnoise: float

    @classmethod
    def of(cls, result: Result) -> Observable:
        """That of a ``result``."""
        x, values = multipoles(result)
        (edges,) = result.poles.edges.values()
        attrs = result.attrs
        if is_power(result):
            counts = np.diff(edges**3) if "k_shell" in result.poles else result.poles["modes"]
            counts = counts * (np.sum(result.poles["modes"]) / np.sum(counts))
            norm = attrs["norm"] if "norm" in attrs else attrs["randoms.norm"]
        else:
            randoms = result.R1R2  # type: ignore[attr-defined]
            counts = randoms["wnpairs"].reshape(len(x), -1).sum(axis=1)
            norm = 2 * randoms.attrs["total_wnpairs"]
        shotnoise = attrs.get("shotnoise", 0.0)
        stacked = np.array(list(values.values()))
        return cls(is_power(result), tuple(values), edges, x, stacked, counts, norm, shotnoise)
