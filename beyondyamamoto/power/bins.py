"""The bins of k, and the wavenumbers of the mesh's modes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from nbodykit.algorithms.fftpower import _find_unique_edges
from numpy.typing import NDArray

from ..grids.transform import frequencies
from ..options.checks import ROUNDING, check_bin_count
from ..options.exceptions import warn
from ..options.spelling import named, option
from .options import PowerOptions


class KBins(NamedTuple):
    """The bin edges in h/Mpc, and for dk=0 the one k of each bin."""

    edges: NDArray
    centres: NDArray | None


def k_bins(mesh: Any, options: PowerOptions) -> KBins:
    """The edges in the ``options``, or else nbodykit's bins for them and an FKP ``mesh``."""
    pm = mesh.pm
    if options.edges is not None:
        # nbodykit's own last bin has its middle up to the Nyquist frequency.
        _check_nyquist(
            pm, f"The last of the edges, {options.edges[-1]:g},", options.edges[-2:].mean()
        )
        return KBins(options.edges, None)
    fundamental = 2 * np.pi / pm.BoxSize
    dk = fundamental.max() if options.dk is None else options.dk
    kmax = options.kmax or np.pi * pm.Nmesh.min() / pm.BoxSize.max() + dk / 2
    first_edge = options.kmin + dk if dk else max(options.kmin, fundamental.min())
    if kmax <= first_edge:
        raise ValueError(
            f"{option('kmin', options.kmin, 'g')}, {option('kmax', kmax, 'g')} and "
            f"{option('dk', dk, 'g')} leave no bin; raise {named('kmax')} or lower "
            f"{named('dk')}"
        )
    if dk:
        check_bin_count((kmax - options.kmin) / dk, option("dk", dk, "g"))
        bins = KBins(np.arange(options.kmin, kmax, dk), None)
    else:
        coordinates = [k.real for k in pm.create_coords("complex")]
        bins = KBins(*_find_unique_edges(coordinates, fundamental, kmax, pm.comm))
    if options.kmax is not None:
        _check_nyquist(pm, option("kmax", kmax, "g"), min(kmax, bins.edges[-1]))
    return bins


def _check_nyquist(pm: Any, subject: str, k: float) -> None:
    nyquist = (np.pi * pm.Nmesh / pm.BoxSize).min()
    if k > nyquist * (1 + ROUNDING):
        needed = np.maximum(np.ceil(k * pm.BoxSize / np.pi).astype(int), pm.Nmesh)
        warn(
            f"{subject} is above the mesh's Nyquist frequency, {nyquist:.4g} h/Mpc, so the last "
            f"bins are aliased. Leave them out, or raise {named('Nmesh')} from "
            f"{pm.Nmesh} to {needed}."
        )


def wavenumbers(pm: Any) -> tuple[NDArray, ...]:
    """k for each index along each axis of pmesh's ``pm``, rounded exactly as it rounds it."""
    coordinates = pm.create_coords("complex")
    indices = pm.create_coords("complex", return_indices=True)
    axes = []
    for count, side, own_k, own_index in zip(pm.Nmesh, pm.BoxSize, coordinates, indices):
        axis = (2 * np.pi * frequencies(count) / side).astype(own_k.real.dtype)
        for index, k in pm.comm.allgather((own_index.ravel(), own_k.real.ravel())):
            # On an odd mesh pmesh gives the middle index an alias of its frequency.
            right = 2 * index + 1 != count
            axis[index[right]] = k[right]
        axes.append(axis)
    return tuple(axes)
