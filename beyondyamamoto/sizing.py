"""The memory of a measurement, known before any catalogue is read."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .checks import checked_poles, positive
from .correlation.plan import correlation_cost
from .maths.lines_of_sight import line_of_sight_named
from .maths.points import TRIAL_OBJECTS, unit_vectors
from .mesh.assignment import MassAssignment
from .mesh.field import Lattice
from .method import Method
from .power.exact import spheres_for
from .power.options import PowerOptions, PowerPlan
from .power.series import power_cost
from .results.landy_szalay import LEAST_SOLVED_POLE


def predict_memory(
    Nmesh: ArrayLike,
    BoxSize: ArrayLike,
    ranks: int = 1,
    *,
    kmax: float | None = None,
    rmax: float | None = None,
    poles: Any = (0, 2, 4),
    los: str = "bisector",
    order: int | str = 2,
    doubled_box: bool = False,
    dtype: str = "f8",
    resampler: str = "tsc",
    interlaced: bool = False,
    cross: bool = False,
    radial_functions: int | None = None,
    extent: ArrayLike = np.inf,
    positions: ArrayLike | None = None,
    objects: int = 0,
) -> float:
    """The peak memory of a measurement. Nothing is allocated, so any size can be tried.

    Parameters
    ----------
    Nmesh : int or three ints
        The number of cells along each axis.
    BoxSize : float or three floats
        The sides of the box in Mpc/h. A correlation function's survey is taken to fill it.
    ranks : int, default 1
        The number of ranks that share the measurement.
    kmax : float, optional
        The last bin edge of a power spectrum in h/Mpc. By default, the Nyquist frequency.
    rmax : float, optional
        The last bin edge in Mpc/h. If given, the measurement is a correlation function.
    poles : sequence of int, default (0, 2, 4)
        The multipoles.
    los : str, default 'bisector'
        As for `PairwiseFFTPower`.
    order : int or 'exact', default 2
        As for `PairwiseFFTPower`.
    doubled_box : bool, default False
        As for `PairwiseFFTPower`.
    dtype : str, default 'f8'
        As for ``FKPCatalog.to_mesh``.
    resampler : str, default 'tsc'
        As for ``FKPCatalog.to_mesh``.
    interlaced : bool, default False
        As for ``FKPCatalog.to_mesh``.
    cross : bool, default False
        Whether there are two fields.
    radial_functions : int, optional
        Unused.
    extent : float or three floats, optional
        The survey's own sides in Mpc/h, if they are well within the box.
    positions : array_like, (n, 3), optional
        Those of a few thousand of the randoms, in Mpc/h. The memory of an exact power spectrum
        follows from these, and not from the mesh. By default, the survey is taken to be a cap
        160° wide, as BOSS's is, that spans the longest side of the box or of the ``extent``.
    objects : int, default 0
        The number of galaxies and randoms, of which an exact power spectrum holds a copy.

    Returns
    -------
    float
        Bytes on each rank, beyond Python, the catalogues themselves and any `RandomsCache`.
    """
    for side, count in zip(np.broadcast_to(BoxSize, 3), np.broadcast_to(Nmesh, 3).astype(int)):
        positive("BoxSize", side)
        positive("Nmesh", count)
    if not np.all(np.broadcast_to(extent, 3) > 0):
        raise ValueError(f"extent={extent!r} must be above 0")
    lattice = Lattice.of_box(Nmesh, BoxSize)
    ranks = int(positive("ranks", ranks))
    method = Method(line_of_sight_named(los), order)
    poles = checked_poles(poles)
    if rmax is not None:
        ell_max = max(LEAST_SOLVED_POLE, *poles)
        return correlation_cost(lattice, positive("rmax", rmax), ell_max, ranks, cross).memory
    options = PowerOptions(method, poles, kmax=kmax, doubled_box=doubled_box)
    plan = PowerPlan(options, lattice, MassAssignment(resampler, interlaced), dtype, cross, kmax)
    if not method.exact:
        return power_cost(plan, ranks).memory
    sample = (
        _cap(np.minimum(BoxSize, extent).max()) if positions is None else np.array(positions, float)
    )
    if sample.shape[1:] != (3,) or not (np.isfinite(sample).all() and sample.any()):
        raise ValueError("positions must be an array (n, 3) of finite distances from the observer")
    return spheres_for(options, plan.kmax, sample).memory(ranks, 1 + cross, objects)


def _cap(width: float) -> NDArray:
    """Positions that fill a cap of this ``width`` in Mpc/h, from 40% of its greatest distance."""
    rng = np.random.default_rng(0)
    directions = unit_vectors(rng.normal(size=(TRIAL_OBJECTS, 3)))
    directions = directions[directions[:, 2] > np.cos(np.radians(80))]
    return directions * rng.uniform(0.4, 1, (len(directions), 1)) * width / 2
