"""What a power spectrum will cost, known before it starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..catalogs.columns import CHUNK
from ..grids.correlate import correlation_bytes
from ..grids.lattice import Lattice
from ..grids.memory import FLOAT_BYTES, LIBRARY_BYTES, Cost, slab_bytes
from ..grids.paint import REPLICATED_CELLS
from ..maths.couplings import transform_groups
from .doubled_box import lag_couplings
from .plan import PowerPlan

# Counted from the code, and checked by the benchmark's memory jobs.
_BYTES_PER_OBJECT = 100  # of a chunk that is being painted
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
    painting = _painting_bytes(plan, lattice, ranks // lattice.teams)
    return Cost(measuring.transforms, LIBRARY_BYTES + float(max(measuring.memory, painting)))


def _painting_bytes(plan: PowerPlan, lattice: Lattice, ranks: int) -> float:
    ghosts = 2 * plan.assignment.ghost_cells + 1
    sharing = 1 if np.prod(lattice.shape, dtype=float) <= REPLICATED_CELLS else ranks
    block = slab_bytes(np.add(lattice.shape, [ghosts * sharing, ghosts, ghosts]), sharing)
    blocks = 3 if plan.assignment.interlaced else 2
    slabs = 3 if plan.assignment.interlaced else 1
    slabs += 3 if plan.cross else 1  # the fields that are painted already
    return blocks * block + slabs * slab_bytes(lattice.shape, ranks) + _BYTES_PER_OBJECT * CHUNK


def _exact_cost(plan: PowerPlan, lattice: Lattice, ranks: int, size: int | None) -> Cost:
    poles = plan.options.higher_poles
    fields = 2 if plan.cross else 1
    if not poles:
        size = 0
    elif not size:
        size = max(poles) + plan.options.method.line_of_sight.extra_radial_functions
    inputs = fields * (size + 1)
    products = 1 + (size**2 if plan.cross else size * (size + 1) // 2)
    results = min(products, 1 + plan.options.method.line_of_sight.combinations(size))
    slabs = _EXACT_SLABS_PER_FIELD * fields * slab_bytes(lattice.shape, ranks // lattice.teams)
    correlations = correlation_bytes(lattice, np.inf, ranks, inputs, products, results)
    return Cost(inputs + results, slabs + correlations)


def _series_cost(plan: PowerPlan, ranks: int) -> Cost:
    options = plan.options
    method = options.method
    fields = 2 if plan.cross else 1
    teams = plan.lattice.teams
    slab = slab_bytes(plan.lattice.shape, ranks // teams)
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
    buffers = (2 if ranks > 1 else 1) * slab * kept[1] * kept[2] / teams * width / FLOAT_BYTES
    copies = 2 if width < FLOAT_BYTES else 1  # single precision takes a rescaled one
    memory = fields * copies * slab + lag_space + buffers + modes * per_mode
    return Cost(fields + sum(group_sizes), memory)
