"""What a power spectrum will cost, known before it starts."""

from __future__ import annotations

import numpy as np

from ..maths.couplings import transform_groups
from ..mesh.paint import painting_bytes
from ..mesh.stream import StreamSize
from ..parallel.memory import LIBRARY_BYTES, Cost, slab_bytes
from .doubled_box import lag_couplings
from .options import PowerPlan

_DOUBLED_SLABS = 8  # of the doubled box, and two more for a second field


def power_cost(plan: PowerPlan, ranks: int, pass_factor: int = 1) -> Cost:
    """The cost of a series.

    Parameters
    ----------
    plan : PowerPlan
        The options and the mesh.
    ranks : int
        How many share the work.
    pass_factor : int, default 1
        By what factor the memory of the transforms is cut, by more passes.
    """
    stages = _series_stages(plan, ranks, pass_factor)
    slab = slab_bytes(plan.lattice.shape, ranks)
    painting = painting_bytes(plan.lattice, plan.assignment, ranks) - slab
    measuring = max(stage.memory for stage in stages)
    memory = LIBRARY_BYTES + (2 if plan.cross else 1) * slab + max(measuring, painting)
    return Cost(sum(stage.transforms for stage in stages), memory)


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
