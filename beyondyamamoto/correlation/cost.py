"""What a correlation function will cost, known before it starts."""

from __future__ import annotations

from ..grids.assignment import MassAssignment
from ..grids.cost import LIBRARY_BYTES, Cost, shortcuts_apply, slab_bytes
from ..grids.lags import LagShells
from ..grids.lattice import Lattice
from ..grids.paint import painting_bytes
from ..grids.three_sides import SumsSize
from ..options.method import DEFAULT_TOLERANCE

_EXTRA_FUNCTIONS = 4  # on a survey like BOSS, a kernel up to l takes about l + 4 radial functions
_SLABS_PER_TRACER = 2  # the randoms, and D - alpha R

# Work is counted in nodes of one transform. These only choose between plans that are all accurate,
# so on a machine where they are wrong a measurement is slower, and no less right.
_WORK_TO_FIT = 2e7  # each row of the kernel
_WORK_TO_SAMPLE = 2e8  # the pairs that a shortcut takes
_WORK_PER_PAIR = 2.5  # of randoms, and a third more for each row; the data's pairs are included


def predicted_work(nodes: float, pairs: float, rows: int, shortcuts: bool) -> float:
    """The work of a measurement, in nodes of one transform.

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
    mesh = nodes + rows * _WORK_TO_FIT + shortcuts * _WORK_TO_SAMPLE
    return (mesh if nodes else 0) + pairs * (_WORK_PER_PAIR + rows / 3)


def correlation_cost(
    lattice: Lattice,
    reach: float,
    ell_max: int,
    ranks: int,
    cross: bool,
    tolerance: float = DEFAULT_TOLERANCE,
    thrift: int = 1,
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
    thrift : int, default 1
        By what factor the memory of the transforms is cut, by more passes.
    """
    shells = LagShells(lattice, reach)
    shortcuts = shortcuts_apply(shells.padding.shape, tolerance)
    tracers = 2 if cross else 1

    def stage(size: int, weighted: int, plain: int, pairings: int) -> Cost:
        return SumsSize(size, weighted, plain, pairings, tracers * size).cost(shells, ranks, thrift)

    size = ell_max + _EXTRA_FUNCTIONS if ell_max else 0
    if shortcuts:
        stages = [stage(size, tracers, tracers, 1), stage(size, tracers, 2 * tracers, 1)]
    else:
        window_size = 4 * (ell_max + 1) if ell_max else 0  # which reaches twice as high an l
        stages = [
            stage(window_size, tracers, tracers, 1),
            stage(size, 2 * tracers, 2 * tracers, 1 + tracers),
        ]
    slab = slab_bytes(lattice.shape, ranks)
    peak = max(
        painting_bytes(lattice, MassAssignment("tsc"), ranks), *(each.memory for each in stages)
    )
    memory = LIBRARY_BYTES + _SLABS_PER_TRACER * tracers * slab + peak
    return Cost(sum(each.transforms for each in stages), float(memory))
