"""What a correlation function will cost, known before it starts."""

from __future__ import annotations

from ..grids.correlate import correlation_bytes
from ..grids.lattice import Lattice
from ..grids.memory import LIBRARY_BYTES, Cost, slab_bytes

# On a survey like BOSS the data's kernel takes about l + 5 radial functions, and the window's,
# which reaches 2l, about 4l + 4.
_EXTRA_FUNCTIONS = 5
_WINDOW_FUNCTIONS_PER_POLE = 4
_SLABS_PER_TRACER = 5  # the randoms twice over, D - alpha R, and a tapered copy of each
_DATA_PAIRINGS = 3  # NN, NR and RN
# On one core. Only their ratios matter.
_SECONDS_PER_NODE = 6e-9  # of one transform or product on the padded mesh
_SECONDS_TO_FIT = 0.25  # each row of the kernel
_SECONDS_PER_PAIR = 3e-8  # of randoms; the data's pairs are included
_SECONDS_PER_ROW = 4e-9  # of the kernel, for each such pair


def predicted_seconds(nodes: float, pairs: float, rows: int) -> float:
    """The time of a measurement on one core.

    Parameters
    ----------
    nodes : float
        The nodes of the padded mesh times its transforms and products, or 0 if there is no mesh.
    pairs : float
        The pairs of randoms that are counted.
    rows : int
        The number of multipoles above 0, times that of the terms.
    """
    mesh = nodes * _SECONDS_PER_NODE + rows * _SECONDS_TO_FIT if nodes else 0
    return mesh + pairs * (_SECONDS_PER_PAIR + rows * _SECONDS_PER_ROW)


def correlation_cost(lattice: Lattice, reach: float, ell_max: int, ranks: int, cross: bool) -> Cost:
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
    """
    tracers = 2 if cross else 1
    size = ell_max + _EXTRA_FUNCTIONS if ell_max else 0
    data_fields = 2 * tracers * (size + 1)
    data_products = _DATA_PAIRINGS * (1 + (size**2 if cross else size * (size + 1) // 2))

    size = _WINDOW_FUNCTIONS_PER_POLE * (ell_max + 1) if ell_max else 0
    window_fields = tracers * (size + 1)
    window_products = 1 + (size**2 if cross else size**2 // 2)

    peak = max(
        correlation_bytes(lattice, reach, ranks, data_fields, data_products),
        correlation_bytes(lattice, reach, ranks, window_fields, window_products),
    )
    slabs = (_SLABS_PER_TRACER * tracers + 1) * slab_bytes(lattice.shape, ranks)
    transforms = data_fields + data_products + window_fields + window_products
    return Cost(transforms, LIBRARY_BYTES + float(peak) + slabs)
