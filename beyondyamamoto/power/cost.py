"""What a power spectrum will cost, known before it starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..maths.couplings import transform_groups
from ..mesh.field import Lattice
from ..mesh.paint import painting_bytes
from ..mesh.stream import StreamSize
from ..mesh.three_sides import SumsSize
from ..mesh.transform import with_quick_sizes
from ..parallel.memory import LIBRARY_BYTES, Cost, slab_bytes
from .doubled_box import lag_couplings
from .exact import lag_ranges
from .options import PowerPlan

_DOUBLED_SLABS = 8  # of the doubled box, and two more for a second field
_DEPTH = 0.6  # of the box's shortest side, for a survey like BOSS


def power_cost(
    plan: PowerPlan,
    ranks: int,
    radial_functions: int | None = None,
    pass_factor: int = 1,
    extent: ArrayLike = np.inf,
) -> Cost:
    """The cost of `PairwiseFFTPower`.

    Parameters
    ----------
    plan : PowerPlan
        The options and the mesh.
    ranks : int
        How many share the work.
    radial_functions : int, optional
        For order='exact'. By default, as many as a survey like BOSS takes.
    pass_factor : int, default 1
        By what factor the memory of the transforms is cut, by more passes.
    extent : float or three floats, optional
        The survey's sides in Mpc/h, if it does not fill the box.
    """
    lattice = plan.lattice
    fields = 2 if plan.cross else 1
    if plan.options.method.exact:
        margins = 2 * plan.assignment.margin + 1
        filled = np.minimum(lattice.shape, np.ceil(np.divide(extent, lattice.cell))).astype(int)
        cropped = replace(lattice, shape=tuple((filled + margins).tolist()))
        lattice = with_quick_sizes(
            replace(lattice, shape=tuple(n + margins for n in lattice.shape))
        )
        prepared = fields * slab_bytes(cropped.shape, ranks)
        stages = _exact_stages(plan, cropped, ranks, radial_functions, pass_factor)
        compensating = 2 * slab_bytes(lattice.shape, ranks)  # a copy, and its transform
        measuring = max(compensating, prepared + max(stage.memory for stage in stages))
    else:
        stages = _series_stages(plan, ranks, pass_factor)
        measuring = max(stage.memory for stage in stages)
    slab = slab_bytes(lattice.shape, ranks)
    painting = painting_bytes(lattice, plan.assignment, ranks) - slab
    memory = LIBRARY_BYTES + fields * slab + max(measuring, painting)
    return Cost(sum(stage.transforms for stage in stages), memory)


def _exact_stages(
    plan: PowerPlan, lattice: Lattice, ranks: int, size: int | None, pass_factor: int
) -> list[Cost]:
    poles = plan.options.higher_poles
    method = plan.options.method
    fields = 2 if plan.cross else 1
    usual = max(poles) + method.line_of_sight.extra_radial_functions if poles else 0
    size = size if size and poles else usual
    sums = SumsSize(size, fields, fields, 1, method.line_of_sight.combinations(size))
    depth = _DEPTH * np.multiply(lattice.shape, lattice.cell).min()
    shells, near = lag_ranges(lattice, depth, poles, method.tolerance)
    if near is None:
        return [sums.cost(shells, ranks, pass_factor)]
    # Close pairs subtend small angles, so their kernel is simple for any line of sight.
    close = sums._replace(functions=min(size, usual - 1), combinations=usual)
    return [close.cost(near, ranks, pass_factor), sums.cost(shells, ranks, pass_factor, np.float32)]


def _series_stages(plan: PowerPlan, ranks: int, pass_factor: int) -> list[Cost]:
    options = plan.options
    method = options.method
    shape = plan.lattice.shape
    kz_count = int(min(plan.kmax * plan.lattice.cell[2] / np.pi, 1) * shape[2] / 2) + 1

    def stage(z_functions: int, fields: int, dtype: type, besides: float = 0.0) -> Cost:
        size = StreamSize(shape, shape, kz_count, z_functions, fields, dtype)
        return Cost(fields, besides + size.bytes(ranks, pass_factor))

    tracers = 2 if plan.cross else 1
    stages = [stage(tracers, tracers, np.float64)]
    if options.uses_doubled_box:
        slab = slab_bytes(shape, ranks)
        lag_space = 2**3 * slab * (_DOUBLED_SLABS + 2 * (tracers - 1))
        for alpha in range(method.last_term + 1):
            for by_lag in lag_couplings(alpha, options.higher_poles).values():
                count = len(by_lag) + 1
                stages.append(stage(count, count, np.float64, lag_space + count * slab))
    elif options.higher_poles:
        poles = options.higher_poles
        for group in transform_groups(method.line_of_sight, method.last_term, poles, plan.cross):
            degrees = [[harmonic.degree for harmonic in each.harmonics] for each in group.fields]
            z_functions = sum(2 * max(each) + 1 for each in degrees)
            stages.append(stage(z_functions, sum(map(len, degrees)), plan.series_dtype))
    return stages
