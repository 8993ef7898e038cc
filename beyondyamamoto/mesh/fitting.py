"""Fitting a kernel to a survey, on all the ranks, and only once for all its mocks."""

from __future__ import annotations

from collections import OrderedDict
from functools import partial
from typing import Any, Sequence

import numpy as np
from mpi4py import MPI

from ..accuracy import Accuracy
from ..maths.geometry import Geometry
from ..maths.kernel_fit import PanelFitter, Span
from ..maths.kernel_search import SIZES, SeparatedKernel, separate_kernel, with_mixing
from ..maths.points import Points
from ..parallel.collective import Comm, on_root, parallel_map
from .field import Field
from .lattice import Lattice

_SAMPLE_NODES = 20000  # drawn to find the survey's shape
_SPREAD_CELLS = 0.6  # the standard deviation by which painting spreads an object
_KEPT_FITS = 8

_fits: OrderedDict[Any, SeparatedKernel] = OrderedDict()  # the latest last


def field_geometry(
    fields: Sequence[Field], r_min: float, r_max: float, taper: float, power: int
) -> Geometry:
    """The geometry of the fields themselves. Collective.

    Parameters
    ----------
    fields : sequence of Field
        The fields.
    r_min, r_max, taper : float
        As for `Field.tapered`.
    power : int
        Of their absolute values, which weights the pairs.
    """
    count = _SAMPLE_NODES // len(fields)
    samples = [field.tapered(r_min, r_max, taper).sample(count, power) for field in fields]
    positions, weights = (np.concatenate(parts) for parts in zip(*samples))
    return Geometry.from_sample(positions, weights, r_min, r_max + taper)


def footprint_geometry(
    randoms: Points, lattice: Lattice, r_min: float, r_max: float, power: int
) -> Geometry:
    """The geometry of some randoms, as if they had been painted.

    Parameters
    ----------
    randoms : Points
        The same on every rank, in a pseudo-random order.
    lattice : Lattice
        The nodes.
    r_min, r_max : float
        The range of distance in Mpc/h.
    power : int
        Of their weights, which weights the pairs.
    """
    spread = np.random.default_rng(0).normal(size=randoms.position.shape)
    position = randoms.position + _SPREAD_CELLS * spread * lattice.cell
    weight = abs(randoms.weight / abs(randoms.weight).max()) ** power
    return Geometry.from_sample(position, weight / weight.sum(), r_min, r_max)


def fitted_kernel(
    comm: Comm, fitter: PanelFitter, span: Span, padded_shape: tuple[int, ...]
) -> SeparatedKernel:
    """A fit, which is taken from the last few if any was made for the same input. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    fitter : PanelFitter
        The kernel, its tolerance and the survey.
    span : Span
        The range of separation.
    padded_shape : tuple of int
        Of the transforms.
    """
    nodes = np.prod(padded_shape, dtype=float)
    # Finding a mixing costs the fourth power of the number of radial functions. For the usual 10,
    # it pays on meshes from `mixed_nodes` up.
    largest_mixed = 10 * (nodes / Accuracy.current().mixed_nodes) ** (1 / 4)
    sizes_mixed = sum(size <= largest_mixed for size in SIZES)
    key = (fitter.target, fitter.geometry.key(), fitter.parities, fitter.slack, span, sizes_mixed)
    fit = _fits.pop(key, None)
    holder = comm.allreduce(comm.size if fit is None else comm.rank, MPI.MIN)
    everywhere = comm.allreduce(fit is not None, MPI.LAND)
    if holder < comm.size and not everywhere:
        fit = comm.bcast(fit, root=holder)
    if fit is None:
        plain = separate_kernel(fitter, span, partial(parallel_map, comm))
        mixed = plain.size <= largest_mixed
        fit = on_root(comm, lambda: with_mixing(fitter, plain)) if mixed else plain
    _fits[key] = fit
    while len(_fits) > _KEPT_FITS:
        _fits.popitem(last=False)
    return fit
