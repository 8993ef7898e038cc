"""What a correlation function will cost, known before it starts."""

from __future__ import annotations

import numpy as np

from ..grids.correlate import correlation_bytes
from ..grids.lags import padding
from ..grids.lattice import Lattice
from ..grids.memory import LIBRARY_BYTES, Cost, slab_bytes
from ..grids.teams import with_teams
from ..method import DEFAULT_TOLERANCE

# On a survey like BOSS the data's kernel takes about l + 4 radial functions, and the window's,
# which reaches 2l, about 4l + 4.
_EXTRA_FUNCTIONS = 4
_WINDOW_FUNCTIONS_PER_POLE = 4
_SLABS_PER_TRACER = 2  # the randoms, and D - alpha R
_PAINTING_SLABS = 3  # more, while a field is compensated
_SHORTCUT_NODES = 4e6  # of the padded mesh

# On one core. Only their ratios matter.
_SECONDS_PER_NODE = 1.2e-8  # of one transform, forward or back, on the padded mesh
_SECONDS_TO_FIT = 0.2  # each row of the kernel
_SECONDS_TO_SAMPLE = 2.5
_SECONDS_PER_PAIR = 3e-8  # of randoms; the data's pairs are included
_SECONDS_PER_ROW = 4e-9  # of the kernel, for each such pair


def predicted_seconds(nodes: float, pairs: float, rows: int, shortcuts: bool) -> float:
    """The time of a measurement on one core.

    Parameters
    ----------
    nodes : float
        The nodes of the padded mesh times its transforms, or 0 if there is no mesh.
    pairs : float
        The pairs of randoms that are counted.
    rows : int
        The number of multipoles above 0, times that of the terms.
    shortcuts : bool
        Whether the window's pairs are sampled.
    """
    mesh = nodes * _SECONDS_PER_NODE + rows * _SECONDS_TO_FIT if nodes else 0
    mesh += _SECONDS_TO_SAMPLE if nodes and shortcuts else 0
    return mesh + pairs * (_SECONDS_PER_PAIR + rows * _SECONDS_PER_ROW)


def shortcuts_apply(padded_shape: tuple[int, ...], tolerance: float) -> bool:
    """Whether a mesh of this ``padded_shape`` is large enough, and the ``tolerance`` loose enough.

    If so, the window's highest multipoles come from a sample of pairs, and those between the
    overdensity and the randoms from a coarser mesh.
    """
    return np.prod(padded_shape, dtype=float) >= _SHORTCUT_NODES and tolerance >= DEFAULT_TOLERANCE


def correlation_cost(
    lattice: Lattice,
    reach: float,
    ell_max: int,
    ranks: int,
    cross: bool,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Cost:
    """The cost of the mesh part of `PairwiseFFT2PCF`.

    Parameters
    ----------
    lattice : Lattice
        The nodes around the survey.
    reach : float
        The longest separation in Mpc/h.
    ell_max : int
        The highest multipole that is solved for.
    ranks : int
        How many share the work.
    cross : bool
        Whether there are two tracers.
    tolerance : float, optional
        The method's.
    """
    lattice = with_teams(lattice, ranks)
    shortcuts = shortcuts_apply(padding(lattice, reach).shape, tolerance)
    tracers = 2 if cross else 1

    def stage(size: int, weighted: int, plain: int, pairings: int) -> Cost:
        fields = weighted * size + plain
        products = pairings * (1 + (size**2 if cross else size * (size + 1) // 2))
        results = pairings * (1 + tracers * size)
        memory = correlation_bytes(lattice, reach, ranks, fields, products, results)
        return Cost(fields + results, memory)

    size = ell_max + _EXTRA_FUNCTIONS if ell_max else 0
    if shortcuts:
        stages = [stage(size, tracers, tracers, 1), stage(size, tracers, 2 * tracers, 1)]
    else:
        window_size = _WINDOW_FUNCTIONS_PER_POLE * (ell_max + 1) if ell_max else 0
        stages = [
            stage(window_size, tracers, tracers, 1),
            stage(size, 2 * tracers, 2 * tracers, 1 + tracers),
        ]
    slab = slab_bytes(lattice.shape, ranks // lattice.teams)
    peak = max(_PAINTING_SLABS * slab, *(each.memory for each in stages))
    memory = LIBRARY_BYTES + _SLABS_PER_TRACER * tracers * slab + peak
    return Cost(sum(each.transforms for each in stages), float(memory))
