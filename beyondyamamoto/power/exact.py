"""The power spectrum as its defining sum over pairs of j_l(k Delta) L_l(mu).

This is eq. 2.5, with the integral over the directions of k done by eq. A12. The kernel depends on
a pair's triangle alone, so `spheres` can give the sum with no mesh.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import ROUNDING
from ..kernels.wide_pairs import opposite_pairs_error
from ..maths.bessel import bessel_sum, multipole_factors
from ..maths.jit import compiled
from ..maths.points import SHAPE_OBJECTS, lengths
from ..messages import named, on_root, option, warn
from ..method import DEFAULT_TOLERANCE, NOISE_SIGMAS, Legendre, Method
from ..parallel.collective import Comm, add_up, parallel_map
from ..parallel.memory import require_memory
from ..spheres.plan import Extent, Resolution, Spheres
from ..spheres.shells import Objects, field_harmonics
from ..spheres.triangles import triangle_weights
from ..survey.catalog import Catalog
from ..survey.tracer import Tracer
from .options import PowerOptions


def sample_of(catalogs: Sequence[Catalog]) -> NDArray:
    """Positions that show the shape of some ``catalogs``, on any number of ranks."""
    samples = [catalog.summary.sample.thinned(SHAPE_OBJECTS) for catalog in catalogs]
    return np.concatenate([sample.position for sample in samples])


def spheres_for(options: PowerOptions, k_max: float, sample: NDArray) -> Spheres:
    """The grid for some ``options`` up to ``k_max`` in h/Mpc, around a ``sample`` of positions."""
    method = options.method
    smooth = all(map(method.line_of_sight.is_smooth, options.poles))
    return Spheres.around(sample, Resolution(k_max, max(options.poles), smooth, method.tolerance))


def require_room(comm: Comm, spheres: Spheres, fields: int, objects: int) -> None:
    """Refuse some ``spheres`` for so many ``fields`` and ``objects``, if they are too large."""
    remedy = f"lower {named('kmax')}, or measure narrower parts of the survey and join them"
    require_memory(comm, spheres.memory(comm.size, fields, objects), remedy)


def measure_exact(
    comm: Comm,
    fields: Sequence[dict[Objects, float]],
    sample: NDArray,
    options: PowerOptions,
    k_edges: NDArray,
) -> tuple[NDArray, Spheres]:
    """Measure the multipoles with no series. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    fields : one or two dicts
        The objects of each field, with the factor on their weights. The randoms come last.
    sample : ndarray, (n, 3)
        From `sample_of`.
    options : PowerOptions
        The multipoles and the method.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.

    Returns
    -------
    power : ndarray, (poles, bins)
        Times the normalisation A. Odd multipoles hold the imaginary part.
    spheres : Spheres
        The grid that was used.
    """
    # The randoms settle the grid, so that a survey's mocks share it and the randoms' harmonics.
    spheres = on_root(comm, partial(spheres_for, options, k_edges[-1], sample))
    extents = [[objects.extent(spheres) for objects in field] for field in fields]
    extent = reduce(Extent.merged, [each[-1] for each in extents])
    spheres = replace(spheres, extent=extent.padded(reduce(Extent.merged, sum(extents, []))))
    held = sum(objects.count for field in fields for objects in field)
    cached = sum(objects.in_cache for field in fields for objects in field)
    require_room(comm, spheres, len(fields) + cached, held)

    harmonics = [field_harmonics(comm, spheres, field, lengths(sample)) for field in fields]
    triangles = triangle_weights(comm, spheres, harmonics[0], harmonics[-1])

    # Sum the kernel over the triangles: first its L_l(mu), and then its j_l(k Delta).
    poles, kernel = options.poles, Legendre(options.method, options.poles)
    step, longest = separation_step(options.method, k_edges[-1]), 2 * spheres.distances[1]
    sums = sums_by_separation(comm, triangles, kernel, len(fields) == 1, step, longest)
    in_bins = partial(bessel_sum, k_edges=k_edges, separations=step * np.arange(sums.shape[1]))
    rows = parallel_map(comm, lambda i: in_bins(poles[i], values=sums[i]), range(len(poles)))
    return triangles.unit * multipole_factors(poles)[:, None] * rows, spheres


def exact_error(
    method: Method, spheres: Spheres, tracers: Sequence[Tracer], k_edges: NDArray
) -> float:
    """The error over the monopole, of a ``method`` on ``spheres`` for ``tracers`` in ``k_edges``.

    It is within the tolerance, unless pairs have their midpoints near the observer, which brings a
    warning.
    """
    if spheres.resolution.smooth or not method.line_of_sight.turns_abruptly(reaches_observer=True):
        return method.tolerance
    error = opposite_pairs_error(spheres, tracers[0], tracers[-1], k_edges)
    if error > NOISE_SIGMAS * method.tolerance:
        warn(
            f"The multipoles above 0 may be off by up to {error:.1g} of the monopole, which is "
            f"more than {option('tolerance', method.tolerance, 'g')}. The cause is pairs on nearly "
            "opposite sides of the observer, whose midpoint turns abruptly. To meet the tolerance, "
            f"use {option('los', 'bisector')}, or measure narrower parts of the sky, such as each "
            "galactic cap, and join them."
        )
    return max(error, method.tolerance)


def separation_step(method: Method, k_max: float) -> float:
    """Between the separations that stand for all, in Mpc/h, for a ``method`` up to ``k_max``.

    A pair is shared between the two nearest, which changes j_l by an eighth of (k step)^2 at most.
    """
    return 2 * np.sqrt(min(method.tolerance, DEFAULT_TOLERANCE)) / k_max


def sums_by_separation(
    comm: Comm, pairs: Any, legendre: Legendre, either_order: bool, step: float, longest: float
) -> NDArray:
    """The sums of w1 w2 L_l(mu) in narrow steps of separation: (poles, steps). Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    pairs : SkySearch or TriangleWeights
        This rank's pairs.
    legendre : Legendre
        The line of sight and the multipoles.
    either_order : bool
        Whether to take the mean over both orders of a pair, as for one field.
    step, longest : float
        The step, and a separation that no pair exceeds, in Mpc/h.
    """
    values = legendre.in_either_order if either_order else legendre

    def add(parts: Sequence[int], sums: NDArray) -> None:
        for *_, r1, r2, separation, weight in pairs.batches(parts):
            apart = np.maximum(separation, ROUNDING * longest)  # at 0, j_l is 0 for l > 0
            _add(separation, 1 / step, weight, values(r1, r2, apart), sums)

    return add_up(comm, (legendre.count, int(longest / step) + 3), add, pairs.parts)


@compiled
def _add(
    separation: NDArray, per_step: float, weight: NDArray, rows: NDArray, sums: NDArray
) -> None:
    place = separation * per_step
    below = place.astype(np.int32)
    upper = weight * (place - below)
    for values, row_sums in zip(rows, sums):
        for i in range(len(weight)):
            node = np.uint64(below[i])
            row_sums[node] += (weight[i] - upper[i]) * values[i]
            row_sums[node + np.uint64(1)] += upper[i] * values[i]
