"""What a power spectrum will cost, known before it starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..grids.cost import FLOAT_BYTES, LIBRARY_BYTES, Cost, slab_bytes
from ..grids.lattice import Lattice
from ..grids.paint import painting_bytes
from ..grids.three_sides import shell_sums_cost
from ..maths.couplings import transform_groups
from .doubled_box import lag_couplings
from .plan import PowerPlan

# Counted from the code, and checked by the benchmark's memory jobs.
_BYTES_PER_MODE = 100  # its direction, bin and weight, while they are being made
_EXACT_SLABS_PER_FIELD = 3  # the randoms, the painted field and the compensated one
_DOUBLED_SLABS = 8  # of the doubled box, and two more for a second field


def power_cost(plan: PowerPlan, ranks: int, radial_functions: int | None = None) -> Cost:
    """The cost of `PairwiseFFTPower`.

    Parameters
    ----------
    plan : PowerPlan
        The options and the mesh.
    ranks : int
        How many share the work.
    radial_functions : int, optional
        For order='exact'. By default, as many as a survey like BOSS takes.
    """
    plan = plan.on_ranks(ranks)
    lattice = plan.lattice
    if plan.options.method.exact:
        padded = tuple(count + 2 * plan.assignment.margin + 1 for count in lattice.shape)
        lattice = replace(lattice, shape=padded)
        measuring = _exact_cost(plan, lattice, ranks, radial_functions)
    else:
        measuring = _series_cost(plan, ranks)
    painted_already = (3 if plan.cross else 1) * slab_bytes(
        lattice.shape, ranks // lattice.replicas
    )
    painting = painted_already + painting_bytes(lattice, plan.assignment, ranks)
    return Cost(measuring.transforms, LIBRARY_BYTES + float(max(measuring.memory, painting)))


def _exact_cost(plan: PowerPlan, lattice: Lattice, ranks: int, size: int | None) -> Cost:
    poles = plan.options.higher_poles
    fields = 2 if plan.cross else 1
    if not poles:
        size = 0
    elif not size:
        size = max(poles) + plan.options.method.line_of_sight.extra_radial_functions
    combinations = plan.options.method.line_of_sight.combinations(size)
    sums = shell_sums_cost(
        lattice, np.inf, ranks, size, fields, fields, 1, plan.cross, combinations
    )
    slabs = _EXACT_SLABS_PER_FIELD * fields * slab_bytes(lattice.shape, ranks // lattice.replicas)
    return Cost(sums.transforms, slabs + sums.memory)


def _series_cost(plan: PowerPlan, ranks: int) -> Cost:
    options = plan.options
    method = options.method
    fields = 2 if plan.cross else 1
    replicas = plan.lattice.replicas
    slab = slab_bytes(plan.lattice.shape, ranks // replicas)
    group_sizes = []  # of the transforms that are held together
    lag_space = 0.0
    if options.uses_doubled_box:
        for alpha in range(method.last_term + 1):
            by_end = lag_couplings(alpha, options.higher_poles)
            group_sizes += [len(by_lag) + 1 + fields for by_lag in by_end.values()]
        lag_space = 2**3 * slab * (_DOUBLED_SLABS + 2 * (fields - 1))
    elif options.higher_poles:
        groups = transform_groups(
            method.line_of_sight, method.last_term, options.higher_poles, plan.cross
        )
        group_sizes = [len(group.transforms) for group in groups]

    over_nyquist = plan.kmax * np.array(plan.lattice.cell) / np.pi
    kept = np.minimum(over_nyquist, 1)  # of the modes along each axis
    in_sphere = min(np.pi / 6 * over_nyquist.prod(), kept.prod())
    modes = in_sphere * np.prod(plan.lattice.shape, dtype=float) / 2 / ranks
    width = plan.real_dtype.itemsize
    per_mode = 2 * width * max([2, *group_sizes]) + _BYTES_PER_MODE
    buffers = (2 if ranks > 1 else 1) * slab * kept[1] * kept[2] / replicas * width / FLOAT_BYTES
    copies = 2 if width < FLOAT_BYTES else 1  # single precision takes a rescaled one
    memory = fields * copies * slab + lag_space + buffers + modes * per_mode
    return Cost(fields + sum(group_sizes), memory)
